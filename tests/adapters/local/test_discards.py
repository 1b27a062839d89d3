"""A gradient that all groups throw away is no step, however many backward passes a loop takes."""

import pytest
import torch

from tests.local import ADAM, Small, is_one, small_steps, whole
from tests.training import plain
from tests.workers import run_ranks

H, STEPS = 4, 14


def train(settings, extra_passes):
    """As in SAM, the weights are elsewhere while the extra gradients are thrown away."""
    model, optimizer, loco = plain("ddp", {"local_steps": H, **settings}, Small().eval(), ADAM)
    rounds = []
    for step in range(STEPS):
        for _ in range(extra_passes(step)):
            model(100 + step).backward()
            own = [each.detach().clone() for each in model.parameters()]
            torch._foreach_add_([each.data for each in model.parameters()], 0.5)
            optimizer.zero_grad()
            torch._foreach_copy_([each.data for each in model.parameters()], own)
        small_steps(model, optimizer, [step])
        rounds.append(loco.stats()["loco/rounds"])
    loco.remove()
    assert is_one(whole(model))
    return whole(model), rounds


def with_and_without_extra_passes(settings):
    return [train(settings, each) for each in (lambda _: 0, lambda _: 1, lambda step: 3 * (step % 5 == 3))]


@pytest.mark.parametrize("settings", [{}, {"sync_start": 3, "bits": 16}], ids=["local", "after sync_start"])
def test_rounds_come_at_the_same_steps_and_end_with_the_same_weights(settings):
    (expected, expected_rounds), *others = run_ranks(with_and_without_extra_passes, settings)[0]
    assert expected_rounds == [step // H for step in range(1, STEPS + 1)]
    for weights, rounds in others:
        assert rounds == expected_rounds and torch.equal(weights, expected)


def overlapped():
    train({"overlap_rounds": True}, lambda _: 1)


def test_with_overlap_rounds_such_a_loop_is_warned_of():
    assert run_ranks(overlapped).output[0].count("as SAM does") == 1
