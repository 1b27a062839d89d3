"""Checkpoints: exact resume, and going on without our state when it cannot be used."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from transformers import LlamaForCausalLM, TrainerCallback

from loco_hf import LoCoError
from loco_hf.state import storage
from tests.older import RESTORES_SHARDED_OPTIMIZER
from tests.training import (
    MAIN_WRAPPERS,
    accelerated,
    accelerated_steps,
    layout_for,
    logged,
    make_trainer,
    plain,
    train_steps,
    weights,
)
from tests.workers import run_ranks

SAVING = {
    "save_strategy": "steps",
    "save_steps": 3,
    "max_steps": 8,
    "optim": "adamw_torch",
    "learning_rate": 1e-3,
}
RESETTING = {"reset_interval": 5}
TWO_NODES = {"world": 4, "per_node": 2}
SHARDED = {"fsdp_config": {"state_dict_type": "SHARDED_STATE_DICT"}}
if not RESTORES_SHARDED_OPTIMIZER:
    SHARDED["optim"] = "sgd"


def on_first_rank(action):
    dist.barrier()
    if dist.get_rank() == 0:
        action()
    dist.barrier()


def train_and_resume(kind, settings, folder, changes):
    results = []
    for resume in (None, folder / "moved"):
        trainer = make_trainer(kind, settings, folder / "run", **{**SAVING, **changes})
        trainer.train(resume and str(resume))
        results.append((weights(trainer.model), trainer.state.log_history[-1]))
        if resume is None:
            on_first_rank(lambda: shutil.move(folder / "run/checkpoint-3", folder / "moved"))
    return results


@pytest.mark.sweep(quick_every=3)
@pytest.mark.parametrize(
    ("kind", "settings", "changes", "layout"),
    [
        *((kind, {}, {}, {}) for kind in ("fsdp2", "fsdp1", "ddp", "fsdp1-flat")),
        pytest.param("hsdp", {}, {}, TWO_NODES, marks=pytest.mark.slow),
        pytest.param("fsdp2", {}, SHARDED, TWO_NODES, marks=pytest.mark.slow),
        ("fsdp2", {"weight_bits": 8}, {}, {}),
        ("fsdp2", {"weight_bits": 4}, {"bf16": True}, {}),
        pytest.param(
            "fsdp2",
            {"weight_bits": 4},
            {"eval_strategy": "steps", "eval_steps": 3, **SHARDED},
            TWO_NODES,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_trainer_resumes_bit_for_bit_across_a_reset_from_a_moved_folder(
    kind, settings, changes, layout, tmp_path
):
    ranks = run_ranks(train_and_resume, kind, {**RESETTING, **settings}, tmp_path, changes, **layout)
    for (whole, whole_stats), (resumed, stats) in ranks:
        assert torch.equal(resumed, whole)
        assert stats["loco/resets"] == 1
        assert stats["loco/error_norm"] == whole_stats["loco/error_norm"] > 0
    assert "zero error" not in ranks.output[0]


def save_and_load_state(kind, folder):
    model, optimizer, _, accelerator = accelerated(kind, RESETTING)
    accelerated_steps(model, optimizer, accelerator, range(3))
    accelerator.save_state(str(folder))
    accelerated_steps(model, optimizer, accelerator, range(3, 8))
    whole = weights(model)
    dist.barrier()
    model, optimizer, loco, accelerator = accelerated(kind, RESETTING)
    accelerator.load_state(str(folder))
    accelerated_steps(model, optimizer, accelerator, range(3, 8))
    return whole, weights(model), loco.state_dict()["steps"]


@pytest.mark.sweep(quick_every=2)
@pytest.mark.parametrize("kind", MAIN_WRAPPERS)
def test_accelerate_resumes_bit_for_bit(kind, tmp_path):
    for whole, resumed, steps in run_ranks(save_and_load_state, kind, tmp_path, **layout_for(kind)):
        assert torch.equal(resumed, whole)
        assert steps == 8


def rewind_with_state_dict(settings):
    model, optimizer, loco = plain("fsdp2", settings)
    train_steps(model, optimizer, range(1))
    saved_model, saved = (
        {name: value.clone() for name, value in model.state_dict().items()},
        loco.state_dict(),
    )
    runs = []
    for restore in (None, loco.load_state_dict, lambda _: loco.reset()):
        if restore:
            model.load_state_dict(saved_model)
            restore(saved)
        train_steps(model, optimizer, range(1, 4))
        runs.append(weights(model))
    return runs


@pytest.mark.parametrize("settings", [{}, {"weight_bits": 4}, {"error_bits": 32}, {"bits": 1}])
def test_state_dict_is_a_snapshot_and_the_state_matters(settings):
    for first, restored, without_state in run_ranks(rewind_with_state_dict, settings):
        assert torch.equal(restored, first)
        assert not torch.equal(without_state, first)


class ChecksFilesAreThere(TrainerCallback):
    def on_save(self, args, state, control, **kwargs):
        folder = f"{args.output_dir}/checkpoint-{state.global_step}"
        marker = Path(folder, "trainer_state.json")
        if args.should_save:
            node = [storage.path_in(folder, dist.get_rank() + each) for each in range(2)]
            assert all(path.stat().st_mtime_ns <= marker.stat().st_mtime_ns for path in node)


def on_separate_disks(folder):
    disk = folder / f"node-{dist.get_rank() // 2}"
    changes = {**SAVING, "save_on_each_node": True, "save_total_limit": 2, "save_steps": 2, "max_steps": 7}
    results = []
    for resume in (None, str(disk / "checkpoint-6")):
        trainer = make_trainer("ddp", RESETTING, disk, callbacks=[ChecksFilesAreThere()], **changes)
        trainer.train(resume)
        results.append(weights(trainer.model))
        # Transformers writes the weights on the first node alone, even with `save_on_each_node`.
        on_first_rank(
            lambda: shutil.copy(disk / "checkpoint-6/model.safetensors", folder / "node-1/checkpoint-6")
        )
    return results


def test_rotation_on_nodes_without_a_shared_disk(tmp_path):
    assert all(torch.equal(*results) for results in run_ranks(on_separate_disks, tmp_path, **TWO_NODES))
    for node, ranks in ((0, (0, 1)), (1, (2, 3))):
        disk = tmp_path / f"node-{node}"
        expected = {storage.path_in(disk / f"checkpoint-{step}", rank) for step in (6, 7) for rank in ranks}
        assert set(disk.glob("*/loco/*")) == expected


def rewrite_header(path, **changes):
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    header = json.dumps({**json.loads(metadata["loco"]), **changes})
    save_file(
        {name: value.clone() for name, value in load_file(path).items()}, path, {**metadata, "loco": header}
    )


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-100] ^= 4
    path.write_bytes(data)


DAMAGE = {
    "is missing": lambda path: path.unlink(),
    "made without LoCo": lambda path: shutil.rmtree(path.parent),
    "truncated or corrupt": lambda path: path.write_bytes(path.read_bytes()[:-50]),
    "is truncated": lambda path: path.write_bytes(b""),
    "checksum does not match": flip_a_bit,
    "its checksum": lambda path: rewrite_header(path, steps=99),
    "with rank 0, and this run has 1": lambda path: shutil.copy(
        path.with_name("rank-00000.safetensors"), path
    ),
    "from different steps": lambda path: shutil.copy(path.parents[2] / "older/loco" / path.name, path),
}


def load_damaged(folder, cause):
    model, optimizer, loco = plain("fsdp2", {})
    for name in ("older", "newer"):
        train_steps(model, optimizer, range(1))
        loco.save(folder / name)
    on_first_rank(lambda: DAMAGE[cause](storage.path_in(folder / "newer", 1)))
    loco.load(folder / "newer")
    norm = loco.stats()["loco/error_norm"]
    return norm, train_steps(model, optimizer, range(1))


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_on_one_rank_means_zero_error_on_all_and_one_warning(cause, tmp_path):
    ranks = run_ranks(load_damaged, tmp_path, cause)
    assert all(norm == 0 and losses[0] < 4.3 for norm, losses in ranks)
    (warning,) = [line for line in "".join(ranks.output).splitlines() if "zero error" in line]
    assert cause in warning


def error_under_other_settings(saved_with, loaded_with):
    model, optimizer, loco = plain("ddp", saved_with)
    train_steps(model, optimizer, range(2))
    state, norm = loco.state_dict(), loco.stats()["loco/error_norm"]
    model, optimizer, loco = plain("ddp", loaded_with)
    loco.load_state_dict(state)
    kept = loco.stats()["loco/error_norm"] / norm
    train_steps(model, optimizer, range(2))
    return kept


def under_each_change():
    plain_blocks = {"column_scales": False}
    changes = [{"beta": 1, "reset_interval": 7, "clip_value": 9.0}, {"bits": 2}, plain_blocks, {"bits": 8}]
    pairs = [
        *(({}, each) for each in changes),
        (plain_blocks, {}),
        ({}, {"beta": 0}),
        ({}, {"error_bits": 4}),
    ]
    return [error_under_other_settings(*pair) for pair in pairs]


def test_only_a_setting_that_defines_the_stored_bytes_costs_the_error():
    ranks = run_ranks(under_each_change)
    # An error with column scales is rounded once more for a run that has none.
    again = pytest.approx(1, rel=1e-3)
    assert ranks == [[1, 1, again, again, 1, 0, 0]] * 2
    assert "beta 0.5, and this run has 0" in ranks.output[0] and ranks.output[0].count("zero error") == 2


def load_newer(folder):
    _, _, loco = plain("ddp", {})
    loco.save(folder)
    on_first_rank(lambda: rewrite_header(storage.path_in(folder, 1), version=3))
    with pytest.raises(LoCoError, match=r"format version 3, and this loco-hf reads up to 2\. Upgrade"):
        loco.load(folder)


def test_a_newer_format_is_an_error_on_all_ranks(tmp_path):
    run_ranks(load_newer, tmp_path)


def train(settings, folder, resume=None, **changes):
    trainer = make_trainer(
        "fsdp2", settings, folder, **{**SAVING, "max_steps": 6 if resume else 3, **changes}
    )
    if settings is None and resume:
        for name in [name for name in sys.modules if name.startswith("loco_hf")]:
            sys.modules[name] = None
    trainer.train(resume and str(resume))
    if resume:
        trainer.save_model(folder / "final")
    return logged(trainer), trainer.state.log_history[-1]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    run_ranks(train, RESETTING, folder)
    return folder / "checkpoint-3"


@pytest.mark.parametrize(
    ("settings", "world", "cause"),
    [
        ({}, 3, "world size 2, and this run has 3"),
        ({"block_size": 32}, 2, "block_size 64, and this run has 32"),
    ],
)
def test_trainer_goes_on_under_other_conditions(saved, settings, world, cause, tmp_path):
    ranks = run_ranks(train, {**RESETTING, **settings}, tmp_path, saved, world=world)
    assert "".join(ranks.output).count(cause) == 1
    assert all(len(losses) == 6 and stats["loco/resets"] == 1 for losses, stats in ranks)


@pytest.mark.parametrize("settings", [None, {"save_state": False}])
def test_a_checkpoint_without_our_state_resumes(settings, tmp_path):
    run_ranks(train, settings, tmp_path)
    assert not (tmp_path / "checkpoint-3/loco").exists()
    assert "made without LoCo" in run_ranks(train, {}, tmp_path, tmp_path / "checkpoint-3").output[0]


def test_our_checkpoint_resumes_without_us_and_the_model_loads_plainly(saved, tmp_path):
    assert all(len(losses) == 6 for losses, _ in run_ranks(train, None, tmp_path, saved))
    _, report = LlamaForCausalLM.from_pretrained(tmp_path / "final", output_loading_info=True)
    assert not any(report.values())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path, errors = storage.path_in(tmp_path, 0), {"a": torch.ones(2, 66, dtype=torch.uint8)}
    storage.write(path, {"version": 1, "steps": 1, "errors": errors})

    def disk_full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(storage.os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        storage.write(path, {"version": 1, "steps": 2, "errors": errors})
    assert storage.read(path)["steps"] == 1
    assert list(path.parent.iterdir()) == [path]
