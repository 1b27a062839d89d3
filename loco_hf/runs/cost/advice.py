"""A plan's advice in plain words, which `loco plan` and `loco doctor` both print."""

import dataclasses
import math
from collections.abc import Iterator

from loco_hf.runs.cost.job import Job
from loco_hf.runs.cost.memory import fewest_gpus
from loco_hf.runs.cost.modes import MEASURED_ON
from loco_hf.runs.cost.plan import Plan
from loco_hf.runs.cost.search import Setup, choose

WRAPPER_NAMES = {
    "full": "FSDP2",
    "no-reshard": "FSDP2 without resharding",
    "optimizer": "ZeRO-1",
    "hsdp": "HSDP",
    "ddp": "DDP",
}


def recommendation(plan: Plan) -> str:
    """Say which setup to use, how it compares with the others, and what would be faster still."""
    best = plan.recommended
    if best is None:
        return _nothing_fits(plan)
    choice = _turn_loco_on(plan, best) if best.uses_loco else _leave_loco_off(plan, best)
    return " ".join([*choice, *_remarks(plan, best), *_faster_alternatives(plan, best)])


def advice_as_given(plan: Plan) -> str:
    """Say which mode to use if the nodes, the sharding and the accumulation must stay as given."""
    best, baseline = plan.best_as_given, plan.baseline
    if best is None:
        return f"As given, the job does not fit: even without LoCo it needs {_memory_needed(baseline)}."
    if plan.cluster.size == 1:
        return "One process sends nothing."
    waiting = baseline.cost.waiting_seconds / baseline.cost.step_seconds
    sentences = [f"As given, and without LoCo, {waiting:.0%} of a step is spent waiting for communication."]
    if not any(each.loss for each in plan.as_given.values()):
        sentences.append(
            "LoCo's loss has not been measured under this sharding, so no mode is advised for it. "
            "To use one, first compare a short run with and without it."
        )
    else:
        action = f"use {_mode_name(best)}" if best.uses_loco else "leave LoCo off"
        sentences.append(f"If you change nothing else, {action}, for {speed(best)}.")
    if plan.recommended and _gains_enough(plan, plan.recommended, best):
        sentences.append(f"The recommended setup is {_ratio(plan.recommended, best)} as fast.")
    if best.cost.sum_left_out:
        sentences.append("There is no room to sum micro-batches in the node, so each is exchanged.")
    with_room = (
        dataclasses.replace(each, cost=dataclasses.replace(each.cost, fits=True))
        for each in plan.as_given.values()
    )
    if (wish := choose(with_room, plan.limits)) and not plan.as_given[wish.mode].cost.fits:
        sentences.append(f"With {_mode_name(wish)} the job would need {_memory_needed(wish)}.")
    return " ".join(sentences)


def faster_than_given(plan: Plan) -> str | None:
    """Name the recommended setup if it is clearly faster than the job as given in its best mode."""
    best, given = plan.recommended, plan.best_as_given
    if best is None or (given and not _gains_enough(plan, best, given)):
        return None
    return f"{describe(best)}, {f'with {_mode_name(best)}' if best.uses_loco else 'without LoCo'}"


def verdict(plan: Plan) -> str:
    """Return the recommendation, followed by the advice for the job as given."""
    return f"{recommendation(plan)} {advice_as_given(plan)}"


def describe(setup: Setup) -> str:
    """Name a setup's sharding, nodes and accumulation, as in "HSDP on 4 nodes with accumulation 2"."""
    where = f"{WRAPPER_NAMES[setup.job.sharding]} on {count(setup.cluster.nodes, 'node')}"
    if setup.cluster.size == 1:
        where = "one process"
    if setup.job.accumulation == 1:
        return where
    return f"{where} with accumulation {setup.job.accumulation}{' and sync_each_batch' * setup.job.sync_each_batch}"


def speed(setup: Setup) -> str:
    """Give a setup's throughput with its unit, as in "24,700 tokens a second"."""
    return f"{rounded(setup.throughput)} {batch_unit(setup.job)} a second"


def batch_unit(job: Job) -> str:
    """Return what the global batch and the throughput are counted in."""
    return "tokens" if job.tokens else "micro-batches"


def rounded(number: float) -> str:
    """Write a projected figure with three significant digits, since more would be false precision."""
    number = float(f"{number:.3g}")
    return f"{number:,.0f}" if number >= 100 else f"{number:g}"


