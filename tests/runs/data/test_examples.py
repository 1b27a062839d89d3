import bz2
import gzip
import json
import lzma

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.recipe.schema import DataSpec

ROWS = [
    {"instruction": "Greet; briefly, please", "input": "", "output": 'Say "olé"\ntwice'},
    {"instruction": "Add", "input": "1 and 0.50", "output": "1.50"},
]
TEXTS = [
    '### Instruction:\nGreet; briefly, please\n\n### Response:\nSay "olé"\ntwice',
    "### Instruction:\nAdd\n\n### Input:\n1 and 0.50\n\n### Response:\n1.50",
]
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
CSV = 'instruction,input,output\n"Greet; briefly, please",,"Say ""olé""\ntwice"\nAdd,1 and 0.50,1.50\n'
SEMICOLONS = 'Instruction; Input ;OUTPUT;\n"Greet; briefly, please";;"Say ""olé""\ntwice";\n;;;\nAdd;1 and 0.50;1.50;\n'


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(find_sources(DataSpec(str(tmp_path / name), **options))[0].examples())

    return read


FORMS = {
    "clean.jsonl": JSONL,
    "bom.jsonl": JSONL.encode("utf-8-sig"),
    "utf16.jsonl": JSONL.encode("utf-16"),
    "blank.JSONL": "\r\n" + JSONL.replace("\n", "\r\n \r\n"),
    "number.jsonl": JSONL.replace('"1.50"', "1.50").replace('"input": ""', '"input": null'),
    "joined.jsonl": b"".join(line.encode("utf-8-sig") for line in JSONL.splitlines(True)),
    "case.jsonl": JSONL.replace("instruction", "Instruction"),
    "lines.json": JSONL,
    "array.json": json.dumps(ROWS, indent=2),
    "array.jsonl": json.dumps(ROWS),
    "nan.jsonl": JSONL.replace('"input": ""', '"input": NaN'),
    "a.jsonl.gz": gzip.compress(JSONL.encode("utf-16")),
    "a.json.bz2": bz2.compress(json.dumps(ROWS).encode()),
    "a.csv.xz": lzma.compress(CSV.encode()),
    "a.jsonl.zst": pa.compress(JSONL.encode(), "zstd", asbytes=True),
    "a.jsonl.lz4": pa.compress(JSONL.encode(), "lz4", asbytes=True),
    "unpacked.jsonl.gz": JSONL,
    "joined.csv": CSV.replace("Add,", "instruction,input,output\nAdd,"),
    "clean.csv": CSV,
    "excel.csv": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "semicolons.csv": SEMICOLONS,
    "title.csv": "Shop questions\n\n" + CSV,
    "title-in-a-row.csv": 'Shop "5, May, June";;;\n;;;\n' + SEMICOLONS,
    "comments.csv": "# Exported today, by hand, at noon\n# Do not edit\n" + CSV,
    "hinted.csv": "sep=;\n" + SEMICOLONS,
    "tabs.tsv": SEMICOLONS.replace(";", "\t").replace("Greet\t", "Greet;").encode("utf-16"),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_file_as_people_save_it_gives_the_clean_examples(name, read):
    examples = read(name, FORMS[name])
    assert [example.text for example in examples] == TEXTS
    assert [example.text[example.answer_start :] for example in examples] == [row["output"] for row in ROWS]


def test_parquet_and_a_named_code_page(read, tmp_path):
    pq.write_table(pa.Table.from_pylist(ROWS), tmp_path / "rows.parquet")
    assert [example.text for example in read("rows.parquet", None)] == TEXTS
    assert [example.text for example in read("old.csv", CSV.encode("cp1252"), encoding="cp1252")] == TEXTS


@pytest.mark.parametrize("name", ["a.csv", "a.csv.zip", "a.json", "a.parquet"])
def test_what_pandas_writes_for_an_empty_cell(name, read, tmp_path):
    frame = pd.DataFrame(ROWS).replace("", None).assign(system=float("nan"), history=None)
    writers = {"json": lambda path: frame.to_json(path, orient="records"), "parquet": frame.to_parquet}
    writers.get(name.split(".")[1], frame.to_csv)(tmp_path / name)
    assert [example.text for example in read(name, None)] == TEXTS


def test_text_is_one_document_a_line(read):
    assert [example.text for example in read("a.txt", "One.\r\n\r\n  Two.\r\n".encode("utf-16"))] == [
        "One.",
        "  Two.",
    ]


def test_columns_by_name_with_a_template(read):
    options = {"prompt_column": "q", "completion_column": "A", "prompt_template": "{x} {prompt} = "}
    [example] = read("a.csv", "Q,a,text\n1+{prompt},2,unused\n", **options)
    assert (example.text, example.text[example.answer_start :]) == ("{x} 1+{prompt} = 2", " 2")
    assert read("b.csv", "prompt,completion\nHi,there\n")[0].text == "Hi\nthere"


def test_a_header_under_a_title_is_found_by_the_names_that_the_user_gives(read):
    [example] = read("a.csv", "Title\nq,a\nHi,there\n", prompt_column="q", completion_column="a")
    assert example.text == "Hi\nthere" and example.origin.endswith("line 3")
    words = read("b.csv", "word\nplum\n\ntext\npear\n", text_column="word")
    assert [example.text for example in words] == ["plum", "text", "pear"]


def test_messages_in_a_csv_cell(read):
    [example] = read(
        "a.csv",
        'messages\n"[{""Role"": ""Human"", ""content"": ""Hi""}, {""role"": ""gpt"", ""content"": 1.50}]"',
    )
    assert example.messages == ({"role": "user", "content": "Hi"}, {"role": "assistant", "content": "1.50"})


BAD = {
    "cut.jsonl": (JSONL + '\n{"instruction": "a', "line 4: not valid JSON"),
    "missing.jsonl": (JSONL + '{"instruction": "a"}', "line 3: `output` is missing"),
    "list.jsonl": (JSONL + '{"instruction": "a", "output": ["b"]}', "line 3: `output` must be text"),
    "twice.jsonl": ('{"text": "a", "text": "b"}', "line 1: .*appears twice"),
    "surrogate.jsonl": ('{"text": "\\ud83d"}', "line 1: .*surrogate"),
    "deep.json": ("[" * 100_000, "line 1: not valid JSON"),
    "misspelt.jsonl": ('{"instruction": "a", "outptu": "b", "text": "c"}', "line 1: cannot tell.*'outptu'"),
    "empty.json": (
        json.dumps([*ROWS, {"instruction": "a", "output": " "}], indent=0),
        "line 12: `output` is empty",
    ),
    "open.json": (json.dumps(ROWS)[:-1], "line 1: the array is not closed"),
    "role.jsonl": ('{"messages": [{"role": "robot", "content": "a"}]}', "line 1, message 1: .*got 'robot'"),
    "silent.jsonl": ('{"messages": [{"role": "user", "content": "a"}]}', "line 1: no assistant message"),
    "comma.csv": (CSV + "Hello, you,,Hi\n", "line 5: 4 cells under a header of 3"),
    "title.csv": ("Title\n\n" + CSV + "Hello,Hi\n", "line 7: 2 cells under a header of 3"),
    "quote.csv": (CSV + '"Hello,,Hi\nmore,,rows\n', "line 5: not valid CSV"),
    "legacy.csv": (CSV.encode("cp1252"), "line 2: this is not utf-8.*--data.encoding"),
    "unnamed.csv": ("prompt,completion,\nTwo fruits.,Plum, pear\n", "line 2: ' pear' is in a column without"),
    "tab.jsonl": ('{"text":"one\ttwo"}', "line 1: not valid JSON at column 13"),
    "unclosed.jsonl": ('{"text": "a"\n{"text": "b"}', "line 1: not valid JSON at line 2, column 1"),
    "cut.jsonl.gz": (gzip.compress(JSONL.encode())[:-20], "cut short"),
    "zero.csv": ("text\nabc\0", "line 2: a zero byte"),
    "header.csv": ("instruction,output\n", "has no rows"),
    "broken.parquet": ("not parquet", "not a readable Parquet file"),
    "sheet.xlsx": ("PK", "Save a spreadsheet as CSV"),
    "absent.jsonl": (None, "does not exist"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_row_names_its_file_and_line(name, read):
    content, message = BAD[name]
    with pytest.raises(LoCoError, match=f"{name}.*{message}"):
        read(name, content)
