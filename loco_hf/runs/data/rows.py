"""Rows of local data files, each with its file and line. Imports no torch.

The loaders of `datasets` assume clean UTF-8 and name no line, so files are parsed here and handed to it.
"""

import csv
import glob
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from loco_hf.errors import LoCoError
from loco_hf.runs.files.hub import is_hub_id
from loco_hf.runs.files.text import read_lines, read_text

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet", ".txt")
_HELD_OUT_NAMES = ("validation", "valid", "val", "dev", "eval", "test")
_SPACE = re.compile(r"\s*")


class Row(NamedTuple):
    origin: str
    values: dict[str, Any]


def is_local(path: str) -> bool:
    """Whether `path` is meant for files and not for a Hub id, even if they are missing."""
    return os.path.exists(path) or path.lower().endswith(SUFFIXES) or not is_hub_id(path)


def find_files(path: str, split: str | None = None) -> list[Path]:
    """The data files at a path or pattern. In a folder, those whose names begin with `split`."""
    path = os.path.expanduser(path)
    if not os.path.isdir(path):
        files = [Path(path)] if os.path.exists(path) else sorted(map(Path, glob.glob(path)))
        if not files:
            raise LoCoError(f"The data file {path} does not exist.")
        return files
    files = _folder_files(path)
    chosen = [file for file in files if split is None or _is_split(file, split)]
    if not chosen and split == "train":
        chosen = [file for file in files if not any(_is_split(file, name) for name in _HELD_OUT_NAMES)]
    if not chosen:
        raise LoCoError(f"{path} has no {split or 'data'} file ending in {', '.join(SUFFIXES)}.")
    return chosen


def held_out_split(path: str) -> str | None:
    """The name that a folder's validation or test files begin with, if it has any."""
    path = os.path.expanduser(path)
    files = _folder_files(path) if os.path.isdir(path) else []
    return next((name for name in _HELD_OUT_NAMES if any(_is_split(file, name) for file in files)), None)


def _folder_files(folder: str) -> list[Path]:
    files = (file for file in Path(folder).iterdir() if file.suffix.lower() in SUFFIXES)
    return sorted(file for file in files if not file.name.lower().startswith((".", "readme", "license")))


def _is_split(file: Path, split: str) -> bool:
    return re.match(rf"{re.escape(split)}(ing)?(?![a-z])", file.name, re.IGNORECASE) is not None


def read_rows(file: Path, encoding: str | None = None) -> Iterator[Row]:
    """The rows of one file. Blank lines are skipped."""
    suffix = file.suffix.lower()
    if suffix in (".jsonl", ".ndjson", ".json"):
        return _json_rows(file, encoding)
    if suffix in (".csv", ".tsv"):
        return _csv_rows(file, encoding)
    if suffix == ".parquet":
        return _parquet_rows(file)
    if suffix == ".txt":
        lines = enumerate(read_lines(file, encoding=encoding), start=1)
        return (Row(f"{file}, line {n}", {"text": line.rstrip()}) for n, line in lines if line.strip())
    raise LoCoError(f"{file} must end in one of {', '.join(SUFFIXES)}. Save a spreadsheet as CSV.")


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    if len(values) < len(pairs):
        raise ValueError("a key appears twice in one object")
    return values


# Numbers keep their spelling: an answer of 1.50 is to be learnt as written.
_DECODER = json.JSONDecoder(object_pairs_hook=_unique_keys, parse_int=str, parse_float=str)


def _json_rows(file: Path, encoding: str | None) -> Iterator[Row]:
    """One object a line, read lazily. A file that does not begin that way is read whole."""
    lines = ((n, line) for n, line in enumerate(read_lines(file, encoding=encoding), start=1) if line.strip())
    for index, (number, line) in enumerate(lines):
        if index == 0 and not (line.lstrip().startswith("{") and line.rstrip().endswith("}")):
            yield from _json_values(read_text(file, encoding=encoding), file, 1)
            return
        yield from _json_values(line.rstrip(), file, number)


def _json_values(text: str, file: Path, line: int) -> Iterator[Row]:
    """The objects of an array, or objects that follow each other. `text` begins on `line`."""

    def skip_space(index: int) -> int:
        return _SPACE.match(text, index).end()  # type: ignore[union-attr]

    first_line, counted, position = line, 0, skip_space(0)
    in_array = text.startswith("[", position)
    position = skip_space(position + in_array)
    while position < len(text):
        line, counted = line + text.count("\n", counted, position), position
        if in_array and text[position] == "]":
            in_array, position = False, skip_space(position + 1)
            continue
        try:
            value, position = _DECODER.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise LoCoError(
                f"{file}, line {first_line + error.lineno - 1}: not valid JSON: {error.msg}."
            ) from None
        except (ValueError, RecursionError) as error:
            raise LoCoError(f"{file}, line {line}: not valid JSON: {error}.") from None
        if not isinstance(value, dict):
            raise LoCoError(f'{file}, line {line}: a row must be a JSON object, such as {{"text": "..."}}.')
        yield Row(f"{file}, line {line}", value)
        position = skip_space(position)
        position = skip_space(position + text.startswith(",", position))
    if in_array:
        raise LoCoError(f"{file}, line {line}: the array is not closed. Is the file cut short?")


def _csv_rows(file: Path, encoding: str | None) -> Iterator[Row]:
    csv.field_size_limit(2**31 - 1)
    reader = csv.reader(
        read_lines(file, encoding=encoding), delimiter=_delimiter(file, encoding), strict=True
    )
    header: list[str] = []
    line = 1
    try:
        for cells in reader:
            origin, line = f"{file}, line {line}", reader.line_num + 1
            if not "".join(cells).strip() or (not header and cells[0].lower().startswith("sep=")):
                continue
            if not header:
                header = [name.strip().strip('"') for name in cells]
                if twice := next((name for name in header if name and header.count(name) > 1), None):
                    raise LoCoError(f"{origin}: the column `{twice}` appears twice.")
                continue
            if any(cell.strip() for cell in cells[len(header) :]) or any(header[len(cells) :]):
                raise LoCoError(
                    f"{origin}: {len(cells)} cells under a header of {len(header)}. The first line must name "
                    f"the columns, and a cell that holds {reader.dialect.delimiter!r} needs quotes round it."
                )
            yield Row(origin, {name: cell for name, cell in zip(header, cells, strict=False) if name})
    except csv.Error as error:
        raise LoCoError(f"{file}, line {line}: not valid CSV ({error}). Check its quotation marks.") from None


def _delimiter(file: Path, encoding: str | None) -> str:
    """The commonest separator in the header, which unlike the rows holds no prose."""
    header = next((line for line in read_lines(file, encoding=encoding) if line.strip()), "")
    unquoted = re.sub(r'"[^"]*"', "", header)
    return max("\t,;|" if file.suffix.lower() == ".tsv" else ",;\t|", key=unquoted.count)


def _parquet_rows(file: Path) -> Iterator[Row]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise LoCoError("Parquet files need the datasets package: pip install datasets") from None
    try:
        with pyarrow.parquet.ParquetFile(file) as table:
            rows = (row for batch in table.iter_batches(1024) for row in batch.to_pylist())
            for number, values in enumerate(rows, start=1):
                yield Row(f"{file}, row {number}", values)
    except (pyarrow.ArrowException, OSError) as error:
        raise LoCoError(f"{file} is not a readable Parquet file: {error}") from None
