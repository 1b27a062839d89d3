"""`join()`: ranks run out of data at different times."""

import contextlib

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoError
from tests.probe import Probe, current_gradients, noise
from tests.self_check import faults
from tests.training import distance, plain, weights
from tests.workers import run_ranks

SHAPES = [(20, 64), (300,)]


def train_unevenly(model, optimizer, loco, divide_by_all, accumulate=None):
    """Steps have two micro-batches. The last rank stops in the middle of one."""
    seen = []
    with model.join(divide_by_initial_world_size=divide_by_all):
        for index in range({0: 8, 1: 4}.get(dist.get_rank(), 3)):
            marks = {"no_sync": model.no_sync, "marked": loco and loco.accumulating}
            with ((index % 2 == 0 and marks.get(accumulate)) or contextlib.nullcontext)():
                model([noise(shape, 10 * index + i) for i, shape in enumerate(SHAPES)]).backward()
            if index % 2:
                seen.append(torch.cat(current_gradients(model)))
                optimizer.step()
                optimizer.zero_grad()
    return torch.stack(seen)


def against_baseline(divide_by_all, accumulate, options):
    faults.check_every_pass()
    results = []
    for settings in (None, {"bits": 16}, {}):
        model, optimizer, loco = plain("ddp", settings, Probe(SHAPES), **options)
        results.append(train_unevenly(model, optimizer, loco, divide_by_all, accumulate))
    steps, trained = loco.state_dict()["steps"], weights(model)
    loco.remove()
    optimizer.zero_grad()
    return *results, train_unevenly(model, optimizer, None, divide_by_all, accumulate), steps, trained


@pytest.mark.parametrize(
    ("divide_by_all", "accumulate", "options", "layout"),
    [
        (False, None, {}, {}),
        (False, "no_sync", {"find_unused_parameters": True}, {"world": 3}),
        (False, "marked", {"bucket_cap_mb": 0.001}, {"world": 4, "per_node": 2}),
        (True, "marked", {}, {"world": 4, "per_node": 2}),
    ],
)
def test_the_gradient_is_the_baselines_with_loco_and_after_it(divide_by_all, accumulate, options, layout):
    ranks = run_ranks(against_baseline, divide_by_all, accumulate, options, timeout=60, **layout)
    for baseline, exact, compressed, removed, steps, trained in ranks:
        torch.testing.assert_close(exact, baseline)
        torch.testing.assert_close(removed, baseline)
        assert all(distance(*pair) < 0.2 for pair in zip(compressed, baseline, strict=True))
        assert steps == 4 and torch.equal(trained, ranks[0][-1])


def with_a_fault_after_a_rank_has_joined():
    model, optimizer, _ = plain("ddp", {}, Probe(SHAPES))
    with faults.wrong_divisor(3), pytest.raises(LoCoError, match="self-check failed"), model.join():
        if dist.get_rank() == 0:
            model([noise(shape, 0) for shape in SHAPES]).backward()
            optimizer.step()


def test_the_self_check_stops_a_rank_that_has_joined_too():
    run_ranks(with_a_fault_after_a_rank_has_joined, timeout=60)
