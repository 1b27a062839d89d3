import shutil
from pathlib import Path

import pytest

from loco_hf.runs.data.resuming import changed_data_warning, write_digest
from loco_hf.runs.recipe.resolve import load_recipe
from tests.runs.data.test_chat import BARE, assistant, user

RELEASED = Path(__file__).parents[2] / "released"
CHAT = {"messages": [user(), assistant(), user(), assistant()]}


def test_a_change_of_the_tokens_or_the_labels_is_noticed(load, tokenizer, tmp_path):
    write_digest(tmp_path, load([CHAT]).tally)
    assert changed_data_warning(tmp_path, load([CHAT | {"id": 1}]).tally) is None
    masked = {"messages": [user(), assistant(weight=0), user(), assistant()]}
    assert "had other tokens" in changed_data_warning(tmp_path, load([masked]).tally)
    tokenizer.chat_template = BARE
    assert "had other tokens" in changed_data_warning(tmp_path, load([CHAT]).tally)


@pytest.mark.parametrize(
    ("rows", "warned"),
    [
        ([{"text": "a"}], False),
        ([{"question": "a", "answer": "b"}], False),
        ([{"instruction": "a", "input": "b", "output": "c"}], False),
        ([{"system": "a", "prompt": "b", "completion": "c"}], True),
        ([{"prompt": "a", "completion": "b"}, {"prompt": "a", "completion": "c", "label": False}], True),
        ([CHAT], True),
    ],
)
def test_a_run_of_a_release_is_warned_only_if_the_rules_for_its_data_changed(rows, warned, load):
    assert bool(changed_data_warning(RELEASED / "run", load(rows).tally)) == warned


def test_a_run_of_a_release_keeps_its_pairs_out_of_the_chat_template(tmp_path):
    shutil.copy(RELEASED / "run" / "resolved_recipe.yaml", tmp_path)

    def prompt_template(recipe, *options):
        arguments = ["--output_dir", str(tmp_path), *options]
        return load_recipe(str(RELEASED / recipe), arguments, environ={}).data.prompt_template

    assert prompt_template("recipe.yaml") == "{prompt}"
    assert prompt_template("recipe.yaml", "--data", "pairs.csv") is None
    assert (
        prompt_template("recipe.yaml", "--data", "pairs.csv", "--resume_from_checkpoint", "true")
        == "{prompt}"
    )
    assert prompt_template("run/resolved_recipe.yaml") == "{prompt}"
