"""The cost model: traffic, memory and time of one optimizer step, with and without LoCo.

Plain arithmetic, explained in docs/reference/planning.md. Sizes are bytes, times seconds, rates bytes a second.
"""

from dataclasses import dataclass, replace

from loco_hf.config import LoCoConfig
from loco_hf.runs.cost import memory
from loco_hf.runs.cost.job import SHARDINGS, Cluster, Job, Runtime, wire_bits
from loco_hf.runs.cost.latency import Delays, delays

FORWARD_SHARE = 1 / 3  # backward takes twice the arithmetic of forward


@dataclass(frozen=True)
class Cost:
    """One optimizer step. Traffic is what one node (on a single node, one rank) sends over the slow link."""

    gradient_bytes: float
    weight_bytes: float
    extra_memory: float  # lasting state of one rank
    compute_seconds: float
    codec_seconds: float
    waiting_seconds: float
    total_memory: float = 0.0  # an estimate of all that one rank holds
    fits: bool = True
    sum_left_out: bool = False  # each micro-batch is exchanged, for lack of room to sum them in the node

    @property
    def bytes_sent(self) -> float:
        return self.gradient_bytes + self.weight_bytes

    @property
    def step_seconds(self) -> float:
        return self.compute_seconds + self.codec_seconds + self.waiting_seconds


@dataclass(frozen=True)
class _Transfer:
    """One collective over the whole model."""

    link_bytes: float = 0.0
    seconds: float = 0.0
    coded_values: float = 0.0

    def later(self, seconds: float) -> "_Transfer":
        return replace(self, seconds=self.seconds + seconds)


class _Links:
    """The slow link's `peers`, each of which holds `local` ranks. On one node every rank is a peer."""

    def __init__(self, cluster: Cluster, runtime: Runtime, config: LoCoConfig | None) -> None:
        self.peers, self.local = cluster.peers, cluster.size // cluster.peers
        self.sharers = cluster.sharers(config)
        self.in_node_rate = cluster.in_node_bandwidth
        self.rate = cluster.bandwidth * runtime.link_efficiency if cluster.nodes > 1 else self.in_node_rate

    def across(self, values: float, bits: float) -> float:
        return values * bits / 8 * (self.peers - 1) / self.peers

    def inside(self, values: float, bits: float) -> _Transfer:
        return _Transfer(seconds=values * bits / 8 * (self.local - 1) / self.local / self.in_node_rate)

    def ring(self, values: float, bits: float) -> _Transfer:
        """A stock collective, which uses both kinds of link at once."""
        sent = self.across(values, bits)
        return _Transfer(sent, max(sent / self.rate, self.inside(values, bits).seconds))

    def staged(self, values: float, wire_bits: float, inside: _Transfer, coded: bool = True) -> _Transfer:
        """One of LoCo's, which has a stage inside the node and a stage between nodes."""
        sent = self.across(values, wire_bits)
        return _Transfer(sent, sent / self.rate + inside.seconds, values / self.sharers if coded else 0)

    def gathered(self, values: float, wire_bits: float, inside: _Transfer) -> _Transfer:
        """A compressed gather, which encodes one peer's share and decodes all."""
        whole = self.staged(values, wire_bits, inside)
        return _Transfer(whole.link_bytes, whole.seconds, whole.coded_values * (0.5 + 0.5 / self.peers))


def predict(job: Job, cluster: Cluster, runtime: Runtime, config: LoCoConfig | None = None) -> Cost:
    """The cost of one optimizer step under `config`, or without LoCo if that is None."""
    if config is not None and config.weight_bits == "auto":
        config = _resolved(job, cluster, config)
    _check(job, cluster, config)
    links = _Links(cluster, runtime, config)
    held = memory.estimate(job, cluster, config)
    waits = delays(job, cluster, runtime, config)
    reduces = _reduces(job, links, runtime, config, held.sums_in_node, waits.reduce)
    forward_gathers, backward_gathers = _gathers(job, links, runtime, config, waits)
    gather_overlap = runtime.weight_overlap
    if config is not None and config.weight_bits == 4 and runtime.change_overlap is not None:
        gather_overlap = runtime.change_overlap
    # Under a sharded optimizer, LoCo's exchange waits wherever stock's would.
    scatters = job.sharding == "optimizer" or (config is None and job.sharding != "ddp")
    overlap = runtime.stock_scatter_overlap if scatters else runtime.gradient_overlap

    forward = job.compute_seconds / job.accumulation * FORWARD_SHARE
    backward = job.compute_seconds / job.accumulation - forward
    waiting, rounds = 0.0, []
    if config is not None and config.local_steps is not None:
        # All compute waits for a round, while the node's own gradients overlap as stock's do.
        whole, share = reduces[-1], 1 / config.local_steps
        rounds = [_Transfer(whole.link_bytes * share, whole.seconds * share, whole.coded_values * share)]
        waiting = rounds[0].seconds
        in_node = links.inside(job.trained, job.gradient_bits * (2 if job.sharding == "ddp" else 1))
        reduces = [in_node if job.sync_each_batch else _Transfer()] * (job.accumulation - 1) + [in_node]
    for reduce, gather, regather in zip(reduces, forward_gathers, backward_gathers, strict=True):
        # Backward's gather and its reduce share one link, so they share the time to hide in.
        for transfer, share, compute in (
            (gather, gather_overlap, forward),
            (reduce, overlap, backward),
            (regather, runtime.weight_overlap, max(backward - reduce.seconds, 0)),
        ):
            # Sending is free while the rank waits for the link anyway, and never hides behind its compute.
            sending = transfer.link_bytes / links.local / runtime.send_speed
            waiting += max(transfer.seconds - share * min(transfer.seconds, compute), sending)

    gathers, reduces = forward_gathers + backward_gathers, reduces + rounds
    return Cost(
        gradient_bytes=sum(reduce.link_bytes for reduce in reduces),
        weight_bytes=sum(gather.link_bytes for gather in gathers),
        extra_memory=held.extra,
        compute_seconds=job.compute_seconds,
        codec_seconds=sum(transfer.coded_values for transfer in reduces + gathers) / runtime.codec_speed,
        waiting_seconds=waiting,
        total_memory=held.total,
        fits=held.fits,
        sum_left_out=held.sum_left_out,
    )


