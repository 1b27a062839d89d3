import csv
import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from loco_hf.runs.data.columns import KNOWN_NAMES
from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.data.tally import Tally
from loco_hf.runs.data.tokens import encode
from loco_hf.runs.files import text
from loco_hf.runs.recipe.schema import DataSpec
from loco_hf.runs.training.model import byte_tokenizer
from tests.fuzz.mutations import damaged, reshaped
from tests.runs.data.test_chat import FORMS, TOOL_FORMS

ROWS = [
    *FORMS.values(),
    *TOOL_FORMS.values(),
    {"text": "Flour, water."},
    {"prompt": 'Say "hé"', "completion": "Two,\nlines"},
    {"instruction": "a", "input": "", "output": 1.5, "system": "s", "history": [["b", "c"]]},
]
NAMES = [
    *sorted(KNOWN_NAMES),
    "role",
    "content",
    "weight",
    "tool_calls",
    "function",
    "type",
    "reasoning_content",
]


def as_table(rows, separator):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=separator, escapechar=None)
    for row in rows:
        cells = (
            json.dumps(value) if isinstance(value, list | dict) else str(value) for value in row.values()
        )
        writer.writerows([row, [cell.replace("\0", "") for cell in cells]])
    return file.getvalue()


def as_parquet(row):
    pq.write_table(pa.Table.from_pylist([row] * 2), file := io.BytesIO(), compression="none")
    return file.getvalue()


def as_zip(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rows", data)
    return file.getvalue()


WRITERS = {
    "jsonl": lambda rows: "\n".join(map(json.dumps, rows)),
    "json": lambda rows: json.dumps(rows, indent=1),
    "csv": lambda rows: as_table(rows, ","),
    "tsv": lambda rows: as_table(rows, "\t"),
    "txt": str,
}
PACKERS = [gzip.compress, as_zip, lambda data: pa.compress(data, "zstd", asbytes=True)]
PACKERS += [lambda data: lzma.compress(data, preset=0)]
PARQUET = [as_parquet(row) for row in ROWS[:-1]]


def test_rows(fuzz, monkeypatch):
    tokenizer = byte_tokenizer()

    def make(generator):
        if generator.random() < 0.1:
            return "parquet", damaged(generator.choice(PARQUET), generator), None, 1
        rows, kind = generator.choices(ROWS, k=2), generator.choice(list(WRITERS))
        by_shape = generator.random() < 0.5
        if by_shape:
            rows[0] = reshaped(rows[0], generator, NAMES, ["assistant", "function_call"])
        data = WRITERS[kind](rows).encode(generator.choice(["utf-8"] * 5 + ["utf-16"]), "surrogatepass")
        data = generator.choice(PACKERS)(data) if generator.random() < 0.15 else data
        encoding = generator.choice([None] * 12 + ["cp1252", "shift_jis", "utf-32", "utf-7", "idna"])
        return kind, data if by_shape else damaged(data, generator), encoding, generator.choice([7, 1 << 20])

    def read(given):
        kind, data, encoding, text.CHUNK = given
        Path(f"rows.{kind}").write_bytes(data)
        source = find_sources(DataSpec(f"rows.{kind}", encoding=encoding, max_length=64))[0]
        assert all(0 < len(sequence["input_ids"]) <= 64 for sequence in encode(source, tokenizer, Tally()))

    monkeypatch.setattr(text, "CHUNK", text.CHUNK)  # So that it is put back.
    fuzz(make, read)
