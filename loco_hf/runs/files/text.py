"""Decoding the text files that users hand us."""

import codecs
import contextlib
from collections.abc import Iterator
from pathlib import Path

from loco_hf.errors import LoCoError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: str | Path, *, max_bytes: int | None = None, encoding: str | None = None) -> str:
    """A whole file, decoded as by `read_lines`. One longer than `max_bytes` is refused unread."""
    with _explained(path):
        if max_bytes is not None and Path(path).stat().st_size > max_bytes:
            raise LoCoError(f"{path} is larger than the limit of {max_bytes:,} bytes for this kind of file.")
    return "".join(read_lines(path, encoding=encoding))


def read_lines(path: str | Path, *, encoding: str | None = None) -> Iterator[str]:
    """Lines of a UTF-8, UTF-16 or UTF-32 file, without a byte-order mark and with "\\n" for every line end.

    A legacy code page cannot be told from the bytes, so it is refused unless `encoding` names it.
    """
    with _explained(path):
        if Path(path).exists() and not Path(path).is_file():
            raise LoCoError(f"{path} is not a file.")
        codec = _marked_encoding(path) or encoding or "utf-8"
        # Bad bytes become lone surrogates, so that we can name their line.
        with open(path, encoding=codec, errors="surrogateescape") as file:
            for number, line in enumerate(file, start=1):
                if "\0" in line or not _is_unicode(line):
                    raise LoCoError(
                        f"{path}, line {number}: this is not {codec} text. Save the file as UTF-8."
                    )
                # Joining files leaves their marks at the start of later lines.
                yield line.lstrip("\ufeff")


def _marked_encoding(path: str | Path) -> str | None:
    with open(path, "rb") as file:
        head = file.read(4)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows by the zero half of each ASCII character.
    zeros = [byte == 0 for byte in head]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


def _is_unicode(line: str) -> bool:
    try:
        line.encode()
    except UnicodeEncodeError:
        return False
    return True


@contextlib.contextmanager
def _explained(path: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise LoCoError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeError as error:
        raise LoCoError(f"{path} is cut short or damaged ({error}). Save the file as UTF-8.") from None
