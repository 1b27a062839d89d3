"""What a restart gives back under the Trainer, when the nodes are the same, fewer or more."""

import collections
import functools
import sys
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from peft import LoraConfig, get_peft_model
from torch.utils.data import IterableDataset
from transformers import TrainingArguments

from loco_hf import recover
from tests.elastic.programs import (
    ELASTIC,
    INTERVAL,
    ROWS,
    STEPS,
    Stopped,
    build,
    finish_writing,
    numbered,
    snapshots,
    start,
    train,
)
from tests.training import tiny_llama, weights

GROUPS_BY_LENGTH = (
    {"train_sampling_strategy": "group_by_length"}
    if hasattr(TrainingArguments, "train_sampling_strategy")
    else {"group_by_length": True}
)
SETUPS = {
    "ddp": {},
    "ddp, two ranks a node": {"per_node": 2},
    "hsdp": {"per_node": 2, "kind": "hsdp"},
    "accumulation": {"gradient_accumulation_steps": 2},
    "sync_start": {"settings": {**ELASTIC, "sync_start": 13}},
    "group_by_length": {**GROUPS_BY_LENGTH, "data": functools.partial(numbered, 28)},
    "a second epoch": {"data": functools.partial(numbered, 28)},
    "a sampler with a generator": {
        "accelerator_config": {"use_seedable_sampler": False},
        "data": functools.partial(numbered, 28),
    },
}


@pytest.mark.sweep(quick_every=2)
@pytest.mark.parametrize("setup", SETUPS)
def test_neither_snapshots_nor_a_restart_of_the_same_nodes_change_a_bit(tmp_path, setup):
    options = SETUPS[setup]
    plain = {**options, "settings": {**options.get("settings", ELASTIC), "elastic": False}}
    expected = start(tmp_path / "plain", "ab", **plain)
    first = start(tmp_path, "ab", stop_at=10, **options)
    second = start(tmp_path, "ab", **options, seed=1)
    for unbroken, before, after in zip(expected, first, second, strict=True):
        assert before.checkpoint is None and after.first_step == 8
        assert torch.equal(before.weights[10], unbroken.weights[10])
        assert torch.equal(after.final, unbroken.final)
        assert [each.get("loss") for each in after.history] == [each.get("loss") for each in unbroken.history]


def rows_in_order(*starts):
    """The rows that count: those of each start, up to the step from which the next went on."""
    rows = []
    for index, traces in enumerate(starts):
        end = starts[index + 1][0].first_step if index + 1 < len(starts) else traces[0].steps
        rows += [
            row for step in range(traces[0].first_step, end) for each in traces for row in each.rows[step]
        ]
    return rows


@pytest.mark.sweep(quick_every=2)
@pytest.mark.parametrize("setup", ["ddp", "ddp, two ranks a node", "hsdp", "accumulation"])
def test_the_first_node_is_lost_and_a_new_one_joins_as_the_first(tmp_path, setup):
    options = SETUPS[setup]
    per_node = options.get("per_node", 1)
    first = start(tmp_path, "abc", stop_at=6, **options)
    second = start(tmp_path, "cb", stop_at=13, **options, seed=1)
    third = start(tmp_path, "dbc", **options, seed=2)

    assert (second[0].first_step, third[0].first_step) == (4, 12)
    for before, after in ((first, second), (second, third)):
        step = after[0].first_step
        for rank, trace in enumerate(after):
            assert torch.equal(trace.weights[step], before[rank % per_node].weights[step])
    for rank, trace in enumerate(third):
        assert trace.steps == STEPS and torch.equal(trace.final, third[rank % per_node].final)
    rates = first[0].rates | second[0].rates | third[0].rates
    assert list(rates.values()) == pytest.approx([3e-3 * (1 - step / STEPS) for step in range(STEPS)])
    changes = [each for each in third[0].history if "loco/nodes" in each]
    assert changes == [
        {"step": 4, "loco/nodes": 2, "loco/nodes_lost": 1, "loco/nodes_joined": 0},
        {"step": 12, "loco/nodes": 3, "loco/nodes_lost": 0, "loco/nodes_joined": 1},
    ]
    assert second.output[0].count("LoCo: lost the node") == third.output[0].count("has joined") == 1
    assert "fetching the run's state: 100%" in third.output[0] and "fetching" not in third.output[per_node]
    assert len(snapshots(tmp_path, "b")) == 2 * per_node


class Stream(IterableDataset):
    def __iter__(self):
        return iter(numbered(600))


@pytest.mark.parametrize("data", [functools.partial(numbered, 600), Stream], ids=["rows", "stream"])
def test_a_change_of_nodes_drops_no_row_and_repeats_less_than_a_step(tmp_path, data):
    options = {
        "data": data,
        "per_device_train_batch_size": 3,
        "accelerator_config": {"dispatch_batches": False},
    }
    order = rows_in_order(start(tmp_path / "unbroken", "abc", **options))
    starts = [
        start(tmp_path, nodes, stop_at=stop, **options)
        for nodes, stop in (("abc", 14), ("ab", 18), ("abd", None))
    ]
    rows = rows_in_order(*starts)
    # 108 rows are 18 steps of two nodes, but 132 are no whole number of steps of three.
    assert rows == order[:132] + order[126:162]


def test_a_run_of_epochs_keeps_its_number_of_steps_and_goes_through_each_epoch_once(tmp_path):
    options = {"max_steps": -1, "num_train_epochs": 1}
    first = start(tmp_path, "ab", stop_at=13, **options)
    second = start(tmp_path, "abc", **options)
    rows = rows_in_order(first, second)
    assert second[0].steps == ROWS // 4 and second[0].history[-1]["epoch"] == 1.25
    assert sorted(rows[:ROWS]) == list(range(ROWS))
    assert set(collections.Counter(rows[ROWS:]).values()) == {1} and rows[ROWS:] != rows[: len(rows) - ROWS]


