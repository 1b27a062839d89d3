"""The cost model: the traffic, memory and time of one optimizer step, with and without LoCo.

It is plain arithmetic, which docs/reference/planning.md explains. Sizes are in bytes, times in seconds, and
rates in bytes a second.
"""

from dataclasses import dataclass, replace

from loco_hf.config import LoCoConfig
from loco_hf.runs.cost import memory
from loco_hf.runs.cost.job import SHARDINGS, Cluster, Job, Runtime, wire_bits
from loco_hf.runs.cost.latency import Delays, delays

FORWARD_SHARE = 1 / 3  # backward takes twice the arithmetic of forward


@dataclass(frozen=True)
class Cost:
    """The projected traffic, memory and time of one optimizer step.

    Traffic is what one node sends to the others. On a single node, it is what one rank sends.
    """

    gradient_bytes: float
    weight_bytes: float
    extra_memory: float  # the state that LoCo keeps on one rank
    compute_seconds: float
    codec_seconds: float
    waiting_seconds: float
    total_memory: float = 0.0  # an estimate of all that one rank holds
    fits: bool = True
    sum_left_out: bool = False  # each micro-batch is exchanged, for lack of room to sum them in the node

    @property
    def bytes_sent(self) -> float:
        """Return the traffic of gradients and weights together."""
        return self.gradient_bytes + self.weight_bytes

    @property
    def step_seconds(self) -> float:
        """Return the step's whole time: compute, the codec, and the communication that is not hidden."""
        return self.compute_seconds + self.codec_seconds + self.waiting_seconds


@dataclass(frozen=True)
class _Transfer:
    """One collective over the whole model. The default value stands for no transfer at all."""

    link_bytes: float = 0.0
    seconds: float = 0.0
    coded_values: float = 0.0

    def delayed(self, seconds: float) -> "_Transfer":
        return _Transfer(self.link_bytes, self.seconds + seconds, self.coded_values)

    def times(self, factor: float) -> "_Transfer":
        return _Transfer(self.link_bytes * factor, self.seconds * factor, self.coded_values * factor)


class _Links:
    """The cost of each kind of collective on a cluster's links.

    The slow link joins `peers`, each of which holds `local` ranks. On a single node every rank is a peer.
    """

    def __init__(self, cluster: Cluster, runtime: Runtime, config: LoCoConfig | None) -> None:
        self.peers, self.local = cluster.peers, cluster.size // cluster.peers
        self.sharers = cluster.sharers(config)
        self.in_node_rate = cluster.in_node_bandwidth
        self.rate = cluster.bandwidth * runtime.link_efficiency if cluster.nodes > 1 else self.in_node_rate

    def inside(self, values: float, bits: float) -> _Transfer:
        """Cost a collective among the ranks of one node."""
        return _Transfer(seconds=values * bits / 8 * (self.local - 1) / self.local / self.in_node_rate)

    def ring(self, values: float, bits: float) -> _Transfer:
        """Cost one of the backend's own collectives, which uses both kinds of link at once."""
        sent = self._bytes_across(values, bits)
        return _Transfer(sent, max(sent / self.rate, self.inside(values, bits).seconds))

    def staged(self, values: float, wire_bits: float, inside: _Transfer, coded: bool = True) -> _Transfer:
        """Cost one of LoCo's collectives, which has a stage inside the node and a stage between nodes."""
        sent = self._bytes_across(values, wire_bits)
        return _Transfer(sent, sent / self.rate + inside.seconds, values / self.sharers if coded else 0)

    def gathered(self, values: float, wire_bits: float, inside: _Transfer) -> _Transfer:
        """Cost a compressed gather, in which a peer encodes its own shard and decodes all shards."""
        whole = self.staged(values, wire_bits, inside)
        return _Transfer(whole.link_bytes, whole.seconds, whole.coded_values * (0.5 + 0.5 / self.peers))

    def _bytes_across(self, values: float, bits: float) -> float:
        return values * bits / 8 * (self.peers - 1) / self.peers


