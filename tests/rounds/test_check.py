"""The self-check of the rounds finds planted faults, and is quiet without them."""

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoError
from loco_hf.rounds.outer import OuterStep
from loco_hf.rounds.shards import Sharding
from tests.local import ADAM, TWO_BY_TWO, Small, is_one, small_steps, whole
from tests.training import plain
from tests.workers import run_ranks

FAULTS = {
    "a sum for a mean": (Sharding, "average", lambda shard: shard.mul_(2), "mean delta"),
    "misplaced": (Sharding, "average", lambda shard: shard.copy_(shard.roll(1)), "mean delta"),
    "on one rank": (Sharding, "average", lambda shard: shard.mul_(dist.get_rank() != 2), "mean delta"),
    "steps differ": (
        OuterStep,
        "apply",
        lambda step: step.mul_(1 + 1e-3 * dist.get_rank()),
        "different weights",
    ),
}


def _train(rounds=3, dtype=torch.float32, **settings):
    model, optimizer, loco = plain("ddp", {"local_steps": 2, **settings}, Small().to(dtype), ADAM)
    small_steps(model, optimizer, range(2 * rounds))
    loco.remove()
    return model, loco.stats()


def _planted(owner, method, corrupt, message):
    original = getattr(owner, method)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            owner, method, lambda self, values, *args: (original(self, values, *args), corrupt(values))
        )
        with pytest.raises(LoCoError, match=f"self-check failed in a round.*{message}"):
            _train()
        assert "loco/gradient_error" not in _train(self_check=False)[1]


def _all():
    for fault in FAULTS.values():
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
