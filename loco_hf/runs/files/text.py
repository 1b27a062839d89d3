"""Decoding of users' text files."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from loco_hf.errors import LoCoError
from loco_hf.runs.files import compressed

CHUNK = 1 << 20
# No document is this long, and a small archive can unpack to one line that fills the memory.
MAX_ROW = 1 << 28

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Bad bytes are decoded as lone surrogates, so that we can name their line.
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")


class WrongEncoding(LoCoError):
    """A file's bytes are not text in the encoding that was tried."""


def read_text(path: str | Path, *, max_bytes: int | None = None) -> str:
    """Return the text of a whole file, decoded as by `read_chunks`.

    A file longer than `max_bytes` is refused without being read.
    """
    with _explained(path):
        if max_bytes is not None and Path(path).stat().st_size > max_bytes:
            raise LoCoError(f"{path} is larger than the limit of {max_bytes:,} bytes for this kind of file.")
    return "".join(read_chunks(path))


def read_chunks(path: str | Path, *, encoding: str | None = None, unpack: bool = False) -> Iterator[str]:
    """Yield a UTF-8, UTF-16 or UTF-32 file in chunks of text, without byte-order marks.

    Every line end becomes a line feed. A legacy code page cannot be recognized from the bytes, so it is
    refused unless `encoding` names it. With `unpack`, a compressed file is decompressed.
    """
    opened = compressed.open_decompressed if unpack else lambda path: open(path, "rb")  # noqa: SIM115
    with _explained(path):
        if Path(path).exists() and not Path(path).is_file():
            raise LoCoError(f"{path} is not a file.")
        with opened(path) as raw:
            codec = _marked_encoding(raw.read(4)) or encoding or "utf-8"
        with io.TextIOWrapper(opened(path), codec, errors="surrogateescape") as file:
            line, before = 1, "\n"
            while chunk := file.read(CHUNK):
                if bad := _NOT_TEXT.search(chunk):
                    line += chunk.count("\n", 0, bad.start())
                    if bad[0] == "\0":
                        raise LoCoError(
                            f"{path}, line {line}: a zero byte. Remove it, or save the file as UTF-8."
                        )
                    raise WrongEncoding(f"{path}, line {line}: this is not {codec} text. Save it as UTF-8.")
                if "\ufeff" in chunk:  # Joining files leaves their marks at the start of later lines.
                    chunk = re.sub("\n\ufeff+", "\n", before + chunk)[1:]
                line, before = line + chunk.count("\n"), chunk[-1:] or before
                yield chunk


def lines_of(chunks: Iterable[str], path: str | Path) -> Iterator[str]:
    """Yield the lines in `chunks`, each with its line end."""
    pending: list[str] = []
    for chunk in chunks:
        *whole, rest = chunk.split("\n")
        for line in whole:
            yield "".join([*pending, line, "\n"])
            pending.clear()
        pending.append(rest)
        if sum(map(len, pending)) > MAX_ROW:
            raise LoCoError(f"{path} has a line longer than the limit of {MAX_ROW:,} characters.")
    if any(pending):
        yield "".join(pending)


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows by the zero half of each ASCII character.
    zeros = [byte == 0 for byte in head]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


@contextlib.contextmanager
def _explained(path: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise LoCoError(f"Cannot read {path}: {error.strerror or error}.") from None
    except UnicodeError as error:
        raise LoCoError(f"{path} is cut short or damaged ({error}). Save the file as UTF-8.") from None
    except compressed.DAMAGE as error:
        raise LoCoError(f"{path} is cut short or damaged ({error}).") from None