def predict(job: Job, cluster: Cluster, runtime: Runtime, config: LoCoConfig | None = None) -> Cost:
    """Project the cost of one optimizer step under `config`, or without LoCo if that is None.

    Raises ValueError if the settings do not go with the job's sharding.
    """
    if config is not None and config.weight_bits == "auto":
        config = _resolve_auto(job, cluster, config)
    _check(job, cluster, config)
    links = _Links(cluster, runtime, config)
    held = memory.estimate(job, cluster, config)
    latency = delays(job, cluster, runtime, config)
    earlier_reduce, last_reduce = _reduces(job, links, runtime, config, held.sums_in_node, latency.reduce)
    first_gather, later_gather, backward_gather = _gathers(job, links, runtime, config, latency)
    gather_overlap, reduce_overlap = _overlaps(job, runtime, config)

    outer_sync = _Transfer()
    if config is not None and config.local_steps is not None:
        # All compute waits for a round. Between rounds, gradients are averaged inside the node only.
        outer_sync = last_reduce.times(1 / config.local_steps)
        last_reduce = links.inside(job.trained, job.gradient_bits * (2 if job.sharding == "ddp" else 1))
        earlier_reduce = last_reduce if job.sync_each_batch else _Transfer()

    # Each kind of micro-batch in the step: how many there are, its forward gather, and its reduce.
    micro_batches = [(1, first_gather, last_reduce)]
    if job.accumulation > 1:
        micro_batches = [(1, first_gather, earlier_reduce), (1, later_gather, last_reduce)]
    if job.accumulation > 2:
        micro_batches.append((job.accumulation - 2, later_gather, earlier_reduce))

    forward = job.compute_seconds / job.accumulation * FORWARD_SHARE
    backward = job.compute_seconds / job.accumulation - forward
    waiting, reduces, gathers = outer_sync.seconds, [outer_sync], []
    for count, gather, reduce in micro_batches:
        reduces.append(reduce.times(count))
        gathers += [gather.times(count), backward_gather.times(count)]
        # Backward's gather and its reduce use one link, so they divide the time to hide in.
        for transfer, overlap, compute in (
            (gather, gather_overlap, forward),
            (reduce, reduce_overlap, backward),
            (backward_gather, runtime.weight_overlap, max(backward - reduce.seconds, 0)),
        ):
            # Sending is free while the rank waits for the link anyway, and never hides behind its compute.
            sending = transfer.link_bytes / links.local / runtime.send_speed
            waiting += count * max(transfer.seconds - overlap * min(transfer.seconds, compute), sending)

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


def _resolve_auto(job: Job, cluster: Cluster, config: LoCoConfig) -> LoCoConfig:
    """Replace `weight_bits="auto"` with 4 where weights cross between nodes and their copy fits, else None."""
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


def _overlaps(job: Job, runtime: Runtime, config: LoCoConfig | None) -> tuple[float, float]:
    """Return the fractions of the forward gather and of the reduce that can hide behind compute."""
    gather = runtime.weight_overlap
    if config is not None and config.weight_bits == 4 and runtime.change_overlap is not None:
        gather = runtime.change_overlap
    # Under a sharded optimizer, LoCo's exchange waits wherever the library's own would.
    scatters = job.sharding == "optimizer" or (config is None and job.sharding != "ddp")
    return gather, runtime.stock_scatter_overlap if scatters else runtime.gradient_overlap


def _reduces(
    job: Job, links: _Links, runtime: Runtime, config: LoCoConfig | None, sums_in_node: bool, delay: float
) -> tuple[_Transfer, _Transfer]:
    """Return the gradient exchange of each of a step's earlier micro-batches, and that of its last one."""
    inside = links.inside(job.trained, job.gradient_bits)
    if config is None:
        passes = 2 if job.replicated else runtime.stock_scatter_factor
        last = links.ring(job.trained, job.gradient_bits * passes)
    else:
        coded = config.bits != 16
        bits = wire_bits(config.bits, config, config.effective_column_scales) if coded else job.gradient_bits
        # Without a stage inside the node, each of its ranks sends a whole gradient of its own.
        senders = links.local / links.sharers
        passes = 2 if job.replicated else 1
        local_stage = inside if links.sharers > 1 else _Transfer()
        if job.sharding == "ddp":
            local_stage = local_stage.times(2)
        last = links.staged(job.trained, bits * (senders + passes - 1), local_stage, coded)
        if job.replicated:  # On the way back, a peer encodes its shard of the mean and decodes all of it.
            last = _Transfer(last.link_bytes, last.seconds, last.coded_values * (1.5 + 0.5 / links.peers))

    last = last.delayed(delay)
    if not job.sync_each_batch:
        return _Transfer(), last
    return inside if sums_in_node else last, last


def _gathers(
    job: Job, links: _Links, runtime: Runtime, config: LoCoConfig | None, latency: Delays
) -> tuple[_Transfer, _Transfer, _Transfer]:
    """Return the weight gather of a step's first forward pass, of each later one, and of each backward pass."""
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
    first, again = first.delayed(latency.first_gather), again.delayed(latency.later_gather)
    later = _Transfer() if job.sharding == "optimizer" else again.delayed(latency.dirty_check)
    return first, later, again if job.sharding in ("full", "hsdp") else _Transfer()
