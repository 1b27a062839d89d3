"""The self-check of the rounds finds planted faults, and is quiet without them."""

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoError
from loco_hf.rounds.check import RoundCheck
from loco_hf.rounds.outer import OuterStep
from tests.local import ADAM, TWO_BY_TWO, Small, is_one, small_steps, whole
from tests.training import plain
from tests.workers import run_ranks


def after_the_mean(corrupt):
    def plant(patch, check_mean=RoundCheck.check_mean):
        patch.setattr(RoundCheck, "check_mean", lambda self, mean: check_mean(self, corrupt(mean)))

    return plant


def after(method, corrupt):
    original = getattr(OuterStep, method)

    def corrupted(self, values, *args):
        result = original(self, values, *args)
        corrupt(values)
        return result

    return lambda patch: patch.setattr(OuterStep, method, corrupted)


FAULTS = [
    (after_the_mean(lambda mean: mean.mul_(2)), "mean delta"),
    (after_the_mean(lambda mean: mean.copy_(mean.roll(1))), "mean delta"),
    (after_the_mean(lambda mean: mean.mul_(dist.get_rank() != 2)), "mean delta"),
    # The exchange is right in these, so only the deltas as the groups made them can show the fault.
    (after("prepare", lambda delta: delta.neg_()), "does not point"),
    (after("prepare", lambda delta: delta.mul_(10)), "is longer"),
    (after("apply", lambda step: step.neg_()), "does not point"),
    (after("apply", lambda step: step.mul_(0.05)), "far shorter"),
    (after("apply", lambda step: step[-1:].fill_(torch.nan if dist.get_rank() == 3 else 0)), "is longer"),
    (after("apply", lambda step: step.mul_(1 + 1e-3 * dist.get_rank())), "different weights"),
]


def _train(rounds=3, dtype=torch.float32, **settings):
    model, optimizer, loco = plain("ddp", {"local_steps": 2, **settings}, Small().to(dtype), ADAM)
    small_steps(model, optimizer, range(2 * rounds))
    loco.remove()
    return model, loco.stats()


def _planted(plant, message):
    with pytest.MonkeyPatch.context() as patch:
        plant(patch)
        with pytest.raises(LoCoError, match=f"self-check failed in a round.*{message}"):
            _train()
        assert "loco/gradient_error" not in _train(self_check=False)[1]


def _all():
    for fault in FAULTS:
        _planted(*fault)
    errors = []
    for settings in ({"bits": 16}, {"bits": 8}, {}, {"bits": 2}, {"bits": 1}, {"dtype": torch.bfloat16}):
        model, stats = _train(**settings)
        assert is_one(whole(model))
        errors.append(stats["loco/gradient_error"])
    return errors


def test_faults_stop_all_ranks_and_rounding_does_not():
    errors = run_ranks(_all, **TWO_BY_TWO)[0]
    # Two steps of Adam move most values equally far, which suits one bit as well as two.
    assert errors[0] < 1e-6 < errors[1] < errors[2] < min(errors[3:5])
