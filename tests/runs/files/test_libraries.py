import pytest

from loco_hf.cli import main
from loco_hf.runs.files import libraries
from loco_hf.runs.recipe.schema import top_level_kinds
from tests.workers import ROOT


@pytest.mark.parametrize(
    ("command", "versions", "words"),
    [
        (
            "train quickstart",
            {"transformers": "4.57.6", "accelerate": "1.11.0"},
            ["transformers 5.27.1 or newer (4.57.6 is installed) and accelerate", '"transformers>=5.27.1"'],
        ),
        ("train quickstart --lora true", {"peft": None}, ["needs peft", "none is installed"]),
        ("train llama2-7b/alpaca", {"tensorboard": None}, ["pip install tensorboard"]),
        ("eval org/model --tasks piqa --output out", {"lm_eval": "0.4.9"}, ['"lm_eval[hf,math]>=0.4.13"']),
    ],
)
def test_an_old_or_missing_library_is_named_in_one_line(command, versions, words, monkeypatch, capsys):
    installed = libraries.installed
    monkeypatch.setattr(libraries, "installed", lambda name: versions.get(name, installed(name)))
    top_level_kinds.cache_clear()
    assert main(command.split()) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert all(word in line for word in words), line


@pytest.mark.parametrize("version", ["5.27.1", "5.27.1.dev0", "5.100.0", "6.0rc1", "6"])
def test_newer_releases_pass(version, monkeypatch):
    monkeypatch.setattr(libraries, "installed", lambda _: version)
    assert libraries.require("It", "transformers") is None


@pytest.mark.parametrize("name", ["datasets", "peft"])
def test_the_recipes_extra_asks_for_what_the_commands_check_and_has_no_upper_bound(name):
    project = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    assert f'"{name}>={libraries.OLDEST[name]}",' in project
