"""Tables and text as the commands print them."""

import re
import sys
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


def printable(text: str) -> str:
    """One line with nothing that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def show(text: str) -> None:
    """Print, also where the terminal's encoding lacks a character."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def text_table(rows: Rows) -> str:
    """Columns for a terminal. The first row is the header; the first column is set left, the rest right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is, whatever markup it holds."""
    return re.sub(r"([\\`*\[\]<>|&$~#!]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))


def markdown_table(rows: Rows) -> str:
    cells = [[markdown_text(cell) for cell in row] for row in rows]
    cells.insert(1, ["---"] + ["---:"] * (len(cells[0]) - 1))
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)
