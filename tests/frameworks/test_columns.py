"""DeepSpeed and Megatron tell the codec where their matrices' columns are."""

import pytest
from deepspeed.utils import safe_get_full_grad

from loco_hf.comm import plans
from tests.columns import SHAPES, column_factors, factors, with_large_columns, worst_small_error
from tests.frameworks.deepspeed.engines import engine_for
from tests.frameworks.megatron import runs
from tests.probe import Probe, noise
from tests.workers import run_ranks


def errors(received):
    """`received` takes the settings, and whether to give the columns' factors in place of gradients."""
    exact, places = received(None, False), received(None, True)
    return [
        worst_small_error(received(each, False), exact, places) for each in ({}, {"column_scales": False})
    ]


def under_zero(stage):
    def received(settings, only_factors):
        engine, _ = engine_for(stage, settings, Probe(SHAPES))
        engine.backward(engine(factors() if only_factors else with_large_columns()))
        return [safe_get_full_grad(each).clone() for each in engine.module.parameters()]

    # Messages then end inside bands, which a coalescing buffer must put together again.
    plans.CHUNK_VALUES = 30_000
    return errors(received)


@pytest.mark.parametrize("stage", [2, 3])
def test_under_deepspeed(stage):
    for ours, without in run_ranks(under_zero, stage, world=3):
        assert ours < 0.35 and without > 0.8


def under_megatron(mode):
    def received(settings, only_factors):
        run = runs.build(mode, settings, model={"hidden_size": 128, "ffn_hidden_size": 256})
        (chunk,) = run.chunks
        chunk.zero_grad_buffer()
        for index, (name, each) in enumerate(run.named_parameters()):
            if "linear_fc" in name and each.dim() == 2:
                each.main_grad.copy_(column_factors(each.shape))
                each.main_grad.mul_(1 if only_factors else noise(each.shape, index))
        chunk.finish_grad_sync()
        return [run.gradients()]

    runs.start()
    return errors(received)


@pytest.mark.parametrize("mode", ["replicated", "sharded"])
def test_under_megatron(mode):
    for ours, without in run_ranks(under_megatron, mode):
        assert ours < 0.35 and without > 0.8
