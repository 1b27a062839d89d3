"""The settings that a run without a recipe gets."""

import itertools
from dataclasses import replace

import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.automatic import DataFacts, MachineFacts, ModelFacts, pick_settings
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training.output import start_output

SMALL = ModelFacts(135_000_000, 30, 576, 49_152, 8192, published_in_bf16=True)
GPT2 = ModelFacts(124_000_000, 12, 768, 50_257, 1024)
EIGHT_B = ModelFacts(8_000_000_000, 32, 4096, 128_256, 131_072, published_in_bf16=True)
SEVENTY_B = ModelFacts(70_000_000_000, 80, 8192, 128_256, 131_072, published_in_bf16=True)
LAPTOP = MachineFacts("CPU", 2, 1, 16e9, has_bf16=False)
T4 = MachineFacts("GPU", 1, 1, 16e9, has_bf16=False)
ONE_GPU = MachineFacts("GPU", 1, 1, 24e9, has_bf16=True)
NODE = MachineFacts("GPU", 8, 1, 80e9, has_bf16=True)
CHATS = DataFacts(is_text=False, sequences=900, longest=600)
COMMAND = ["--model", "org/Model-1.5B", "--data", "folder/my chats.jsonl.gz"]


def picks(machine, model, data, *options, environ=None, **flags):
    bare = load_recipe(None, [*COMMAND, *options], environ=environ or {}, **flags)
    assert bare.needs_picks
    return pick_settings(bare, machine, model, data)


def picked(machine, model, data, *options, environ=None, **flags):
    chosen = [
        word
        for pick in picks(machine, model, data, *options, environ=environ, **flags)
        for word in pick.options
    ]
    return load_recipe(None, [*COMMAND, *options], picked=chosen, environ=environ or {}, **flags)


@pytest.mark.parametrize(
    ("machine", "model", "lora", "fsdp", "rate"),
    [
        (LAPTOP, SMALL, False, False, 1e-4),
        (NODE, SMALL, False, False, 1e-4),
        (NODE, EIGHT_B, False, True, 2e-5),
        (ONE_GPU, EIGHT_B, True, False, 2e-4),
        (NODE, SEVENTY_B, True, True, 2e-4),
        (replace(NODE, processes=32, machines=4), SEVENTY_B, False, True, 8e-6),
    ],
)
def test_the_layout_and_the_rate_follow_the_model_and_the_memory(machine, model, lora, fsdp, rate):
    recipe = picked(machine, model, CHATS)
    assert (bool(recipe.lora), recipe.training["fsdp"], recipe.training["learning_rate"]) == (
        lora,
        fsdp,
        rate,
    )
    assert not any("WARNING" in pick.reason for pick in picks(machine, model, CHATS))


def test_a_model_that_cannot_fit_is_named_as_such():
    assert any("may not fit" in pick.reason for pick in picks(ONE_GPU, SEVENTY_B, CHATS))


@pytest.mark.parametrize(
    ("machine", "model", "precision"),
    [(LAPTOP, SMALL, set()), (NODE, GPT2, {"bf16"}), (T4, GPT2, {"fp16"}), (T4, SMALL, set())],
)
def test_the_precision_follows_the_device(machine, model, precision):
    training = picked(machine, model, CHATS).training
    assert {name for name in ("bf16", "fp16") if training.get(name)} == precision


def test_the_length_follows_the_context_the_kind_of_data_and_the_memory():
    def length(machine, model, data):
        return picked(machine, model, data).data.max_length

    assert (length(NODE, SMALL, CHATS), length(NODE, GPT2, CHATS)) == (4096, 1024)
    assert length(NODE, SMALL, DataFacts(True, 5000, 1024)) == 1024
    assert length(NODE, SMALL, DataFacts(True, 30, 1024)) == 256
    assert length(ONE_GPU, EIGHT_B, replace(CHATS, longest=4096)) < 4096


@pytest.mark.parametrize(
    ("rows", "batch", "epochs"), [(1, 4, 5), (900, 16, 3), (30_000, 128, 2), (10**6, 128, 1)]
)
def test_more_rows_get_larger_batches_and_fewer_epochs(rows, batch, epochs):
    recipe = picked(ONE_GPU, SMALL, replace(CHATS, sequences=rows))
    assert (recipe.global_batch_size, recipe.training["num_train_epochs"]) == (batch, epochs)


@pytest.mark.parametrize(
    "given",
    [
        {"learning_rate": 0.5, "num_train_epochs": 7, "fp16": True},
        {"max_steps": 9, "gradient_accumulation_steps": 3},
        {"per_device_train_batch_size": 3, "save_steps": 7},
        {"fsdp": False, "activation_checkpointing": False, "bf16": False},
    ],
    ids=str,
)
def test_what_the_user_gives_is_kept_and_not_shown_as_picked(given):
    options = [f"--{key}={value}" for key, value in given.items()]
    for processes, rows in itertools.product((1, 3, 8), (1, 900)):
        facts = (replace(NODE, processes=processes), EIGHT_B, replace(CHATS, sequences=rows))
        assert given.items() <= picked(*facts, *options).training_for(processes).items()
        assert not any(given.keys() & pick.settings.keys() for pick in picks(*facts, *options))


def test_the_picks_allow_for_the_users_lora_and_the_launchers_config():
    recipe = picked(NODE, EIGHT_B, CHATS, "--lora.r=4")
    assert (recipe.lora.r, recipe.training["learning_rate"], recipe.training["fsdp"]) == (4, 2e-4, False)
    assert picked(ONE_GPU, EIGHT_B, CHATS, "--lora=false").lora is None
    environ = {"ACCELERATE_USE_FSDP": "true", "FSDP_VERSION": "2", "ACCELERATE_MIXED_PRECISION": "fp16"}
    training = picked(NODE, SMALL, CHATS, environ=environ).training
    assert training["fsdp"] and training["fp16"] and not training.get("bf16")
    assert not picked(NODE, EIGHT_B, CHATS, "--loco.local_steps=8").training["fsdp"]


def test_a_run_and_its_baseline_get_the_same_settings():
    run, baseline, stock = (
        picked(NODE, EIGHT_B, CHATS, **flags) for flags in ({}, {"baseline": True}, {"stock": True})
    )
    assert run.picked == baseline.picked == stock.picked
    assert baseline.output_dir.as_posix() == "outputs/Model-1.5B-my-chats-baseline"


def test_a_resumed_run_keeps_the_settings_that_it_began_with(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_recipe(None, [*COMMAND, "--resume_from_checkpoint"]).needs_picks
    first = picked(NODE, EIGHT_B, CHATS, "--trust_remote_code")
    start_output(first, first.resolved(8))
    for resume in ("true", str(first.output_dir / "checkpoint-5")):
        again = load_recipe(None, [*COMMAND, "--resume_from_checkpoint", resume])
        assert not again.needs_picks and again.resolved(8) == first.resolved(8)
        assert again.global_batch_size == first.global_batch_size and not again.model.trust_remote_code


@pytest.mark.parametrize("options", [[], COMMAND[:2], COMMAND[2:]])
def test_without_a_recipe_both_the_model_and_the_data_are_needed(options):
    with pytest.raises(LoCoError, match="Give a model and data"):
        load_recipe(None, options)
