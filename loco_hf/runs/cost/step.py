"""The cost model: traffic, extra memory and time of one optimizer step, with and without LoCo.

Plain arithmetic, explained in docs/planning.md. Sizes are bytes, times seconds, rates bytes a second.
"""

import math
from dataclasses import dataclass

from loco_hf.config import LoCoConfig

SHARDINGS = {
    "full": "FSDP or ZeRO-3, full shard",
    "no-reshard": "FSDP, weights kept until backward",
    "optimizer": "sharded optimizer (Megatron, ZeRO-1 or 2)",
    "hsdp": "HSDP, sharded inside each node",
    "ddp": "DDP",
}
SCALE_BITS = 16
FORWARD_SHARE = 1 / 3  # backward takes twice the arithmetic of forward


@dataclass(frozen=True)
class Job:
    """What is trained, and how."""

    parameters: float
    compute_seconds: float  # one optimizer step, all its micro-batches, without any communication
    sharding: str = "full"
    trainable: float | None = None  # None: every parameter
    accumulation: int = 1
    sync_each_batch: bool = False
    gradient_bits: int = 16  # as stock sends them
    parameter_bits: int = 16

    @property
    def trained(self) -> float:
        return self.parameters if self.trainable is None else self.trainable

    @property
    def replicated(self) -> bool:
        """Whether gradients are all-reduced across the slow link, and no weights cross it."""
        return self.sharding in ("ddp", "hsdp")


@dataclass(frozen=True)
class Cluster:
    """The machines. Bandwidths are for one direction."""

    nodes: int
    ranks_per_node: int
    bandwidth: float  # of one node's network cards together
    in_node_bandwidth: float = 200e9  # of one rank; about what collectives get from an A100's NVLink


@dataclass(frozen=True)
class Runtime:
    """How the devices and their collectives behave. An overlap is the share that hides behind compute."""

    codec_speed: float  # values a second on one rank, each encoded once and decoded once
    gradient_overlap: float  # LoCo's exchange, and stock DDP's all-reduce
    weight_overlap: float
    stock_scatter_overlap: float
    stock_scatter_factor: float = 1.0  # bytes that stock's reduce-scatter sends over those it needs to
    link_efficiency: float = 1.0  # payload over the nominal rate of the link between nodes
    stock_gather_slowdown: float = 1.0  # time that stock's all-gather takes over that which its bytes need
    send_speed: float = math.inf  # bytes that a rank sends, and as many received, for a second of its compute


RUNTIMES = {
    # Assumptions: nothing here was measured on a GPU.
    "gpu": Runtime(100e9, 0.8, 0.8, 0.8, link_efficiency=0.9),
    # gloo blocks in FSDP's gathers and reduce-scatters; a frame of 1514 bytes carries 1448.
    "cpu": Runtime(
        codec_speed=0.5e9,
        gradient_overlap=0.5,
        weight_overlap=0.0,
        stock_scatter_overlap=0.0,
        stock_scatter_factor=2.0,
        link_efficiency=1448 / 1514,
        stock_gather_slowdown=1.5,
        send_speed=0.7e9,
    ),
}


@dataclass(frozen=True)
class Cost:
    """One optimizer step. Traffic is what one node (on a single node, one rank) sends over the slow link."""

    gradient_bytes: float
    weight_bytes: float
    extra_memory: float  # lasting state of one rank
    compute_seconds: float
    codec_seconds: float
    waiting_seconds: float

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


class _Links:
    """The slow link's `peers`, each of which holds `local` ranks. On one node every rank is a peer."""

    def __init__(self, cluster: Cluster, runtime: Runtime, config: LoCoConfig | None) -> None:
        if cluster.nodes > 1:
            self.peers, self.local = cluster.nodes, cluster.ranks_per_node
            self.rate = cluster.bandwidth * runtime.link_efficiency
        else:
            self.peers, self.local = cluster.ranks_per_node, 1
            self.rate = cluster.in_node_bandwidth
        self.in_node_rate = cluster.in_node_bandwidth
        # The ranks that divide LoCo's work and state among them.
        self.sharers = 1 if config is not None and config.topology == "flat" else self.local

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


