"""The time that each of a step's passes over the model waits for the link's latency."""

import math
from typing import NamedTuple

from loco_hf.config import LoCoConfig
from loco_hf.runs.cost.job import Cluster, Job, Runtime

DDP_BUCKET_BYTES = 25 * 2**20
# A round of local steps asks which nodes take part, scatters their pseudo-gradients, and gathers the mean.
SWAPS_IN_A_ROUND = 3


class Delays(NamedTuple):
    """The seconds that latency adds to each kind of pass over the model."""

    reduce: float
    first_gather: float
    later_gather: float
    dirty_check: (
        float  # with `weight_bits=4`, each later forward pass asks the other nodes for edited weights
    )


def delays(job: Job, cluster: Cluster, runtime: Runtime, config: LoCoConfig | None) -> Delays:
    """Count the round trips that each pass must make one after another, and return their time."""
    swap = cluster.round_trip_seconds * runtime.round_trips_a_swap if cluster.nodes > 1 else 0.0
    # A ring passes every other node in turn, where an all-to-all reaches them at once.
    ring = swap * (cluster.nodes - 1)
    buffers = job.depth + 1
    if job.sharding in ("ddp", "optimizer"):
        buffers = math.ceil(job.trained * job.gradient_bits / 8 / DDP_BUCKET_BYTES)
    passes = 2 if job.replicated else 1
    gather = 0.0 if job.replicated else buffers * ring
    if config is None:
        return Delays(passes * buffers * ring, gather, gather, 0.0)
    if config.local_steps is not None:
        return Delays(SWAPS_IN_A_ROUND * swap, 0.0, 0.0, 0.0)

    swaps_in_turn = buffers if job.sharding == "optimizer" else min(buffers, runtime.waves)
    # An all-reduce's second crossing travels with the next wave's first.
    reduce = (swaps_in_turn + passes - 1) * swap
    if config.weight_bits == 4:
        return Delays(reduce, swaps_in_turn * swap, 0.0, swap)
    if config.weight_bits == 8:
        gather = buffers * swap
    return Delays(reduce, gather, gather, 0.0)
