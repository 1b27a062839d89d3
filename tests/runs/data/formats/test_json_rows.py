import json
import tracemalloc

import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.data.rows import read_rows
from loco_hf.runs.files import text

ROWS = [{"text": 'é😀 "q" \\', "list": [True, None, {"a": "]"}]}, {"text": "b" * 40, "x": False}] * 2


@pytest.mark.parametrize("size", [1, 2, 3, 7, 50])
def test_rows_and_their_lines_do_not_depend_on_where_a_chunk_ends(size, tmp_path, monkeypatch):
    (tmp_path / "a.json").write_text(json.dumps(ROWS, indent=1) + "\n\ufeff" + json.dumps(ROWS), "utf-8")
    whole = list(read_rows(tmp_path / "a.json"))
    monkeypatch.setattr(text, "CHUNK", size)
    assert list(read_rows(tmp_path / "a.json")) == whole
    assert [row.values for row in whole] == ROWS * 2
    assert whole[1].origin.endswith("line 12") and whole[-1].origin.endswith("line 31, row 8")


def test_an_array_is_never_in_memory_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK", 4096)
    size = (tmp_path / "a.json").write_text(json.dumps([{"text": "a" * 1000}] * 2000))
    tracemalloc.start()
    try:
        assert sum(1 for _ in read_rows(tmp_path / "a.json")) == 2000
        assert tracemalloc.get_traced_memory()[1] < size / 10
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.jsonl", "a.txt"])
def test_an_endless_row_is_refused(name, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK", 10)
    monkeypatch.setattr(text, "MAX_ROW", 100)
    (tmp_path / name).write_text(json.dumps({"text": "a" * 1000}))
    with pytest.raises(LoCoError, match="100 characters"):
        list(read_rows(tmp_path / name))