def wire_bits(bits: int, config: LoCoConfig) -> float:
    """Bits that a value takes on the wire, with its share of its block's scale."""
    return bits + SCALE_BITS / config.block_size


def predict(job: Job, cluster: Cluster, runtime: Runtime, config: LoCoConfig | None = None) -> Cost:
    """The cost of one optimizer step under `config`, or without LoCo if that is None."""
    _check(job, cluster, config)
    links = _Links(cluster, runtime, config)
    reduces = _reduces(job, links, runtime, config)
    forward_gathers, backward_gathers = _gathers(job, links, runtime, config)
    # Under a sharded optimizer, LoCo's exchange waits wherever stock's would.
    scatters = job.sharding == "optimizer" or (config is None and job.sharding != "ddp")
    overlap = runtime.stock_scatter_overlap if scatters else runtime.gradient_overlap

    forward = job.compute_seconds / job.accumulation * FORWARD_SHARE
    backward = job.compute_seconds / job.accumulation - forward
    waiting = 0.0
    for reduce, gather, regather in zip(reduces, forward_gathers, backward_gathers, strict=True):
        # Backward's gather and its reduce share one link, so they share the time to hide in.
        for transfer, share, compute in (
            (gather, runtime.weight_overlap, forward),
            (reduce, overlap, backward),
            (regather, runtime.weight_overlap, max(backward - reduce.seconds, 0)),
        ):
            # Sending is free while the rank waits for the link anyway, and never hides behind its compute.
            sending = transfer.link_bytes / links.local / runtime.send_speed
            waiting += max(transfer.seconds - share * min(transfer.seconds, compute), sending)

    gathers = forward_gathers + backward_gathers
    return Cost(
        gradient_bytes=sum(reduce.link_bytes for reduce in reduces),
        weight_bytes=sum(gather.link_bytes for gather in gathers),
        extra_memory=0.0 if config is None else _extra_memory(job, links, config),
        compute_seconds=job.compute_seconds,
        codec_seconds=sum(transfer.coded_values for transfer in reduces + gathers) / runtime.codec_speed,
        waiting_seconds=waiting,
    )


def _check(job: Job, cluster: Cluster, config: LoCoConfig | None) -> None:
    if job.sharding not in SHARDINGS:
        raise ValueError(f"Sharding must be one of {', '.join(SHARDINGS)}; got {job.sharding!r}.")
    if job.trained > job.parameters:
        raise ValueError(f"{job.trained:,.0f} trainable parameters exceed the model's {job.parameters:,.0f}.")
    if job.sharding == "hsdp" and cluster.nodes == 1:
        raise ValueError("HSDP on one node has one replica, which is sharding `full`; plan that instead.")
    if job.replicated and config is not None and config.weight_bits:
        raise ValueError(f"`weight_bits` does not apply to {job.sharding}: no weights cross the slow link.")


def _sums_in_node(job: Job, links: _Links, config: LoCoConfig) -> bool:
    return job.sync_each_batch and job.accumulation > 1 and config.accumulate_in_node and links.sharers > 1


def _reduces(job: Job, links: _Links, runtime: Runtime, config: LoCoConfig | None) -> list[_Transfer]:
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

    if not job.sync_each_batch:
        earlier = _Transfer()
    elif config is not None and _sums_in_node(job, links, config):
        earlier = inside
    else:
        earlier = last
    return [earlier] * (job.accumulation - 1) + [last]


def _gathers(
    job: Job, links: _Links, runtime: Runtime, config: LoCoConfig | None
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
    later = _Transfer() if job.sharding == "optimizer" else again
    backward = again if job.sharding in ("full", "hsdp") else _Transfer()
    return [first] + [later] * (job.accumulation - 1), [backward] * job.accumulation


def _extra_memory(job: Job, links: _Links, config: LoCoConfig) -> float:
    per_node = 0.0
    if config.effective_beta > 0:
        states = 1 + 1 / links.peers if job.replicated else 1
        per_node += job.trained * states * wire_bits(config.error_bits, config) / 8
    if config.weight_bits == 4:
        per_node += job.parameters * job.parameter_bits / 8
    if _sums_in_node(job, links, config):
        per_node += job.trained * 4
    return per_node / links.sharers
