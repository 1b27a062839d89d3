"""The self-check stops planted faults under DeepSpeed and Megatron. Their other tests show that it stays quiet."""

import functools

import pytest
import torch

from tests.frameworks.deepspeed.engines import FP16, engine_for, engine_steps, masters
from tests.frameworks.megatron import runs
from tests.self_check import faults
from tests.workers import run_ranks


def under_deepspeed(stage, changes):
    messages = []
    for fault in faults.GRADIENT_FAULTS:
        engine, _ = engine_for(stage, {}, zero={"reduce_bucket_size": 10**5}, **changes)
        micro_batches = range(engine.gradient_accumulation_steps())
        engine_steps(engine, micro_batches)
        with fault():
            step = functools.partial(engine_steps, engine, micro_batches)
            messages.append(faults.stopped(step, functools.partial(masters, engine)))
    return messages


@pytest.mark.parametrize(
    ("stage", "changes"),
    [(1, {}), (2, {**FP16, "gradient_accumulation_steps": 2}), (3, {"gradient_accumulation_steps": 2})],
)
def test_deepspeed_is_stopped(stage, changes):
    first, second = run_ranks(under_deepspeed, stage, changes)
    assert first == second and any(name in first[0] for name in faults.SWAPPED)
    assert all("deepspeed 0." in message for message in first)


def under_megatron(mode, parallelism):
    runs.start(**parallelism)
    swapped = functools.partial(faults.swapped, ("mlp.linear_fc1.weight", "mlp.linear_fc2.weight"))
    cases = [({}, fault) for fault in (swapped, *faults.GRADIENT_FAULTS[1:])]
    messages = []
    for settings, fault in cases + [({"weight_bits": 4}, faults.stale_copy)] * mode.startswith("sharded"):
        run = runs.build(mode, settings, torch.bfloat16, ddp={"bucket_size": 10**5})
        # A run's first gather is exact, and cannot be stale.
        run.train(range(2 if "overlap" in mode else 1))
        with fault():
            # Without overlap, a step's own end gathers the weights for the next.
            if settings and "overlap" not in mode:
                run.train([1])
            messages.append(faults.stopped(functools.partial(run.train, [2]), run.masters))
    return messages


@pytest.mark.parametrize(
    ("mode", "parallelism", "world"),
    [("replicated", {}, 2), ("sharded-overlap", {}, 2), ("sharded", {"pipeline_model_parallel_size": 2}, 4)],
)
def test_megatron_is_stopped_on_every_stage(mode, parallelism, world):
    first, *others = run_ranks(under_megatron, mode, parallelism, world=world)
    assert all(messages == first for messages in others)
    assert ("the gathered copy of" in first[-1]) == mode.startswith("sharded")
