"""DeepSpeed and Megatron tell the codec where their matrices' columns are."""

import pytest
from deepspeed.utils import safe_get_full_grad

from loco_hf.comm import plans
from tests.columns import SHAPES, with_large_columns, worst_small_error
from tests.frameworks.deepspeed.engines import engine_for
from tests.frameworks.megatron import runs
from tests.probe import Probe, noise
from tests.workers import run_ranks

SETTINGS = None, {}, {"column_scales": False}


def under_zero(stage):
    # Messages then end inside bands, which a coalescing buffer must put together again.
    plans.CHUNK_VALUES = 30_000
    results = []
    for settings in SETTINGS:
        engine, _ = engine_for(stage, settings, Probe(SHAPES))
        engine.backward(engine(with_large_columns()))
        results.append([safe_get_full_grad(each).clone() for each in engine.module.parameters()])
    return [worst_small_error(each, results[0]) for each in results[1:]]


@pytest.mark.parametrize("stage", [2, 3])
def test_under_deepspeed(stage):
    for ours, without in run_ranks(under_zero, stage, world=3):
        assert ours < 0.35 and without > 0.8


def under_megatron():
    runs.start()
    results = {}
    for mode in ("replicated", "sharded"):
        received = []
        for settings in SETTINGS:
            run = runs.build(mode, settings, model={"hidden_size": 128, "ffn_hidden_size": 256})
            (chunk,) = run.chunks
            chunk.zero_grad_buffer()
            matrices = [
                each for name, each in run.named_parameters() if "linear_fc" in name and each.dim() == 2
            ]
            for index, each in enumerate(matrices):
                each.main_grad.copy_(noise(each.shape, index))[:, 7::40] *= 100
            chunk.finish_grad_sync()
            received.append([run.gradients()])
        results[mode] = [worst_small_error(each, received[0]) for each in received[1:]]
    return results


def test_under_megatron():
    for results in run_ranks(under_megatron):
        for mode, (ours, without) in results.items():
            assert ours < 0.35 and without > 0.8, mode
