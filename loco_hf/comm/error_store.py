"""Storing the error that is fed back into the next gradient."""

import dataclasses
import math
import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from loco_hf.codec import Backend, Format, Segments, reference
from loco_hf.codec.format import HEADER_BYTES
from loco_hf.comm import streams
from loco_hf.comm.layout import Array
from loco_hf.errors import LoCoError


class _Slot(NamedTuple):
    """Where one parameter's error lies."""

    rows: slice
    segments: Array
    """A row with the owners of its segments, and a row with their sizes."""
    row_length: int


class ErrorStore:
    """Holds this rank's quantized error for each parameter.

    All of it lies in one buffer, so that one kernel launch can encode many parameters.
    """

    def __init__(self, form: Format, device: torch.device) -> None:
        self.format = form
        self._records = form.empty(0, device=device)
        self._blocks = 0
        self._slots: dict[str, _Slot] = {}
        self._signature: int | None = None
        self._segments: Segments | None = None

    def reserve(self, name: str, owners: Array, sizes: Array, row_length: int) -> Array:
        """Find or make room for the segments that `owners` have of a parameter, and return each one's first block."""
        blocks, segments = -(-sizes // self.format.block_size), np.stack([owners, sizes])[:, sizes > 0]
        if not segments.size:
            return blocks
        if name not in self._slots:
            self._slots[name] = _Slot(
                slice(self._blocks, self._blocks + int(blocks.sum())), segments, row_length
            )
            self._blocks, self._signature, self._segments = self._slots[name].rows.stop, None, None
        rows, known, _ = self._slots[name]
        if not np.array_equal(known, segments):
            raise LoCoError(f"The sharding of {name} changed after install(). Call remove(), then install().")
        firsts: Array = rows.start + np.cumsum(blocks) - blocks
        return firsts

    @property
    def nbytes(self) -> int:
        """The size of the buffer, even before it is allocated."""
        return self._blocks * self.format.record_bytes

    @property
    def records(self) -> Tensor:
        """The buffer, with a row for each block.

        It is allocated on first use, and grows if a parameter is unfrozen later.
        """
        old = self._records
        if len(old) < self._blocks:
            with torch.inference_mode(False):
                self._records = self.format.empty(self._blocks, device=old.device).zero_()
                self._records[: len(old)] = old
            streams.record_on_current(old)
        return self._records

    def clear(self) -> None:
        """Set the error to zero."""
        self.records.zero_()

    def clear_if(self, flag: Tensor) -> None:
        """Set the error to zero if `flag` is true, without making the host wait for the GPU."""
        if streams.current(flag.device) is not None:
            # A zero header zeroes its block.
            width = self.format.record_bytes if self.format.bits == 32 else HEADER_BYTES
            self.records[:, :width].masked_fill_(flag, 0)
        elif flag:
            self.clear()

    def norm(self, backend: Backend) -> float:
        """Return the L2 norm of the error. It waits for the device."""
        if self._segments is None:
            by_segment = [
                (size, slot.row_length) for slot in self._slots.values() for size in slot.segments[1]
            ]
            sizes, lengths = np.array(by_segment, dtype=np.int64).reshape(-1, 2).T
            self._segments = Segments.of(0, sizes, self.format.block_size, 0, lengths)
        return math.sqrt(backend.squared_norm(self.records, self._segments, self.format).item())

    def signature(self) -> int:
        """Return a hash that is equal for two stores if they hold the same segments of the same parameters."""
        if self._signature is None:
            by_owner = [(name, dict(slot.segments.T.tolist())) for name, slot in self._slots.items()]
            self._signature = zlib.crc32(repr(sorted(by_owner)).encode())
        return self._signature

    def views(self) -> dict[str, Tensor]:
        """Return each parameter's rows of the buffer, by name."""
        return {name: self.records[slot.rows] for name, slot in self._slots.items()}

    def to_host(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Return CPU copies of each parameter's records without their column bytes, and of those bytes."""
        copies = {name: view.to("cpu", copy=True) for name, view in self.views().items()}
        if not self.format.columns:
            return copies, {}
        column_bytes = {name: copy[:, -1].clone() for name, copy in copies.items()}
        return {name: copies.pop(name)[:, :-1].contiguous() for name in column_bytes}, column_bytes

    def fits(self, records: Mapping[str, Tensor], column_bytes: Mapping[str, Tensor]) -> bool:
        """Return whether `load` can take these tensors."""
        width = self.format.record_bytes - self.format.columns
        blocks = {name: slot.rows.stop - slot.rows.start for name, slot in self._slots.items()}
        records_fit = _shapes(records) == {name: (count, width) for name, count in blocks.items()}
        columns_fit = not column_bytes or _shapes(column_bytes) == {
            name: (count,) for name, count in blocks.items()
        }
        are_bytes = all(each.dtype == torch.uint8 for each in (*records.values(), *column_bytes.values()))
        return records_fit and columns_fit and are_bytes

    def load(
        self,
        records: Mapping[str, Tensor],
        column_bytes: Mapping[str, Tensor],
        row_lengths: Mapping[str, int],
    ) -> None:
        """Load what `to_host` returned, with the `row_lengths` of that store.

        Plain records load unchanged. So do records with column scales, unless this store has none or has other row
        lengths: they are then rounded again, to plain records.
        """
        for name, view in self.views().items():
            own = records[name]
            if column_bytes:
                own = torch.cat([own, column_bytes[name].to(own.device).unsqueeze(1)], dim=1)
                slot = self._slots[name]
                if not self.format.columns or row_lengths[name] != slot.row_length:
                    own = self._as_plain_records(own.cpu(), slot.segments[1], row_lengths[name])
            # A column byte of zero says that the record is a plain one.
            view.zero_()[:, : own.shape[1]] = own

    def row_lengths(self) -> dict[str, int]:
        """Return each parameter's row length, if the error has column scales."""
        return {name: slot.row_length for name, slot in self._slots.items() if self.format.columns}

    def _as_plain_records(self, records: Tensor, sizes: Array, row_length: int) -> Tensor:
        """Decode records with column scales, and encode them again without."""
        size = self.format.block_size
        padded = -(-sizes // size) * size
        segments = Segments.of(np.cumsum(padded) - padded, sizes, size, 0, row_length)
        values = records.new_zeros(len(records), size, dtype=torch.float32)
        reference.decode(
            records[None], segments, dataclasses.replace(self.format, columns=True), values.view(-1)
        )
        plain = dataclasses.replace(self.format, columns=False)
        return torch.cat([reference.compress(part, plain, part.isfinite()) for part in values.split(1 << 12)])


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(each.shape) for name, each in tensors.items()}
