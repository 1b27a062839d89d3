"""Files of release 0.1.0, which must keep opening whole. They are never written again.

It trained `recipe.yaml` into `run/` with `loco train`, and its baseline into `launched/` with `accelerate launch`.
"""

import dataclasses
import json
from pathlib import Path

import pytest
import yaml

from loco_hf.cli import main
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training.output import changed_settings
from loco_hf.runs.training.record import dotted, read_record

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["run", "launched"])
def test_a_record_opens_whole(name):
    stored = json.loads((HERE / name / "run.json").read_text())
    assert stored.pop("format_version") == 1
    assert stored.items() <= dataclasses.asdict(read_record(HERE / name)).items()


@pytest.mark.parametrize("name", ["recipe.yaml", "run/resolved_recipe.yaml"])
def test_a_recipe_resolves_as_it_did_and_resumes_without_a_warning(name):
    then = yaml.safe_load((HERE / "run" / "resolved_recipe.yaml").read_text())
    resume = ["--resume_from_checkpoint", str(HERE / "run" / "checkpoint-1")]
    now = load_recipe(str(HERE / name), resume, environ={}).resolved(2)
    assert dotted(then).items() <= dotted(now).items()
    assert changed_settings(HERE / "run", now) == []


def test_the_two_launches_are_reported_as_one_recipe(tmp_path, capsys):
    assert main(["report", str(HERE / "launched"), str(HERE / "run"), "--output", str(tmp_path)]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "held-out loss 4.8812 4.9324" in printed and "Caution" not in printed
