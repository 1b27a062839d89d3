"""The tables of the data guide show what really happens."""

import json
import re
from pathlib import Path

import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.recipe.schema import DataSpec
from tests.runs.data.test_chat import BARE

GUIDE = (Path(__file__).parents[3] / "docs/guides/data.md").read_text(encoding="utf-8")
ROWS = [
    [re.findall("`(.+?)`", cell) for cell in line.split("|")[1:-1]]
    for line in GUIDE.splitlines()
    if line.startswith("| `")
]


@pytest.mark.parametrize(("line", "shown"), [row for row in ROWS if len(row) == 2])
def test_a_line_is_seen_as_shown(line, shown, load, seen, tokenizer):
    tokenizer.chat_template = BARE
    rows = [json.loads(line[0])]
    if shown:
        assert seen(load(rows)) == shown[0].replace("[[", "[").replace("]]", "]")
    else:
        with pytest.raises(LoCoError, match="no rows to train on"):
            load(rows)


@pytest.mark.parametrize(("files", "trained", "held_out", "skipped"), [row for row in ROWS if len(row) == 4])
def test_a_folder_is_split_as_shown(files, trained, held_out, skipped, tmp_path):
    for name in files:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    source, eval_source = find_sources(DataSpec(str(tmp_path)))
    assert source.name == ", ".join(trained)
    assert (eval_source.name if eval_source else "") == ", ".join(held_out)
    assert [note.rpartition(": ")[2] for note in source.notes] == skipped
