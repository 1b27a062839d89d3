"""`loco train --model M --data F`."""

import json
import os
import sys
from pathlib import Path

import datasets
import pytest
import yaml
from transformers import AutoConfig, AutoModelForCausalLM

from loco_hf.cli import main
from loco_hf.runs.recipe import automatic
from loco_hf.runs.training import survey
from loco_hf.runs.training.record import read_record
from tests.runs import shrunk
from tests.runs.families import FAMILIES, save_family
from tests.workers import run_ranks

LOCO = Path(sys.executable).with_name("loco")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_DATASETS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    shrunk.save_model(tmp_path / "tiny", max_position_embeddings=256)
    Path("chats.jsonl").write_text(
        "".join(json.dumps({"messages": shrunk.chat(i)}) + "\n" for i in range(20))
    )
    Path("pairs.csv").write_text("prompt,completion\n" + "Why?,So.\n" * 400)
    Path("book.txt").write_text("It was a long night. " * 300)
    return tmp_path


def loco(folder, *arguments):
    os.chdir(folder)
    datasets.config.HF_DATASETS_CACHE = folder / "cache"
    return main(list(arguments))


def test_a_model_and_a_file_are_enough(folder):
    results = run_ranks(loco, folder, "train", "--model", "tiny", "--data", "chats.jsonl", join=False)
    assert results == [0, 0], results.output
    record = read_record(folder / "outputs/tiny-chats")
    assert record.steps == 25 and record.eval_loss < record.initial_eval_loss
    assert "--num_train_epochs 5" in results.output[0] and "25 steps" in results.output[0]
    assert "--num_train_epochs" not in results.output[1]
    AutoModelForCausalLM.from_pretrained(folder / "outputs/tiny-chats")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "text"), [("one.csv", "prompt,completion\nWhy?,So.\n"), ("one.txt", "A line.")]
)
def test_a_single_row_is_enough(name, text, folder):
    Path(name).write_text(text)
    results = run_ranks(loco, folder, "train", "--model", "tiny", "--data", name, join=False)
    assert results == [0, 0], results.output
    assert read_record(folder / "outputs/tiny-one").train_loss < 5.6


@pytest.mark.slow
@pytest.mark.parametrize("lora", [False, True])
def test_a_model_with_a_vision_tower_trains_on_text(lora, folder):
    vision = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = AutoConfig.for_model(
        "gemma3",
        text_config={"vocab_size": 264, **FAMILIES["gemma3_text"]},
        vision_config={"image_size": 28, "patch_size": 14, **vision},
        mm_tokens_per_image=4,
    )
    AutoModelForCausalLM.from_config(config).save_pretrained(save_family(folder / "gemma", "gemma3_text"))
    arguments = ["--model=gemma", "--data=chats.jsonl", "--max_steps=3", "--activation_checkpointing"]
    results = run_ranks(loco, folder, "train", *arguments, f"--lora={lora}", join=False)
    assert results == [0, 0], results.output
    assert main(["export", "outputs/gemma-chats/checkpoint-3", "exported"]) == 0


def loco_on_unequal_machines(folder, *arguments):
    if os.environ["RANK"] == "1":
        survey._ram = lambda: automatic._RUNTIME_BYTES
    return loco(folder, *arguments)


def test_machines_that_pick_differently_do_not_train(folder):
    arguments = ["train", "--model", "tiny", "--data", "chats.jsonl"]
    results = run_ranks(loco_on_unequal_machines, folder, *arguments, join=False, per_node=1)
    assert results == [1, 1] and "picked different values for --" in results.output[0]


@pytest.mark.parametrize(
    ("data", "found", "length", "epochs"),
    [
        ("chats.jsonl", "chats in a plain chat template", 256, 5),
        ("pairs.csv", "prompts and answers as plain text", 256, 3),
        ("book.txt", "plain text, with the loss on every token", 128, 3),
    ],
)
def test_a_dry_run_says_what_it_found_and_prints_a_recipe(data, found, length, epochs, folder, capsys):
    assert main(["train", "--model", "tiny", "--overwrite_output_dir", "--data", data, "--dry-run"]) == 0
    printed = capsys.readouterr()
    assert printed.err.index("The first example") < printed.err.index(found)
    recipe = yaml.safe_load(printed.out)
    assert (recipe["data"]["max_length"], recipe["num_train_epochs"]) == (length, epochs)
    assert recipe["ddp_find_unused_parameters"] is False


def test_ddp_looks_for_unused_parameters_if_the_model_has_some(folder, capsys):
    save_family(folder / "crossing", "gpt2")
    config = json.loads((folder / "crossing/config.json").read_text()) | {"add_cross_attention": True}
    (folder / "crossing/config.json").write_text(json.dumps(config))
    assert main(["train", "--model", "crossing", "--data", "chats.jsonl", "--dry-run"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["ddp_find_unused_parameters"] is True
