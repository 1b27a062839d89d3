"""What loops do between ZeRO's steps: generated ones, and two that the docs promise."""

import pytest
import torch

from loco_hf import LoCoError
from tests.frameworks.deepspeed.engines import engine_for, engine_steps, masters
from tests.loops.programs import ZERO_WRAPPERS
from tests.loops.search import search
from tests.training import distance
from tests.workers import run_ranks


def test_generated_loops_find_nothing():
    assert search(range(0, 16, 2), ZERO_WRAPPERS) == {}


def clamped_gain(settings):
    engine, _ = engine_for(3, settings)
    gain, used = engine.module.model.norm.weight, []
    engine.module.model.norm.register_forward_hook(lambda *_: used.append(gain.max().item()), prepend=True)
    for step in range(3):
        engine_steps(engine, [step])
        read = gain.detach().clone()
        gain.data.clamp_(max=0.5)
    return read, used[1:]


def with_each_weight_bits():
    return [clamped_gain(settings) for settings in (None, {"weight_bits": 4}, {"weight_bits": 8})]


def test_under_zero_3_a_gain_can_be_read_and_clamped_after_a_step():
    for (expected, _), *compressed in run_ranks(with_each_weight_bits, per_node=1):
        for read, used in compressed:
            torch.testing.assert_close(read, expected, atol=2e-3, rtol=0)
            assert used == [0.5, 0.5]


def step_on_leftovers(stage, settings):
    engine, _ = engine_for(stage, settings, gradient_accumulation_steps=4)
    start = masters(engine)
    engine_steps(engine, range(2))
    engine.set_gradient_accumulation_boundary(True)
    engine.step()
    return masters(engine) - start


def with_leftovers():
    with pytest.raises(LoCoError, match="set_gradient_accumulation_boundary"):
        step_on_leftovers(2, {})
    return distance(step_on_leftovers(3, {"bits": 8}), step_on_leftovers(3, None))


def test_zero_3_steps_on_an_epochs_leftover_micro_batches_and_zero_2_says_what_to_do():
    assert all(0 < each < 0.02 for each in run_ranks(with_leftovers, per_node=1))