def count(number: int, noun: str) -> str:
    """Write a number with its noun in the singular or the plural."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _turn_loco_on(plan: Plan, best: Setup) -> Iterator[str]:
    other = plan.fastest(with_loco=False)
    assert other is not None  # LoCo only adds memory, so the same setup fits without it.
    yield "LoCo should help here."
    yield from _fewer_nodes(plan, best)
    yield f"Use {_mode_name(best)} under {describe(best)}, for {speed(best)}."
    yield f"That is {_ratio(best, other)} the best setup without LoCo, {describe(other)}."
    caveat = ", and LoRA may differ" if plan.job.trained < plan.job.parameters else ""
    yield f"This mode changed the held-out loss by {best.loss} on {MEASURED_ON}{caveat}."


def _leave_loco_off(plan: Plan, best: Setup) -> Iterator[str]:
    yield "Leave LoCo off."
    yield from _fewer_nodes(plan, best)
    yield f"Use {describe(best)}, for {speed(best)}."
    ours = plan.fastest(with_loco=True)
    if plan.cluster.size == 1:
        reason = "there is nothing to compress"
    elif ours is None:
        reason = "none of its modes both fits in memory and stays within --max-loss"
    else:
        reason = f"its best setup, {_mode_name(ours)} under {describe(ours)}, "
        if ours.throughput > best.throughput:
            reason += f"gains only {_gain(ours, best)}"
        else:
            reason += f"reaches only {speed(ours)}"
    yield f"LoCo will not help here: {reason}."


def _fewer_nodes(plan: Plan, best: Setup) -> Iterator[str]:
    if best.cluster.nodes < plan.cluster.nodes:
        yield f"Train on only {best.cluster.nodes:,} of the {plan.cluster.nodes:,} nodes."


def _remarks(plan: Plan, best: Setup) -> Iterator[str]:
    """Yield what a buyer should know about the recommended setup's batch, its close rivals and its nodes."""
    if best.global_batch < plan.baseline.global_batch:
        yield f"Its global batch is smaller than yours, at {best.global_batch:,.0f} {batch_unit(plan.job)}."
    alike = plan.fastest(with_loco=best.uses_loco)
    if alike and alike.throughput > best.throughput * 1.0001:
        what = _mode_name(alike) if alike.uses_loco else f"DeepSpeed's {WRAPPER_NAMES[alike.job.sharding]}"
        yield f"Using {what} would gain only {_gain(alike, best)}."
    fewest = min(each.cluster.nodes for each in plan.allowed)
    if fewest < best.cluster.nodes:
        small = next(each for each in plan.allowed if each.cluster.nodes == fewest)
        yield (
            f"These {best.cluster.nodes:,} nodes are {_ratio(best, small)} as fast as "
            f"{count(fewest, 'node')}, the fewest that the job fits."
        )


def _faster_alternatives(plan: Plan, best: Setup) -> Iterator[str]:
    """Yield what the user could gain by accepting a larger batch or a higher loss."""
    for larger in plan.larger_batches:
        if (other := larger.recommended) and _gains_enough(plan, other, best):
            yield (
                f"If a global batch of {larger.baseline.global_batch:,.0f} {batch_unit(plan.job)} suits your "
                f"training, it is {_ratio(other, best)} as fast, {'with' if other.uses_loco else 'without'} "
                f"LoCo: plan again with --accumulation {larger.job.accumulation}."
            )
            break
    lossy = choose(plan.measured, dataclasses.replace(plan.limits, max_loss_percent=math.inf))
    if lossy and lossy.loss and lossy not in plan.allowed and _gains_enough(plan, lossy, best):
        yield (
            f"If a loss {lossy.loss.mean_percent:g}% higher is acceptable, {_mode_name(lossy)} under "
            f"{WRAPPER_NAMES[lossy.job.sharding]} is {_ratio(lossy, best)} as fast: plan again with "
            f"--max-loss {lossy.loss.mean_percent:g}%."
        )


def _nothing_fits(plan: Plan) -> str:
    text = "The job does not fit on this cluster under any sharding. LoCo will not help here: it saves no memory."
    leanest = dataclasses.replace(plan.job, sharding="full", sync_each_batch=True)
    if fewest := fewest_gpus(lambda gpus: leanest if gpus > plan.cluster.size else None, plan.cluster, None):
        return f"{text} Fully sharded, it fits {fewest} such GPUs."
    return f"{text} More GPUs will not do; it takes larger ones, or a smaller --reserve."


def _gains_enough(plan: Plan, faster: Setup, slower: Setup) -> bool:
    # The floor keeps a gain that would be printed as 1.00x from being offered.
    return faster.throughput > slower.throughput * (1 + max(plan.limits.min_gain_percent, 1) / 100)


def _ratio(faster: Setup, slower: Setup) -> str:
    return f"{faster.throughput / slower.throughput:.2f}x"


def _gain(faster: Setup, slower: Setup) -> str:
    return f"{rounded(round(100 * (faster.throughput / slower.throughput - 1), 2))}%"


def _memory_needed(setup: Setup) -> str:
    has = (setup.cluster.gpu_memory or 0) / 1e9
    return f"about {setup.cost.total_memory / 1e9:,.1f} GB on each GPU, which has {has:,.4g} GB"


def _mode_name(setup: Setup) -> str:
    return "the default mode" if setup.mode == "default" else setup.mode
