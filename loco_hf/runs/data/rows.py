"""The rows of a local data file of any format, each with its file and line. This module does not import torch."""

from collections.abc import Collection, Iterator
from pathlib import Path

from loco_hf.errors import LoCoError
from loco_hf.runs.data.formats import csv_rows, json_rows, parquet_rows
from loco_hf.runs.data.tally import Row, Tally
from loco_hf.runs.files import compressed, text

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet", ".txt")


def format_of(file: Path) -> str | None:
    """Return the suffix that names a data file's format, such as .csv for a.csv.gz, or None for another file."""
    suffix = file.suffix.lower()
    suffix = Path(file.stem).suffix.lower() if suffix in compressed.SUFFIXES else suffix
    return suffix if suffix in SUFFIXES else None


def read_rows(
    file: Path, encoding: str | None = None, tally: Tally | None = None, wanted: Collection[str] = ()
) -> Iterator[Row]:
    """Yield the rows of one file, without its blank lines.

    `wanted` are the columns that the user has named, by which the header of a CSV file is found under a title.
    """
    suffix = format_of(file)
    if suffix in (".jsonl", ".ndjson", ".json"):
        return json_rows.read(file, encoding)
    if suffix in (".csv", ".tsv"):
        return csv_rows.read(file, encoding, suffix == ".tsv", tally or Tally(), wanted)
    if suffix == ".parquet":
        return parquet_rows.read(file)
    if suffix == ".txt":
        lines = enumerate(
            text.lines_of(text.read_chunks(file, encoding=encoding, unpack=True), file), start=1
        )
        return (Row(f"{file}, line {n}", {"text": line.rstrip()}) for n, line in lines if line.strip())
    raise LoCoError(
        f"{file} must end in one of {', '.join(SUFFIXES)}, and then in .gz or the like if it is compressed. "
        "Save a spreadsheet as CSV."
    )
