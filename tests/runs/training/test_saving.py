import json
import shutil
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoModelForCausalLM, TrainerState

from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training import saving
from loco_hf.runs.training.model import byte_tokenizer
from tests.runs import shrunk
from tests.runs.training.test_worker import train
from tests.workers import run_ranks


def test_generation_settings_that_transformers_would_refuse_are_saved_as_published(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_DATASETS_CACHE", str(tmp_path / "cache"))
    options = shrunk.overrides("smollm2/gsm8k", tmp_path)
    (tmp_path / "base" / "generation_config.json").write_text('{"temperature": 0.6, "eos_token_id": 2}')
    run_ranks(train, "smollm2/gsm8k", options, join=False)
    saved = json.loads((tmp_path / "out" / "generation_config.json").read_text())
    assert saved["temperature"] == 0.6 and not saved.get("do_sample")


@pytest.fixture
def model(tmp_path):
    return AutoModelForCausalLM.from_pretrained(
        shrunk.save_model(tmp_path / "base", tie_word_embeddings=True)
    )


@pytest.fixture
def check_can_save(model, tmp_path):
    recipe = load_recipe("quickstart", [f"--output_dir={tmp_path / 'out'}"])
    return lambda fsdp=False: saving.check_can_save(
        recipe, model, byte_tokenizer(), SimpleNamespace(fsdp=fsdp)
    )


def with_free_bytes(monkeypatch, count):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**12, free=count))


def test_the_trial_save_leaves_nothing_and_draws_no_random_number(check_can_save, tmp_path):
    before = torch.get_rng_state()
    check_can_save()
    assert [path.name for path in tmp_path.iterdir()] == ["base"]
    assert torch.equal(before, torch.get_rng_state())


def test_a_config_or_a_tie_that_cannot_be_saved_is_found(check_can_save, model):
    first, second = model.model.layers
    second.mlp.up_proj.weight = first.mlp.up_proj.weight
    with pytest.raises(LoCoError, match=r"could not be saved.*up_proj"):
        check_can_save()
    model.config.max_length = 7
    with pytest.raises(LoCoError, match=r"could not be saved.*max_length"):
        check_can_save()


def test_too_little_disk_or_memory_is_found(check_can_save, model, monkeypatch):
    size = 4 * model.num_parameters()
    with_free_bytes(monkeypatch, size - 1)
    with pytest.raises(LoCoError, match="Make room"):
        check_can_save()
    with_free_bytes(monkeypatch, size)
    for name in ("virtual_memory", "swap_memory"):
        monkeypatch.setattr(saving.psutil, name, lambda: SimpleNamespace(total=100))
    check_can_save()
    with pytest.raises(LoCoError, match="gathers"):
        check_can_save(fsdp=True)


@pytest.mark.parametrize(("limit", "warned"), [(None, True), (2, False)])
def test_checkpoints_that_would_fill_the_disk_are_warned_of(limit, warned, model, monkeypatch):
    with_free_bytes(monkeypatch, 10 * 4 * model.num_parameters())
    said = []
    settings = {"save_strategy": "steps", "save_only_model": False, "optim": "adamw_torch", "output_dir": "."}
    saving.RoomForCheckpoints(model, said.append).on_train_begin(
        SimpleNamespace(save_total_limit=limit, **settings), TrainerState(max_steps=100, save_steps=10), None
    )
    assert ["10 checkpoints" in line for line in said] == [True] * warned