def optimizer_state(folder):
    trainer = build(folder)
    checkpoint, seen = recover(trainer), []

    def step(*_, **__):
        seen.extend(each["exp_avg"].flatten() for each in trainer.optimizer.state.values())
        raise KeyboardInterrupt

    trainer.training_step = step
    with pytest.raises(KeyboardInterrupt):
        trainer.train(resume_from_checkpoint=checkpoint)
    return torch.cat(seen)


def test_each_survivor_keeps_its_own_optimizer_state_and_a_new_node_takes_a_copy(tmp_path):
    start(tmp_path, "ab", stop_at=5)
    a, b = start(tmp_path, "ab", optimizer_state)
    new, moved_b, moved_a = start(tmp_path, "cba", optimizer_state)
    assert not torch.equal(a, b)
    assert torch.equal(moved_a, a) and torch.equal(moved_b, b) and torch.equal(new, b)


def test_a_node_that_comes_back_with_old_state_holds_nobody_back(tmp_path):
    start(tmp_path, "abc", stop_at=6)
    before = start(tmp_path, "ab", stop_at=10)
    after = start(tmp_path, "cab", stop_at=9)
    assert all(torch.equal(each.weights[8], before[0].weights[8]) for each in after)
    assert [path.name[:13] for path in snapshots(tmp_path, "c")] == ["step-00000008"]


def on_one_disk(folder, **options):
    return train(folder.parent / "shared", **options)


def test_nodes_that_share_a_disk_keep_apart(tmp_path):
    first = start(tmp_path, "abc", on_one_disk, stop_at=6)
    second = start(tmp_path, "ab", on_one_disk, seed=1)
    assert len({path.parent for path in snapshots(tmp_path, "shared")}) == 3
    assert torch.equal(second[1].weights[4], first[0].weights[4]) and "fetching" not in second.output[1]


def with_a_random_frozen_layer(seed):
    """LoRA on a model whose large frozen layer has a last row that is drawn anew on each node and at each start."""
    model = tiny_llama(intermediate_size=1500)
    with torch.no_grad():
        generator = torch.Generator().manual_seed(100 * seed + dist.get_rank())
        model.model.layers[0].mlp.up_proj.weight[-1].normal_(std=0.02, generator=generator)
    return get_peft_model(model, LoraConfig(r=4, target_modules=["q_proj"]))


def test_frozen_weights_that_the_script_draws_at_random_are_kept_and_others_are_not(tmp_path):
    first = start(tmp_path, "ab", stop_at=6, model=with_a_random_frozen_layer)
    second = start(tmp_path, "cb", stop_at=5, model=with_a_random_frozen_layer, seed=1)
    assert torch.equal(second[0].weights[4], first[1].weights[4])
    assert snapshots(tmp_path, "c")[0].stat().st_size < 0.4 * first[0].weights[4].nbytes


def without_pickles(folder):
    unpickled = []
    sys.addaudithook(lambda event, arguments: event == "pickle.find_class" and unpickled.append(arguments))
    refuse = mock.Mock(side_effect=AssertionError("something was unpickled"))
    with (
        mock.patch.object(torch, "load", refuse),
        mock.patch.object(dist.distributed_c10d, "_unpickler", refuse),
    ):
        return train(folder).steps, unpickled


def test_nothing_is_unpickled(tmp_path):
    start(tmp_path, "ab", stop_at=6)
    assert start(tmp_path, "cb", without_pickles) == [(STEPS, [])] * 2


def from_a_checkpoint(folder, checkpoint):
    trainer = build(folder)
    trainer.trace.stop_at = 7
    with pytest.raises(Stopped):
        trainer.train(resume_from_checkpoint=recover(trainer) or checkpoint)
    finish_writing()


def test_a_run_can_begin_in_the_middle_of_a_round_of_an_ordinary_checkpoint(tmp_path):
    options = {"settings": {"local_steps": INTERVAL}, "save_strategy": "steps", "save_steps": 6}
    expected = start(tmp_path, "ab", on_one_disk, **options)
    start(tmp_path, "ab", from_a_checkpoint, checkpoint=str(tmp_path / "shared" / "checkpoint-6"))
    after = start(tmp_path, "ab", seed=1)
    assert after[0].first_step == 6 and torch.equal(after[0].final, expected[0].final)


KEEPS_THE_BEST = {
    "save_strategy": "steps",
    "save_steps": 3,
    "eval_strategy": "steps",
    "eval_steps": 3,
    "load_best_model_at_end": True,
    "metric_for_best_model": "loss",
    "greater_is_better": True,
}


@pytest.mark.parametrize("nodes", ["ab", "cb"])
def test_the_best_checkpoint_is_loaded_if_its_node_is_still_the_first(tmp_path, nodes):
    """The first checkpoint has the greatest loss."""
    start(tmp_path, "ab", stop_at=9, **KEEPS_THE_BEST)
    after = start(tmp_path, nodes, **KEEPS_THE_BEST)
    best = tmp_path / nodes[0] / ("checkpoint-3" if nodes == "ab" else "checkpoint-9")
    expected = weights(type(tiny_llama()).from_pretrained(best))
    assert all(torch.equal(each.final, expected) for each in after)
    assert ("the best checkpoint so far" in after.output[0]) == (nodes == "cb")
