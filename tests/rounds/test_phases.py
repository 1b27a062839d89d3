"""A round changes nothing before its commit, so one that fails can be run again."""

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoError
from loco_hf.rounds.buffers import Buffers
from loco_hf.rounds.outer import OuterStep
from loco_hf.rounds.pins import Pins
from loco_hf.rounds.round import Round
from loco_hf.rounds.sync import OuterSync
from tests.local import ADAM, TWO_BY_TWO, Small, is_one, small_steps, whole
from tests.training import plain
from tests.workers import run_ranks

H = 2
# Late enough for the outer momentum to count, and for the stored error to be there.
FAILS_AT = 5 * H
METERS = ("loco/bytes_sent", "loco/compression_ratio", "loco/traffic_saved")


def all_of(model, loco):
    state = loco.state_dict()
    figures = {name: each for name, each in loco.stats().items() if name not in METERS}
    tensors = [*model.parameters(), *model.buffers()]
    return [each.clone() for each in tensors], state["errors"], state["local"]["tensors"], figures


def fail_after(patch, owner, method):
    original = getattr(owner, method)

    def failing(*args):
        original(*args)
        raise ConnectionError

    patch.setattr(owner, method, failing)


def train(failure=None):
    model, optimizer, loco = plain("ddp", {"local_steps": H}, Small(), ADAM)
    small_steps(model, optimizer, range(FAILS_AT - 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OuterSync, "is_due", False)
        small_steps(model, optimizer, [FAILS_AT - 1])
    if failure:
        before, failing = all_of(model, loco), Round(loco._local.state)
        with pytest.MonkeyPatch.context() as patch, pytest.raises(ConnectionError):
            fail_after(patch, *failure)
            failing.prepare()
            failing.perform()
        torch.testing.assert_close(all_of(model, loco), before, rtol=0, atol=0)
        with pytest.raises(LoCoError, match="aborted"):
            failing.commit()
    own, current = whole(model), Round(loco._local.state)
    current.prepare()
    current.perform()
    assert torch.equal(whole(model), own) and not is_one(own)
    current.commit()
    assert is_one(whole(model))
    small_steps(model, optimizer, range(FAILS_AT, FAILS_AT + H))
    loco.remove()
    return whole(model)


def fail_at_each_point():
    undisturbed = train()
    for failure in [(Round, "_read_reports"), (OuterStep, "apply"), (Pins, "apply"), (Buffers, "broadcast")]:
        assert torch.equal(train(failure), undisturbed)


def test_a_round_that_fails_leaves_each_node_as_it_was():
    run_ranks(fail_at_each_point, **TWO_BY_TWO)


def load_while_pins_travel(loading_ranks):
    model, optimizer, loco = plain("ddp", {"local_steps": 8, "overlap_rounds": True}, Small(), ADAM)
    first = {name: each.clone() for name, each in model.state_dict().items()}
    for step in range(40):
        small_steps(model, optimizer, [step])
        model.module.rare.weight.data[::2] = 0
        if step % 5 == 4 and dist.get_rank() in loading_ranks:
            model.load_state_dict(first)
    loco.remove()
    dist.barrier()
    return is_one(whole(model))


@pytest.mark.parametrize("loading_ranks", [range(4), [0]], ids=["all load", "one rank loads"])
def test_a_load_during_an_overlapped_round_keeps_the_ranks_in_step(loading_ranks):
    assert all(run_ranks(load_while_pins_travel, loading_ranks, **TWO_BY_TWO))
