"""The pages on `loco train` against the command."""

import dataclasses
import json
import re

import pytest
from transformers import TrainingArguments

from loco_hf.cli import main
from loco_hf.runs.files.shipped import recipe_names
from loco_hf.runs.recipe.layers import SHORTHANDS
from loco_hf.runs.recipe.schema import SECTIONS, top_level_kinds
from loco_hf.runs.training import survey
from loco_hf.runs.training.record import RunRecord
from tests.docs import pages
from tests.docs.examples import is_in
from tests.hub import require_model
from tests.runs import shrunk
from tests.runs.training.test_worker import own_cache  # noqa: F401
from tests.workers import ROOT


def first_cells(page):
    rows = re.findall(r"(?m)^\| (.*?) \|", (ROOT / "docs" / page).read_text(encoding="utf-8"))
    return set(re.findall(r"`(.*?)`", " ".join(rows)))


def test_the_reference_has_every_flag_and_key():
    keys = {*top_level_kinds(), *SECTIONS} - {field.name for field in dataclasses.fields(TrainingArguments)}
    recorded = {field.name for field in dataclasses.fields(RunRecord)}
    flags = {f"--{name}" for name in (*SHORTHANDS, "baseline", "stock", "dry-run")}
    assert keys | recorded | flags <= first_cells("reference/recipes.md")


def test_the_guide_has_every_shipped_recipe():
    assert {re.sub(r"loco\d", "loco1", name) for name in recipe_names()} <= first_cells("guides/recipes.md")


@pytest.mark.slow
def test_the_guide_shows_the_settings_that_are_picked(tmp_path, monkeypatch, capsys):
    require_model("HuggingFaceTB/SmolLM2-135M-Instruct", weights=False)
    [example] = next(iter(pages.blocks(ROOT / "docs/guides/training.md").values()))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(survey, "_ram", lambda: 26e9)
    (tmp_path / "chats.jsonl").write_text(
        "".join(json.dumps({"messages": shrunk.chat(i)}) + "\n" for i in range(30))
    )
    assert main([*example.text.split()[1:], "--dry-run"]) == 0
    assert is_in(example.shown, capsys.readouterr().err)
