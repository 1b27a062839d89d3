"""How long each of a step's passes over the model waits for the link's latency."""

import math
from typing import NamedTuple

from loco_hf.config import LoCoConfig
from loco_hf.runs.cost.job import Cluster, Job, Runtime

DDP_BUCKET_BYTES = 25 * 2**20
# A round of local steps asks which nodes take part, scatters their changes, and gathers the mean.
ROUND_SWAPS = 3


class Delays(NamedTuple):
    """Seconds. A `regather` is any after the step's first."""

    reduce: float
    gather: float
    regather: float
    look: float
    """What `weight_bits=4` adds to each further forward pass, to ask the other nodes for edits."""


def delays(job: Job, cluster: Cluster, runtime: Runtime, config: LoCoConfig | None) -> Delays:
    swap = cluster.round_trip_seconds * runtime.round_trips_a_swap if cluster.nodes > 1 else 0.0
    # A ring passes every other node in turn, where an all-to-all reaches them at once.
    ring = swap * (cluster.nodes - 1)
    units = job.depth + 1
    if job.sharding in ("ddp", "optimizer"):
        units = math.ceil(job.trained * job.gradient_bits / 8 / DDP_BUCKET_BYTES)
    passes = 2 if job.replicated else 1
    gather = 0.0 if job.replicated else units * ring
    if config is None:
        return Delays(passes * units * ring, gather, gather, 0.0)
    if config.local_steps is not None:
        return Delays(ROUND_SWAPS * swap, 0.0, 0.0, 0.0)

    at_once = runtime.all_reduces_at_once if job.replicated else runtime.swaps_at_once
    turns = units if job.sharding == "optimizer" else max(1, math.ceil(units / at_once))
    reduce = passes * turns * swap
    if config.weight_bits == 4:
        return Delays(reduce, turns * swap, 0.0, swap)
    if config.weight_bits == 8:
        gather = units * swap
    return Delays(reduce, gather, gather, 0.0)
