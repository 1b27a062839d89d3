"""A node whose data ends right at a `synchronize()` still takes part in the rounds of one that trains on."""

import time

import pytest
import torch
import torch.distributed as dist

from loco_hf.adapters.local import roll_call
from tests.local import TWO_BY_TWO, is_one, one_layer, whole
from tests.training import accelerated, accelerated_steps
from tests.workers import run_ranks

COMMON_STEPS = 6
TWO_NODES = {"world": 2, "per_node": 1}


def is_on_first_node():
    return dist.get_rank() < dist.get_world_size() // 2


def train_unevenly(kind, more_steps, end, synchronizes, pause=0):
    model, optimizer, loco, accelerator = accelerated(kind, {"local_steps": 4}, one_layer())
    accelerated_steps(model, optimizer, accelerator, range(COMMON_STEPS))
    for _ in range(synchronizes):
        loco.synchronize(uneven=True)
    if not is_on_first_node():
        time.sleep(pause)
        accelerated_steps(model, optimizer, accelerator, range(COMMON_STEPS, COMMON_STEPS + more_steps))
    if end == "remove":
        loco.remove()
    else:
        loco.synchronize(uneven=True)
    weights = whole(model)
    assert is_one(weights)
    loco.remove()
    return weights


def with_and_without_synchronize(kind, more_steps, end):
    expected = train_unevenly(kind, more_steps, end, synchronizes=0)
    for synchronizes in (1, 2):
        assert torch.equal(train_unevenly(kind, more_steps, end, synchronizes), expected)


@pytest.mark.parametrize(
    ("kind", "more_steps", "end", "layout"),
    [
        ("ddp", 1, "remove", TWO_NODES),
        ("ddp", 7, "synchronize", TWO_NODES),
        ("ddp", 0, "remove", TWO_NODES),
        ("ddp", 7, "remove", TWO_BY_TWO),
        ("hsdp", 3, "remove", TWO_BY_TWO),
    ],
)
def test_the_run_ends_with_the_model_that_it_would_have_without_the_call(kind, more_steps, end, layout):
    run_ranks(with_and_without_synchronize, kind, more_steps, end, group_timeout=30, **layout)


def after_a_long_pause():
    roll_call.WAIT_SECONDS = 0.1
    train_unevenly("ddp", 1, "synchronize", synchronizes=1, pause=2)


def test_synchronize_waits_for_a_node_that_pauses_before_its_last_steps():
    run_ranks(after_a_long_pause, **TWO_NODES)


def end_training_unevenly():
    model, optimizer, loco, accelerator = accelerated("ddp", {"local_steps": 4}, one_layer())
    accelerated_steps(model, optimizer, accelerator, range(COMMON_STEPS))
    loco.synchronize()
    before = whole(model)
    accelerated_steps(model, optimizer, accelerator, [] if is_on_first_node() else [COMMON_STEPS])
    accelerator.end_training()
    loco.remove()
    assert not torch.equal(whole(model), before)
    return whole(model)


def test_end_training_leaves_one_model():
    assert torch.equal(*run_ranks(end_training_unevenly, group_timeout=30, **TWO_NODES))


def repeat_on_one_rank():
    model, optimizer, loco, accelerator = accelerated("ddp", {"local_steps": 4}, one_layer())
    accelerated_steps(model, optimizer, accelerator, range(COMMON_STEPS))
    loco.synchronize()
    if is_on_first_node():
        loco.synchronize()
    accelerated_steps(model, optimizer, accelerator, range(COMMON_STEPS, 2 * COMMON_STEPS))
    loco.remove()
    assert is_one(whole(model))
    return loco.stats()["loco/rounds"]


def test_a_plain_synchronize_that_one_rank_repeats_does_nothing():
    assert run_ranks(repeat_on_one_rank, group_timeout=30, **TWO_NODES) == [3, 3]


def remove_on_one_rank(checkpoint):
    roll_call.WAIT_SECONDS = 0.1
    model, optimizer, loco, accelerator = accelerated("ddp", {"local_steps": 4}, one_layer())
    accelerated_steps(model, optimizer, accelerator, range(COMMON_STEPS))
    loco.synchronize()
    if checkpoint:
        accelerator.save_state(checkpoint)
        accelerator.wait_for_everyone()
        accelerated_steps(model, optimizer, accelerator, [COMMON_STEPS])
        accelerator.load_state(checkpoint)
    if is_on_first_node():
        loco.remove()
    dist.barrier()
    loco.remove()
    assert is_one(whole(model))


@pytest.mark.parametrize("loads", [False, True], ids=["synchronized", "loaded"])
def test_one_rank_alone_may_remove_loco_once_all_have_one_model(loads, tmp_path):
    run_ranks(remove_on_one_rank, str(tmp_path) if loads else None, group_timeout=30, **TWO_NODES)
