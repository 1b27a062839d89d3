"""Recovery in a loop of the user's own."""

import itertools
from collections import Counter

import pytest
import torch
import torch.distributed as dist
from accelerate.utils import set_seed
from torch.optim.lr_scheduler import MultiStepLR
from torch.utils.data import DataLoader, DistributedSampler

from loco_hf import recover
from tests.elastic.programs import (
    ELASTIC,
    STEPS,
    Trace,
    differently_built,
    finish_writing,
    numbered,
    refused,
    start,
)
from tests.training import accelerated, plain, train_steps, weights
from tests.workers import device

ROWS = 36


class Tally(Counter):
    def state_dict(self):
        return {"counts": Counter(self), "tensor": torch.tensor(self["steps"])}

    def load_state_dict(self, state):
        assert state["tensor"] == state["counts"]["steps"]
        self.update(state["counts"])


def loop(folder, stop_at=None, seed=0, driver="accelerate", accumulation=1):
    model, tally, trace = differently_built(seed), Tally(), Trace()
    # The shuffle differs at each start, unless it is restored.
    set_seed(seed)
    if driver == "accelerate":
        model, optimizer, loco, accelerator = accelerated(
            "ddp", ELASTIC, model, accumulation, project_dir=folder
        )
        loader = accelerator.prepare(DataLoader(numbered(ROWS), batch_size=2, shuffle=True))
        accelerator.register_for_checkpointing(tally)
        scheduler = MultiStepLR(optimizer, [6, 14])
        step = recover(loco, scheduler)
    else:
        model, optimizer, loco = plain("ddp", ELASTIC, model, torch.optim.AdamW)
        loader = DataLoader(rows := numbered(ROWS), batch_size=2, sampler=DistributedSampler(rows))
        scheduler = MultiStepLR(optimizer, [6, 14])
        step = recover(loco, scheduler, tally, folder=folder)
    trace.checkpoint, batches = step, loco.batches(loader)
    for trace.steps in range(step or 0, STEPS):
        trace.weights[trace.steps], trace.rates[trace.steps] = weights(model), scheduler.get_last_lr()[0]
        if trace.steps == stop_at:
            finish_writing()
            return trace
        for batch in list(itertools.islice(batches, accumulation)):
            trace.rows.setdefault(trace.steps, []).extend(batch.pop("row").tolist())
            model(**{name: each.to(device()) for name, each in batch.items()}).loss.backward()
        if driver == "accelerate":
            accelerator.sync_gradients = True
        optimizer.step()
        scheduler.step()
        optimizer.zero_grad()
        tally["steps"] += 1
    loco.remove()
    assert tally["steps"] == STEPS
    trace.final = weights(model)
    return trace


@pytest.mark.parametrize(("driver", "accumulation"), [("accelerate", 1), ("accelerate", 2), ("torch", 1)])
def test_a_restart_of_the_same_nodes_changes_no_bit(tmp_path, driver, accumulation):
    options = {"driver": driver, "accumulation": accumulation}
    unbroken = start(tmp_path / "unbroken", "ab", loop, **options)
    first = start(tmp_path, "ab", loop, stop_at=14, **options)
    second = start(tmp_path, "ab", loop, seed=1, **options)
    assert (first[0].checkpoint, second[0].checkpoint) == (None, 12)
    assert all(torch.equal(each.final, unbroken[0].final) for each in second)


@pytest.mark.parametrize("driver", ["accelerate", "torch"])
def test_a_new_first_node_goes_on_with_the_weights_the_schedule_and_the_epoch(tmp_path, driver):
    first = start(tmp_path, "ab", loop, stop_at=14, driver=driver)
    second = start(tmp_path, "cab", loop, seed=1, driver=driver)
    assert torch.equal(second[0].weights[12], first[0].weights[12])
    assert torch.equal(second[0].final, second[2].final)
    assert second[0].rates[19] == pytest.approx(first[0].rates[0] / 100)
    # The second epoch began at step 9, and its last 24 rows are four steps of three nodes.
    parts = ((first, range(9, 12)), (second, range(12, 16)))
    epoch = [row for traces, steps in parts for step in steps for each in traces for row in each.rows[step]]
    assert sorted(epoch) == list(range(ROWS))


def forgets_to_recover(folder):
    model, optimizer, _ = plain("ddp", ELASTIC)
    train_steps(model, optimizer, range(1))


def hides_its_scheduler(folder):
    _, optimizer, loco = plain("ddp", ELASTIC)
    MultiStepLR(optimizer, [6])
    recover(loco, folder=folder)


def prepares_its_scheduler(folder):
    _, optimizer, loco, accelerator = accelerated("ddp", ELASTIC)
    accelerator.prepare(MultiStepLR(optimizer, [6]))
    recover(loco, folder=folder)


def keeps_a_function(folder):
    model, optimizer, loco = plain("ddp", ELASTIC)
    optimizer.param_groups[0]["hook"] = print
    recover(loco, folder=folder)
    train_steps(model, optimizer, range(1))


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (forgets_to_recover, "needs a call of loco_hf.recover()"),
        (hides_its_scheduler, "recover(plugin, scheduler)"),
        (prepares_its_scheduler, "steps once for each process"),
        (keeps_a_function, "cannot keep group 0 hook"),
    ],
)
def test_a_loop_that_a_restart_would_change_stops_at_its_first_start(tmp_path, program, message):
    assert message in refused(tmp_path, "ab", program)


def iterates_by_itself(folder):
    model, optimizer, loco, accelerator = accelerated("ddp", ELASTIC, project_dir=folder)
    recover(loco)
    for step, _ in enumerate(accelerator.prepare(DataLoader(range(8)))):
        train_steps(model, optimizer, [step])


def test_a_loop_whose_place_in_the_data_is_unknown_is_warned(tmp_path):
    assert start(tmp_path, "ab", iterates_by_itself).output[0].count("does not know this loop's place") == 1


def has_a_large_frozen_weight(folder, is_seeded):
    model = differently_built(0 if is_seeded else dist.get_rank())
    model.table = torch.nn.Parameter(torch.randn(100_000), requires_grad=False)
    recover(plain("ddp", ELASTIC, model)[2], folder=folder)


@pytest.mark.parametrize("is_seeded", [True, False])
def test_frozen_weights_that_a_restart_may_draw_anew_are_warned_of(tmp_path, is_seeded):
    output = start(tmp_path, "ab", has_a_large_frozen_weight, is_seeded=is_seeded).output[0]
    assert ("set one seed" in output) != is_seeded


def draws(folder):
    torch.manual_seed(dist.get_rank())
    model, optimizer, loco = plain("ddp", ELASTIC, differently_built(dist.get_rank()))
    step = recover(loco, folder=folder) or 0
    train_steps(model, optimizer, range(step, step + 5))
    loco.remove()
    return torch.rand(()).item()


def test_nodes_with_seeds_of_their_own_do_not_share_random_numbers_after_a_join(tmp_path):
    start(tmp_path, "ab", draws)
    assert len(set(start(tmp_path, "cab", draws))) == 3
