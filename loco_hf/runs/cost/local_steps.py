"""The links on which local steps pay, given that they shorten a step but need more steps for the same loss."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from loco_hf.config import LoCoConfig
from loco_hf.runs.cost.job import SCALE_BITS, Cluster, Job, Runtime
from loco_hf.runs.cost.modes import LOCAL_STEPS, MEASURED_ON, STEPS_FOR_EQUAL_LOSS
from loco_hf.runs.cost.step import predict

# The break-even bandwidth is searched for between these, in bytes a second.
SLOWEST, FASTEST = 1e4, 1e12


@dataclass(frozen=True)
class Tradeoff:
    """How local steps compare with the best synchronous 4-bit mode on the same nodes, in time to equal loss."""

    sharding: str
    step_seconds: float
    gain_to_equal_loss: float
    pays_below: float | None  # bytes a second; None if local steps pay on no link
    text: str
    snapshot_bytes: float  # of one node, with elastic=True
    fetch_seconds: float  # for a new node to get it


def weigh_local_steps(job: Job, cluster: Cluster, runtime: Runtime) -> Tradeoff | None:
    """Compare local steps with synchronous LoCo, and find the bandwidth at which they break even.

    Returns None on one node, and where a node has no room for the whole model.
    """
    replicated = job if job.replicated else dataclasses.replace(job, sharding="hsdp")
    if cluster.nodes == 1 or not (cost := predict(replicated, cluster, runtime, LOCAL_STEPS.config)).fits:
        return None

    def gain(bandwidth: float) -> float:
        link = dataclasses.replace(cluster, bandwidth=bandwidth)
        synchronous = predict(replicated, link, runtime, LoCoConfig()).step_seconds
        if not job.replicated and (sharded := predict(job, link, runtime, LoCoConfig(weight_bits=4))).fits:
            synchronous = min(synchronous, sharded.step_seconds)
        local = predict(replicated, link, runtime, LOCAL_STEPS.config).step_seconds
        return synchronous / (local * STEPS_FOR_EQUAL_LOSS)

    pays_below, here = _break_even(gain), gain(cluster.bandwidth)
    text = _explain(replicated, cost.step_seconds, pays_below, here)
    size = snapshot_bytes(job, cluster.nodes)
    rate = cluster.bandwidth * runtime.link_efficiency
    return Tradeoff(replicated.sharding, cost.step_seconds, here, pays_below, text, size, size / rate)


def snapshot_bytes(job: Job, nodes: int) -> float:
    """Return the size of a node's snapshot: the weights and outer momentum in fp32, the optimizer and the error."""
    config = LOCAL_STEPS.config
    assert config is not None
    # There is an error for all that a node sends, and one for its share of the mean.
    error = (config.error_bits + SCALE_BITS / config.block_size) / 8 * (1 + 1 / nodes)
    return job.trained * (4 + 4 + job.optimizer_bytes + error)


def _break_even(gain: Callable[[float], float]) -> float | None:
    """Return the highest bandwidth at which `gain` is above 1, to within 1%, or None if there is none."""
    slow, fast = SLOWEST, FASTEST
    while fast > 1.01 * slow:
        middle = math.sqrt(slow * fast)
        slow, fast = (middle, fast) if gain(middle) > 1 else (slow, middle)
    return slow if gain(slow) > 1 else None


def _explain(job: Job, step_seconds: float, pays_below: float | None, gain: float) -> str:
    if pays_below is None:
        where = "at no rate"
    elif 1.01 * pays_below >= FASTEST:
        where = "at any rate, given this latency"
    else:
        where = f"below about {float(f'{pays_below * 8 / 1e9:.2g}'):g} Gbit/s"
    here = (
        f": here, {gain:.2f}x over the best 4-bit mode on the same nodes." if gain > 1 else ", so not here."
    )
    text = (
        f"local_steps=16 trades loss for time. Under {job.sharding.upper()} a step would take "
        f"{step_seconds:,.3f} s. But on {MEASURED_ON}, four nodes under DDP ended at a loss "
        f"{LOCAL_STEPS.losses['DDP'].mean_percent:.1f}% higher, and took {STEPS_FOR_EQUAL_LOSS:g} times the steps "
        f"for equal loss; more nodes may need more. On those terms it pays {where}{here}"
    )
    if job.trained < job.parameters:
        return f"{text} Its loss with LoRA has not been measured, so it is not recommended."
    if not LOCAL_STEPS.loss_under(job.sharding):
        return f"{text} Its loss under HSDP has not been measured, so it is not recommended there."
    return text
