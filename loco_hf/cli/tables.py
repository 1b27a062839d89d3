"""Formatting of tables and text for the terminal and for Markdown."""

import re
import sys
import unicodedata
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


def printable(text: str) -> str:
    """Return `text` on one line, with a space for each control character that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def show(text: str) -> None:
    """Print `text`, with a question mark for each character that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def text_table(rows: Rows) -> str:
    """Lay out a table for a terminal.

    The first row is the header. The first column is aligned to the left, and the others to the right.
    """
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = []
    for row in cells:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip())
    return "\n".join(lines)


def _width(text: str) -> int:
    """Return the columns that `text` takes on a terminal, where a Chinese character takes two and an accent none."""
    visible = (character for character in text if unicodedata.category(character) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in visible)


def markdown_text(text: str) -> str:
    """Escape `text` so that Markdown shows it as it is, whatever markup it holds."""
    return re.sub(r"([\\`*\[\]<>|&$~#!]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))


def markdown_table(rows: Rows) -> str:
    """Write a Markdown table whose first row is the header. Every cell is shown as plain text."""
    cells = [[markdown_text(cell) for cell in row] for row in rows]
    cells.insert(1, ["---"] + ["---:"] * (len(cells[0]) - 1))
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)
