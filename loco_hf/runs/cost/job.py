"""The inputs of the cost model: the job, the cluster, and how the devices behave.

Sizes are in bytes, times in seconds, and rates in bytes a second.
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
SCALE_BITS, COLUMN_SCALE_BITS = 16, 8
# Bytes of state for a trainable parameter. Adafactor's rows and columns are too few to count.
OPTIMIZERS = {"adamw": 8.0, "adamw-8bit": 2.0, "adafactor": 0.0}


@dataclass(frozen=True)
class Job:
    """A training job: the size of the model, how it is sharded, and the work in one optimizer step."""

    parameters: float
    compute_seconds: float  # one optimizer step, all its micro-batches, without any communication
    sharding: str = "full"
    trainable: float | None = None  # None: every parameter
    accumulation: int = 1
    sync_each_batch: bool = False
    gradient_bits: int = 16  # as they are sent without LoCo
    parameter_bits: int = 16
    optimizer_bytes: float = OPTIMIZERS["adamw"]
    activation_bytes: float = 12e9  # one rank's allowance, which covers CUDA's and NCCL's own memory too
    layers: int | None = None  # None: as many as is usual for the size
    tokens: float | None = None  # in one rank's micro-batch; None: unknown

    @property
    def trained(self) -> float:
        """Return the number of parameters that get a gradient."""
        return self.parameters if self.trainable is None else self.trainable

    @property
    def depth(self) -> int:
        """Return the number of layers, estimated from the model's size if it was not given."""
        # A transformer's width is usually near 128 times its depth, and a layer has 12 times its square.
        return self.layers or max(1, round(math.pow(self.parameters / (12 * 128**2), 1 / 3)))

    @property
    def replicated(self) -> bool:
        """Return whether each node has the whole model, so that gradients cross between nodes and weights do not."""
        return self.sharding in ("ddp", "hsdp")


@dataclass(frozen=True)
class Cluster:
    """A cluster of identical nodes, and the links between and inside them.

    Bandwidths are for one direction.
    """

    nodes: int
    ranks_per_node: int
    bandwidth: float  # of one node's network cards together
    in_node_bandwidth: float = 200e9  # of one rank; about what collectives get from an A100's NVLink
    gpu_memory: float | None = None  # of one GPU; None: everything fits
    round_trip_seconds: float = 0.0  # between nodes

    @property
    def size(self) -> int:
        """Return the world size, which is the number of ranks on all nodes together."""
        return self.nodes * self.ranks_per_node

    @property
    def peers(self) -> int:
        """Return how many ends the slowest link has: the nodes, or on a single node its ranks."""
        return self.nodes if self.nodes > 1 else self.ranks_per_node

    def sharers(self, config: LoCoConfig | None) -> int:
        """Return how many ranks divide one copy of LoCo's state, and its encoding work, among them."""
        return 1 if config is not None and config.topology == "flat" else self.size // self.peers


@dataclass(frozen=True)
class Runtime:
    """The assumptions about how one kind of device and its collectives behave.

    An overlap is the fraction of a transfer that can hide behind compute. Fields named `stock_` describe
    training without LoCo. A swap is one transfer in which every peer sends to every other.
    """

    codec_speed: float  # values a second on one rank, each encoded once and decoded once
    gradient_overlap: float  # of LoCo's gradient exchange, and of DDP's own all-reduce
    weight_overlap: float
    stock_scatter_overlap: float
    stock_scatter_factor: float = 1.0  # bytes that the backend's reduce-scatter sends, over those needed
    link_efficiency: float = 1.0  # payload over the nominal rate of the link between nodes
    stock_gather_slowdown: float = 1.0  # time that the backend's all-gather takes, over that of its bytes
    send_speed: float = math.inf  # bytes that a rank sends, and as many received, for a second of its compute
    round_trips_a_swap: float = 0.5
    waves: int = 4  # in which LoCo's messages of one pass leave, as in `comm/outbox.py`
    change_overlap: float | None = None  # of the deltas of `weight_bits=4`; None: as other weights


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
        # gloo sends only once the receiver has said that it is ready.
        round_trips_a_swap=1,
        waves=1,
        change_overlap=0.5,
    ),
}


def wire_bits(bits: int, config: LoCoConfig, column_scales: bool = False) -> float:
    """Return the bits that one value takes on the wire, including its part of the scales."""
    return bits + (SCALE_BITS + COLUMN_SCALE_BITS * column_scales) / config.block_size
