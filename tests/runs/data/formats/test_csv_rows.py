import pytest

from loco_hf.runs.data.rows import read_rows
from loco_hf.runs.data.tally import Tally

CASES = {
    "swallow.tsv": (
        'a\tb\nWho?\t"The door\nLong?\t12"\n',
        [["Who?", '"The door'], ["Long?", '12"']],
        "as text",
    ),
    "opening.tsv": ('a\tb\n"Keep out" means?\tStop.\n', [['"Keep out" means?', "Stop."]], "as text"),
    "excel.tsv": ('a\tb\n"Say ""hi"""\t"x, y"\n', [['Say "hi"', "x, y"]], None),
    "swallow.csv": ('a,b\nWho?,"The door\nLong?,12"\n', [["Who?", "The door\nLong?,12"]], "look like rows"),
    "spaced.csv": ('a, b\nFruit., "Plum."\nMore., Pear.\n', [["Fruit.", "Plum."], ["More.", "Pear."]], None),
    "spaced-row.csv": ('a,b\nx, "Plum, pear" \ny, as is\n', [["x", "Plum, pear"], ["y", " as is"]], None),
    "inner.csv": ('a,b\n"x, ""y"" ,","z, "",\n, ""w"""\n', [['x, "y" ,', 'z, ",\n, "w"']], None),
    "one.csv": (
        'text\nFlour, water; salt.\n"Two,\nlines"\n',
        [["Flour, water; salt."], ["Two,\nlines"]],
        None,
    ),
    "joined.csv": ("a,b\n1,2\n\ufeffa,b\n3,4\n", [["1", "2"], ["3", "4"]], "joined files"),
}


@pytest.fixture
def read(tmp_path):
    def read(name, content):
        (tmp_path / name).write_text(content, "utf-8")
        tally = Tally()
        return [row.values for row in read_rows(tmp_path / name, None, tally)], tally.notes()

    return read


@pytest.mark.parametrize("name", CASES)
def test_every_row_is_read_and_a_doubt_is_named(name, read):
    content, cells, note = CASES[name]
    rows, notes = read(name, content)
    assert [list(row.values()) for row in rows] == cells
    assert [note in each for each in notes] == [True] * bool(note)


def test_each_joined_file_is_read_by_its_own_header(read):
    rows, _ = read("a.csv", "prompt,completion\n1,2\nCompletion,id,Prompt\n4,x,3\nquestion,answer\n5,6\n")
    assert rows[1:] == [{"Prompt": "3", "id": "x", "Completion": "4"}, {"question": "5", "answer": "6"}]
