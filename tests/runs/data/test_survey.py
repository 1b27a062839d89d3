import json

import pytest

from loco_hf.runs.data import survey
from loco_hf.runs.recipe.schema import DataSpec

CHAT = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Hello"}]


@pytest.mark.parametrize(
    ("row", "kind", "length"),
    [
        ({"text": "abc"}, "text", 3),
        ({"query": "a", "response": "bc"}, "completion", 4),
        ({"messages": CHAT}, "chat", 20),
    ],
)
def test_the_kind_and_the_size_are_told_from_the_first_rows(row, kind, length, tmp_path, monkeypatch):
    (tmp_path / "rows.jsonl").write_text((json.dumps(row) + "\n") * 3)
    spec = DataSpec(str(tmp_path / "rows.jsonl"))
    assert survey.survey(spec) == survey.Survey(kind, (length,) * 3, complete=True)
    monkeypatch.setattr(survey, "_MOST_ROWS", 2)
    assert survey.survey(spec) == survey.Survey(kind, (length,) * 2, complete=False)
