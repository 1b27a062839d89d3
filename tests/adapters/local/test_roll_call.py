"""A save or an evaluation that one rank may make alone never waits for a rank that does not come."""

import time

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

from loco_hf.adapters.local import roll_call
from tests.local import TWO_BY_TWO, is_one, one_layer, whole
from tests.training import accelerated, accelerated_steps, dataset
from tests.workers import run_ranks

STEPS, INTERRUPTED_AT = 12, 6


def train(settings, action=None, load_from=None):
    roll_call.WAIT_SECONDS = roll_call.SHORT_WAIT_SECONDS = 0.1
    model, optimizer, loco, accelerator = accelerated("ddp", {"local_steps": 4, **settings}, one_layer())
    if load_from:
        accelerator.load_state(load_from)
    else:
        accelerated_steps(model, optimizer, accelerator, range(INTERRUPTED_AT))
    if action:
        action(accelerator, model)
    accelerator.wait_for_everyone()
    accelerated_steps(model, optimizer, accelerator, range(INTERRUPTED_AT, STEPS))
    loco.remove()
    assert is_one(whole(model))
    return whole(model)


def on_the_first_rank(settings, folder):
    def act(accelerator, model):
        held_out = accelerator.prepare(DataLoader(dataset(4), 2))
        if accelerator.is_main_process:
            accelerator.save_state(str(folder / "state"))
            accelerator.save_model(model, folder / "model")
            with torch.no_grad():
                for rows in held_out:
                    accelerator.unwrap_model(model).eval()(**rows)
            model.train()

    assert torch.equal(train(settings, act), train(settings))
    train(settings, load_from=str(folder / "state"))


@pytest.mark.parametrize("settings", [{}, {"overlap_rounds": True}], ids=["blocking", "overlapped"])
def test_the_first_rank_alone_saves_and_evaluates_its_own_model_and_is_told_so(settings, tmp_path):
    output = run_ranks(on_the_first_rank, settings, tmp_path).output[0]
    assert output.count("between two rounds") == output.count("All ranks start from the one model") == 1
    assert (tmp_path / "model" / "model.safetensors").exists()


def too_late(folder):
    def save(accelerator, model):
        deadline = time.monotonic() + 60
        while dist.get_rank() and not (folder / "optimizer.bin").exists():
            assert time.monotonic() < deadline
            time.sleep(0.02)
        accelerator.save_state(str(folder))
        assert not is_one(whole(model))

    assert torch.equal(train({}, save), train({}, load_from=str(folder)))


def test_if_a_rank_comes_too_late_the_checkpoint_still_resumes_exactly(tmp_path):
    assert "zero error" not in run_ranks(too_late, tmp_path).output[0]


def save_after_uneven_steps(folder):
    model, optimizer, loco, accelerator = accelerated("ddp", {"local_steps": 4}, one_layer())
    accelerated_steps(model, optimizer, accelerator, range(2 if dist.get_rank() < 2 else 5))
    accelerator.save_state(str(folder))
    accelerator.wait_for_everyone()
    return is_one(whole(model)), loco.stats()["loco/rounds"]


def test_a_whole_node_that_saves_waits_for_one_that_still_trains(tmp_path):
    assert run_ranks(save_after_uneven_steps, tmp_path, **TWO_BY_TWO) == [(True, 1)] * 4