def _resolved(job: Job, cluster: Cluster, config: LoCoConfig) -> LoCoConfig:
    with_copy = None if job.replicated or cluster.nodes == 1 else replace(config, weight_bits=4)
    fits = with_copy is not None and memory.estimate(job, cluster, with_copy).fits
    return replace(config, weight_bits=4 if fits else None)


def _check(job: Job, cluster: Cluster, config: LoCoConfig | None) -> None:
    if job.sharding not in SHARDINGS:
        raise ValueError(f"Sharding must be one of {', '.join(SHARDINGS)}; got {job.sharding!r}.")
    if job.trained > job.parameters:
        raise ValueError(f"{job.trained:,.0f} trainable parameters exceed the model's {job.parameters:,.0f}.")
    if job.sharding == "hsdp" and cluster.nodes == 1:
        raise ValueError("HSDP on one node has one replica, which is sharding `full`; plan that instead.")
    if job.replicated and config is not None and config.weight_bits:
        raise ValueError(f"`weight_bits` does not apply to {job.sharding}: no weights cross the slow link.")
    if not job.replicated and config is not None and config.local_steps is not None:
        raise ValueError("`local_steps` needs a whole model on each node; plan sharding `hsdp` or `ddp`.")


def _reduces(
    job: Job, links: _Links, runtime: Runtime, config: LoCoConfig | None, sums_in_node: bool, delay: float
) -> list[_Transfer]:
    """The gradient exchange of each micro-batch."""
    inside = links.inside(job.trained, job.gradient_bits)
    if config is None:
        passes = 2 if job.replicated else runtime.stock_scatter_factor
        last = links.ring(job.trained, job.gradient_bits * passes)
    else:
        coded = config.bits != 16
        bits = wire_bits(config.bits, config) if coded else job.gradient_bits
        # Without a stage inside the node, each of its ranks sends a whole gradient of its own.
        senders = links.local / links.sharers
        passes = 2 if job.replicated else 1
        local_stage = inside if links.sharers > 1 else _Transfer()
        if job.sharding == "ddp":
            local_stage = _Transfer(seconds=2 * local_stage.seconds)
        last = links.staged(job.trained, bits * (senders + passes - 1), local_stage, coded)
        if job.replicated:  # the way back encodes one share of the mean and decodes all of it
            last = _Transfer(last.link_bytes, last.seconds, last.coded_values * (1.5 + 0.5 / links.peers))

    last = last.later(delay)
    if not job.sync_each_batch:
        earlier = _Transfer()
    elif sums_in_node:
        earlier = inside
    else:
        earlier = last
    return [earlier] * (job.accumulation - 1) + [last]


def _gathers(
    job: Job, links: _Links, runtime: Runtime, config: LoCoConfig | None, waits: Delays
) -> tuple[list[_Transfer], list[_Transfer]]:
    """The weight gathers of each micro-batch's forward, and of its backward."""
    values = job.trained if job.sharding == "optimizer" else job.parameters
    inside = links.inside(values, job.parameter_bits)
    if job.sharding == "ddp":
        first = again = _Transfer()
    elif job.sharding == "hsdp":
        first = again = inside
    elif config is None or config.weight_bits is None:
        ring = links.ring(values, job.parameter_bits)
        # Under FSDP2, LoCo replaces a slow all-gather even when it leaves the weights exact.
        slowdown = runtime.stock_gather_slowdown if config is None or job.sharding == "optimizer" else 1
        first = again = _Transfer(ring.link_bytes, ring.seconds * slowdown)
    elif config.weight_bits == 8:
        first = again = links.gathered(values, wire_bits(8, config), inside)
    else:
        first, again = links.gathered(job.trained, wire_bits(4, config), inside), inside
    first, again = first.later(waits.gather), again.later(waits.regather)
    later = _Transfer() if job.sharding == "optimizer" else again.later(waits.look)
    backward = again if job.sharding in ("full", "hsdp") else _Transfer()
    return [first] + [later] * (job.accumulation - 1), [backward] * job.accumulation
