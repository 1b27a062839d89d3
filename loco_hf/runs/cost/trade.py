"""Local steps make a step short and need more steps for the same loss. This says on which links that pays."""

import dataclasses
import math
from dataclasses import dataclass

from loco_hf.config import LoCoConfig
from loco_hf.runs.cost.job import Cluster, Job, Runtime
from loco_hf.runs.cost.modes import LOCAL_STEPS, MEASURED_ON
from loco_hf.runs.cost.step import predict

# Bytes a second, between which the rate that breaks even is looked for.
SLOWEST, FASTEST = 1e4, 1e12


@dataclass(frozen=True)
class Trade:
    sharding: str
    step_seconds: float
    gain_to_equal_loss: float
    """Over the best synchronous 4-bit mode that fits."""
    pays_below: float | None
    """Bytes a second; None if it pays at no rate."""
    text: str


def weigh(job: Job, cluster: Cluster, runtime: Runtime) -> Trade | None:
    """None on one node, and where a node has no room for the whole model."""
    local = job if job.replicated else dataclasses.replace(job, sharding="hsdp")
    config = LOCAL_STEPS.config
    if cluster.nodes == 1 or not (cost := predict(local, cluster, runtime, config)).fits:
        return None
    peers = [(local, LoCoConfig())] + ([] if job.replicated else [(job, LoCoConfig(weight_bits=4))])

    def gain(bandwidth: float) -> float:
        at_rate = dataclasses.replace(cluster, bandwidth=bandwidth)
        costs = [predict(each, at_rate, runtime, settings) for each, settings in peers]
        best = min(each.step_seconds for each in costs if each.fits or each is costs[0])
        return best / (
            predict(local, at_rate, runtime, config).step_seconds * LOCAL_STEPS.steps_for_equal_loss
        )

    slow, fast = SLOWEST, FASTEST
    while fast > 1.01 * slow:
        middle = math.sqrt(slow * fast)
        slow, fast = (middle, fast) if gain(middle) > 1 else (slow, middle)
    pays_below, here = slow if gain(slow) > 1 else None, gain(cluster.bandwidth)
    where = "at no rate"
    if pays_below is not None:
        where = (
            "at any rate, given this latency"
            if fast == FASTEST
            else f"below about {slow * 8 / 1e9:.2g} Gbit/s"
        )
    text = (
        f"local_steps={config.local_steps}{'' if job.replicated else ' under HSDP'} trades loss for time. A step "
        f"would take {cost.step_seconds:,.3f} s. But on {MEASURED_ON}, four nodes ended at a loss "
        f"{LOCAL_STEPS.loss_percent:.1f}% higher, and took {LOCAL_STEPS.steps_for_equal_loss:g} times the steps "
        f"for equal loss; more nodes may need more. On those terms it pays {where}"
    )
    text += f": here, {here:.2f}x over the best 4-bit mode." if here > 1 else ", so not here."
    return Trade(local.sharding, cost.step_seconds, here, pays_below, text)
