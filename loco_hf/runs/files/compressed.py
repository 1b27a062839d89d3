"""Reading of data files that may be compressed."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from loco_hf.errors import LoCoError

SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip")
# Besides OSError, what a damaged archive raises.
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def open_decompressed(path: str | Path) -> IO[bytes]:
    """Open a file for reading bytes, and decompress it if its first bytes show a known format.

    The file's name does not matter. A zip archive must hold exactly one file.
    """
    with open(path, "rb") as file:
        head = file.read(10)
    openers: dict[bytes, Any] = {
        rb"\x1f\x8b": gzip.open,
        rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
        rb"\xfd7zXZ\x00": lzma.open,
        rb"\x28\xb5\x2f\xfd": lambda path, _: _open_with_arrow(path, "zstd"),
        rb"\x04\x22\x4d\x18": lambda path, _: _open_with_arrow(path, "lz4"),
        rb"PK\x03\x04": lambda path, _: _open_only_member(path),
    }
    return next((opener for mark, opener in openers.items() if re.match(mark, head)), open)(path, "rb")


def _open_with_arrow(path: str | Path, codec: str) -> IO[bytes]:
    try:
        import pyarrow
    except ImportError:
        raise LoCoError(f"{path} is compressed with {codec}, which needs: pip install datasets") from None
    return pyarrow.CompressedInputStream(str(path), codec)


def _open_only_member(path: str | Path) -> IO[bytes]:
    try:
        with zipfile.ZipFile(path) as archive:
            # macOS adds a shadow of each file.
            names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
            if len(names) == 1:
                return archive.open(names[0])
    except (RuntimeError, ValueError) as error:  # A password, or a method that Python lacks.
        raise LoCoError(f"Cannot unpack {path}: {error}.") from None
    raise LoCoError(f"{path} is an archive of {len(names)} files. Unpack it, or save a spreadsheet as CSV.")
