"""The reader of JSON objects, one a line or in an array. It holds about one row in memory at a time."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.data.tally import Row
from loco_hf.runs.files import text

_SPACE = re.compile(r"[\s\ufeff]*")
# A fault this near the end of what has been read may be a word or an escape that is cut in two.
_LONGEST_TOKEN = 16


class Number(str):
    """A JSON number kept as its text, so that an answer of 1.50 is trained on as it was written."""


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    if len(values) < len(pairs):
        raise ValueError("a key appears twice in one object")
    return values


DECODER = json.JSONDecoder(
    object_pairs_hook=_unique_keys,
    parse_int=Number,
    parse_float=Number,
    parse_constant=lambda word: None if word == "NaN" else Number(word),  # NaN is pandas' empty cell.
)


def read(file: Path, encoding: str | None) -> Iterator[Row]:
    """Yield each object of a JSON or JSON Lines file as a row."""
    window = _Window(file, text.read_chunks(file, encoding=encoding, unpack=True))
    in_array, count, last_line = False, 0, 0
    while mark := window.peek():
        if mark == ("]" if in_array else "["):
            in_array = not in_array
            window.advance(window.position + 1)
            continue
        line, count = window.line, count + 1
        origin = f"{file}, line {line}" + (f", row {count}" if line == last_line else "")
        value, last_line = window.decode(), line
        if not isinstance(value, dict):
            raise LoCoError(f'{origin}: a row must be a JSON object, such as {{"text": "..."}}.')
        yield Row(origin, value)
        if window.peek() == ",":
            window.advance(window.position + 1)
    if in_array:
        raise LoCoError(f"{file}, line {max(last_line, 1)}: the array is not closed. Is the file cut short?")


class _Window:
    """The part of a file that is in memory, and the line and column of `position` in the file."""

    def __init__(self, file: Path, chunks: Iterator[str]) -> None:
        self.file, self.chunks = file, chunks
        self.text, self.position, self.line, self.column = "", 0, 1, 1

    def advance(self, position: int) -> None:
        """Move to a later position, and count the lines and columns on the way."""
        if breaks := self.text.count("\n", self.position, position):
            self.line, self.column = self.line + breaks, position - self.text.rfind("\n", 0, position)
        else:
            self.column += position - self.position
        self.position = position

    def peek(self) -> str:
        """Skip white space and return the next character, or an empty string at the end of the file."""
        while True:
            self.advance(_SPACE.match(self.text, self.position).end())  # type: ignore[union-attr]
            if self.position < len(self.text) or not self._grow():
                return self.text[self.position : self.position + 1]

    def decode(self) -> Any:
        """Parse the JSON value at the position, reading more of the file until the value is whole."""
        while True:
            try:
                value, end = DECODER.raw_decode(self.text, self.position)
            except json.JSONDecodeError as error:
                cut = error.msg.startswith("Unterminated") or len(self.text) - error.pos < _LONGEST_TOKEN
                offset = error.pos - self.position
                if not (cut and self._grow()):
                    raise self._fault(error.msg, self.position + offset) from None
            except (ValueError, RecursionError) as error:
                raise LoCoError(f"{self.file}, line {self.line}: not valid JSON: {error}.") from None
            else:
                self.advance(end)
                return value

    def _grow(self) -> bool:
        """Double the unread text, so that a long row is parsed only a few times. Return False at the end."""
        rest = self.text[self.position :]
        if len(rest) > text.MAX_ROW:
            raise LoCoError(f"{self.file}, line {self.line}: a row may have {text.MAX_ROW:,} characters.")
        more, size = [], 0
        for chunk in self.chunks:
            more.append(chunk)
            if (size := size + len(chunk)) > len(rest):
                break
        self.text, self.position = "".join([rest, *more]), 0
        return size > 0

    def _fault(self, message: str, position: int) -> LoCoError:
        start = self.line
        self.advance(position)
        place = f"column {self.column}" if self.line == start else f"line {self.line}, column {self.column}"
        message = re.sub("( starting)? at$", "", message)
        if message.startswith("Invalid control"):
            message += ". Close the text's quotes, or write a tab in it as \\t and a line break as \\n"
        return LoCoError(f"{self.file}, line {start}: not valid JSON at {place}: {message}.")
