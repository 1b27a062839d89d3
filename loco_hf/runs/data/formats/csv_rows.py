"""Cells under a header, separated by commas, semicolons, tabs or bars."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from loco_hf.errors import LoCoError
from loco_hf.runs.data.columns import KNOWN_NAMES, plain_name
from loco_hf.runs.data.tally import Row, Tally
from loco_hf.runs.files import text

_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_HINT = re.compile(r'"?sep=.?"?\s*', re.IGNORECASE)  # Excel's line above the header
_ONE_COLUMN = "\x1f"  # A separator that no text holds.

Records = Iterator[tuple[int, list[str]]]  # the first line of each, and its cells


def read(file: Path, encoding: str | None, tabs: bool, tally: Tally) -> Iterator[Row]:
    def lines() -> Iterator[str]:
        return text.lines_of(text.read_chunks(file, encoding=encoding, unpack=True), file)

    # The header, unlike the rows, holds no prose.
    top = next((line for line in lines() if line.strip() and not _HINT.fullmatch(line)), "")
    unquoted = re.sub(_QUOTED, "q", top)
    separator = max("\t,;|" if tabs else ",;\t|", key=unquoted.count)
    separator = separator if separator in unquoted else _ONE_COLUMN
    if separator == "\t" and _quotes_are_text(lines(), top):
        records = _split_records(lines(), file, tally)
    else:
        records = _quoted_records(lines(), separator, f"{separator} " in unquoted, file, tally)

    header: list[str] = []
    for line, cells in records:
        origin = f"{file}, line {line}"
        if not "".join(cells).strip() or _HINT.fullmatch(separator.join(cells)):
            continue
        if not header or _is_another_header(cells, header):
            if header:
                tally.count("header lines of joined files, skipped", origin)
            header = _header(cells, origin)
        elif any(header[len(cells) :]) or any(cell.strip() for cell in cells[len(header) :]):
            raise LoCoError(
                f"{origin}: {len(cells)} cells under a header of {len(header)}. The first line must name "
                f"the columns, and a cell that holds {separator!r} needs quotes round it."
            )
        elif stray := [cell for name, cell in zip(header, cells, strict=False) if not name and cell.strip()]:
            raise LoCoError(
                f"{origin}: {stray[0][:40]!r} is in a column without a name. Name the column, "
                f"or put quotes round the cell that holds {separator!r}."
            )
        else:
            yield Row(origin, {name: cell for name, cell in zip(header, cells, strict=False) if name})


def _header(cells: list[str], origin: str) -> list[str]:
    names = [name.strip().strip('"') for name in cells]
    if twice := [name for name, times in Counter(names).items() if name and times > 1]:
        raise LoCoError(f"{origin}: the column `{twice[0]}` appears twice.")
    # pandas writes its index first, without a name.
    index = next((number for number, name in enumerate(names) if name), 0)
    return [f"unnamed column {number + 1}" for number in range(index)] + names[index:]


def _is_another_header(cells: list[str], header: list[str]) -> bool:
    """Files that are joined end to end each bring their header, perhaps with other columns."""
    names = {plain_name(cell).strip('"') for cell in cells if len(cell) < 200} - {""}
    ours = {plain_name(name) for name in header if name and not name.startswith("unnamed column ")}
    filled = sum(bool(cell.strip()) for cell in cells)
    return bool(ours) and (ours <= names or (len(names) == filled > 1 and names <= KNOWN_NAMES))


def _quotes_are_text(lines: Iterator[str], top: str) -> bool:
    """Spreadsheets quote the cells of a TSV file, and scripts do not. Only a script leaves a lone quote."""
    lone = False
    for line in lines:
        if line.strip() and not _HINT.fullmatch(line):
            cells = line.rstrip("\n").split("\t")
            if len(cells) != top.count("\t") + 1:
                return False
            lone = lone or any('"' in cell and not re.fullmatch(_QUOTED, cell.strip()) for cell in cells)
    return lone


def _split_records(lines: Iterator[str], file: Path, tally: Tally) -> Records:
    for number, line in enumerate(lines, start=1):
        cells = line.rstrip("\n").split("\t")
        if any(cell.startswith('"') for cell in cells):
            tally.count("rows whose quotation marks are read as text", f"{file}, line {number}")
        yield number, cells


def _quoted_records(lines: Iterator[str], separator: str, spaced: bool, file: Path, tally: Tally) -> Records:
    edge = re.escape(separator)
    # A quoted cell with spaces round it, or else one that runs on to the next line and is left as it is.
    padded = re.compile(rf'(?:^|(?<={edge})) *(?:({_QUOTED}) *(?={edge}|$)|("[^"]*(?:""[^"]*)*\Z))')
    taken: list[str] = []

    def feed() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            trim = len(taken) == 1 and (' "' in line or '" ' in line)
            yield padded.sub(lambda cell: cell[1] or cell[2], line) if trim else line

    csv.field_size_limit(text.MAX_ROW)
    line = 1
    try:
        for cells in csv.reader(feed(), delimiter=separator, skipinitialspace=spaced, strict=True):
            if len(taken) > 1 < len(cells) and all(part.count(separator) == len(cells) - 1 for part in taken):
                tally.count(
                    "quoted cells whose lines look like rows, read as one cell", f"{file}, line {line}"
                )
            yield line, cells
            line += len(taken)
            taken.clear()
    except csv.Error as error:
        cause = str(error).replace(f"'{_ONE_COLUMN}'", "the line's end")
        raise LoCoError(f"{file}, line {line}: not valid CSV ({cause}). Check its quotation marks.") from None
