"""One rank's snapshot, in memory and as a file: a JSON header, and then the bytes of its tensors.

It is not safetensors, whose writer goes through the page cache. That takes a core for 1.4 s a gigabyte, in every round.
"""

import json
import math
import mmap
import os
import struct
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from loco_hf.errors import LoCoError

FORMAT_VERSION = 1
# Direct writes need whole pages, from memory that begins at one.
PAGE_BYTES = 4096
_TENSOR_ALIGNMENT = 64
_MAGIC = b"LoCoSnap"
# The magic, the format version, and the header's length and checksum.
_OPENING = struct.Struct("<8sIQI")


class DamagedSnapshot(Exception):
    """A snapshot cannot be used, for the reason in the message."""


@dataclass
class Snapshot:
    """A header of JSON values, and the tensors that it lists, end to end in `data`."""

    header: dict[str, Any]
    data: Tensor

    @classmethod
    def of(
        cls, header: Mapping[str, Any], tensors: Mapping[str, Tensor], buffer: Tensor | None
    ) -> "Snapshot":
        """Copy `tensors` to the host, into an earlier snapshot's `data` if that `buffer` is large enough."""
        index, size = {}, 0
        for name, tensor in tensors.items():
            index[name] = [str(tensor.dtype).removeprefix("torch."), list(tensor.shape), size]
            size += _rounded_up(tensor.nbytes, _TENSOR_ALIGNMENT)
        size = _rounded_up(max(size, 1), PAGE_BYTES)
        data = buffer[:size] if buffer is not None and len(buffer) >= size else allocate(size)
        snapshot = cls({**header, "tensors": index, "data_bytes": size}, data)
        for view, tensor in zip(snapshot.tensors().values(), tensors.values(), strict=True):
            view.copy_(tensor.detach())
        return snapshot

    def tensors(self) -> dict[str, Tensor]:
        """Return a view of each tensor, by name."""
        views = {}
        for name, (kind, shape, offset) in self.header["tensors"].items():
            dtype = getattr(torch, kind)
            views[name] = (
                self.data[offset : offset + math.prod(shape) * dtype.itemsize].view(dtype).view(shape)
            )
        return views

    def verify(self) -> None:
        """Raise `DamagedSnapshot` unless the data matches the header's checksum."""
        if _checksum(self.data) != self.header["checksum"]:
            raise DamagedSnapshot("its checksum does not match")

    def write(self, path: Path) -> None:
        """Write the file, so that `path` has either all of it or nothing."""
        header = json.dumps({**self.header, "checksum": _checksum(self.data)}, default=str).encode()
        opening = _OPENING.pack(_MAGIC, FORMAT_VERSION, len(header), zlib.crc32(header)) + header
        head = allocate(_rounded_up(len(opening), PAGE_BYTES))
        head.numpy()[: len(opening)] = np.frombuffer(opening, np.uint8)
        partial = path.with_suffix(".partial")
        try:
            try:
                _write(partial, head, self.data, getattr(os, "O_DIRECT", 0))
            except OSError:
                # Not every file system takes direct writes. Any other cause comes up again.
                _write(partial, head, self.data, 0)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    @classmethod
    def read(cls, path: Path) -> "Snapshot":
        """Read and verify a whole file, or raise `DamagedSnapshot`."""
        try:
            with path.open("rb") as file:
                header = _read_header(file)
                snapshot = cls(header, allocate(header["data_bytes"]))
                file.readinto(snapshot.data.numpy().data)
        except OSError as error:
            raise DamagedSnapshot(f"it cannot be read ({error})") from error
        snapshot.verify()
        return snapshot


def read_header(path: Path) -> dict[str, Any]:
    """Read a file's header alone. It raises `DamagedSnapshot` if that is corrupt, or if the file is cut short."""
    try:
        with path.open("rb") as file:
            return _read_header(file)
    except OSError as error:
        raise DamagedSnapshot(f"it cannot be read ({error})") from error


def allocate(size: int) -> Tensor:
    """Return `size` zero bytes of host memory that begin at a page."""
    memory = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    # Large pages are filled twice as fast.
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    with torch.inference_mode(False):
        return torch.frombuffer(memory, dtype=torch.uint8)


def _read_header(file: BinaryIO) -> dict[str, Any]:
    """Read the header, and leave the file at the start of the data."""
    size = os.fstat(file.fileno()).st_size
    magic, version, length, checksum = _OPENING.unpack(file.read(_OPENING.size).ljust(_OPENING.size))
    if magic != _MAGIC or length > size or zlib.crc32(text := file.read(length)) != checksum:
        raise DamagedSnapshot("its header is truncated or corrupt")
    if version > FORMAT_VERSION:
        raise LoCoError(
            f"{file.name} has format version {version}, and this loco-hf reads up to {FORMAT_VERSION}. Upgrade it."
        )
    header: dict[str, Any] = json.loads(text)
    if size != file.seek(_rounded_up(_OPENING.size + length, PAGE_BYTES)) + header["data_bytes"]:
        raise DamagedSnapshot("it is truncated")
    return header


def _write(path: Path, head: Tensor, data: Tensor, flags: int) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | flags, 0o600)
    try:
        for part in (head, data):
            rest = part.numpy().data
            while rest:
                rest = rest[os.write(descriptor, rest[: 1 << 26]) :]
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _checksum(data: Tensor) -> int:
    """Return the CRC of each page's sum, which takes a quarter of the time of a CRC of all bytes."""
    return zlib.crc32(data.numpy().view(np.uint64).reshape(-1, PAGE_BYTES // 8).sum(axis=1).tobytes())


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
