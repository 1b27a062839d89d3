"""The reader of CSV and TSV files, whose cells are separated by commas, semicolons, tabs or bars."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from loco_hf.errors import LoCoError
from loco_hf.runs.data.columns import KNOWN_NAMES, known_columns, plain_name
from loco_hf.runs.data.tally import Row, Tally
from loco_hf.runs.files import text

_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_HINT = re.compile(r'"?sep=.?"?\s*', re.IGNORECASE)  # Excel's line above the header
_MOST_TITLE_LINES = 20
_ONE_COLUMN = "\x1f"  # A separator that no text holds.

Records = Iterator[tuple[int, list[str]]]  # the first line of each, and its cells


def read(
    file: Path, encoding: str | None, tabs: bool, tally: Tally, wanted: Collection[str] = ()
) -> Iterator[Row]:
    """Yield the rows under a file's header. `wanted` are the columns that the user has named, if any."""

    def all_lines() -> Iterator[str]:
        return text.lines_of(text.read_chunks(file, encoding=encoding, unpack=True), file)

    def lines() -> Iterator[str]:
        """Yield the file's lines with those above the header blank, so that the others keep their numbers."""
        return itertools.chain(["\n"] * above, itertools.islice(all_lines(), above, None))

    head = list(itertools.islice(all_lines(), _MOST_TITLE_LINES + 1))
    if above := _lines_above_header(head, tabs, wanted):
        tally.count("titles above the header, skipped", f"{file}, line 1")
    # The header, unlike the rows, holds no prose.
    top = next((line for line in lines() if line.strip() and not _HINT.fullmatch(line)), "")
    separator, unquoted = _separator(top, tabs), re.sub(_QUOTED, "q", top)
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
                f"the columns, and a cell that holds {separator!r} needs quotes around it."
            )
        elif stray := [cell for name, cell in zip(header, cells, strict=False) if not name and cell.strip()]:
            raise LoCoError(
                f"{origin}: {stray[0][:40]!r} is in a column without a name. Name the column, "
                f"or put quotes around the cell that holds {separator!r}."
            )
        else:
            yield Row(origin, {name: cell for name, cell in zip(header, cells, strict=False) if name})


def _separator(header: str, tabs: bool) -> str:
    unquoted = re.sub(_QUOTED, "q", header)
    separator = max("\t,;|" if tabs else ",;\t|", key=unquoted.count)
    return separator if separator in unquoted else _ONE_COLUMN


def _lines_above_header(head: list[str], tabs: bool, wanted: Collection[str]) -> int:
    """Return how many lines of titles and notes stand above the header.

    A later line is taken for the header only if it names columns to train on, and the first line does not. It
    must also stand out from a row of data: by more cells, by a blank line above it, or by holding only such names.
    """
    first: set[str] = set()
    names: set[str] = set()
    for number, line in enumerate(head):
        after_blank = not names
        cells = [] if _HINT.fullmatch(line) else line.split(_separator(line, tabs))
        names = {plain_name(cell).strip('"') for cell in cells} - {""}
        if names.issuperset(wanted) if wanted else known_columns(names):
            if not first:
                return 0
            if (
                after_blank
                or len(names) > len(first)
                or (len(names) > 1 and names <= {*KNOWN_NAMES, *wanted})
            ):
                return number
        first = first or names
    return 0


def _header(cells: list[str], origin: str) -> list[str]:
    names = [name.strip().strip('"') for name in cells]
    if twice := [name for name, times in Counter(names).items() if name and times > 1]:
        raise LoCoError(f"{origin}: the column `{twice[0]}` appears twice.")
    # pandas writes its index first, without a name.
    index = next((number for number, name in enumerate(names) if name), 0)
    return [f"unnamed column {number + 1}" for number in range(index)] + names[index:]


def _is_another_header(cells: list[str], header: list[str]) -> bool:
    """Return whether a row is a header. Files that were joined each bring one, perhaps with other columns."""
    names = {plain_name(cell).strip('"') for cell in cells if len(cell) < 200} - {""}
    ours = {plain_name(name) for name in header if name and not name.startswith("unnamed column ")}
    filled = sum(bool(cell.strip()) for cell in cells)
    only_names = len(names) == filled > 1 and names <= KNOWN_NAMES and known_columns(names) is not None
    return bool(ours) and (ours <= names or only_names)


def _quotes_are_text(lines: Iterator[str], top: str) -> bool:
    """Return whether the quotation marks of a TSV file are part of its text.

    Spreadsheets quote cells, and scripts do not. Only a script leaves a quotation mark without its partner.
    """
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
    # A quoted cell with spaces around it, or else one that runs on to the next line and is left as it is.
    padded = re.compile(rf'(?:^|(?<={edge})) *(?:({_QUOTED}) *(?={edge}|$)|("[^"]*(?:""[^"]*)*\Z))')
    taken: list[str] = []

    def trimmed_lines() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            trim = len(taken) == 1 and (' "' in line or '" ' in line)
            yield padded.sub(lambda cell: cell[1] or cell[2], line) if trim else line

    csv.field_size_limit(text.MAX_ROW)
    line = 1
    try:
        for cells in csv.reader(trimmed_lines(), delimiter=separator, skipinitialspace=spaced, strict=True):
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
