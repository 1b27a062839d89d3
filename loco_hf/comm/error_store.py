"""Storing the error that is fed back into the next gradient."""

import math
import zlib
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from loco_hf.codec import Backend, Format
from loco_hf.codec.format import HEADER_BYTES
from loco_hf.comm import streams
from loco_hf.comm.layout import Array
from loco_hf.errors import LoCoError


class ErrorStore:
    """Holds this rank's quantized error for each parameter.

    All of it lies in one buffer, so that one kernel launch can encode many parameters.
    """

    def __init__(self, form: Format, device: torch.device) -> None:
        self.format = form
        self._records = form.empty(0, device=device)
        self._blocks = 0
        self._slots: dict[str, tuple[slice, Array]] = {}
        self._signature: int | None = None

    def reserve(self, name: str, owners: Array, sizes: Array) -> Array:
        """Find or make room for the segments that `owners` have of a parameter, and return each one's first block."""
        blocks, segments = -(-sizes // self.format.block_size), np.stack([owners, sizes])[:, sizes > 0]
        if not segments.size:
            return blocks
        if name not in self._slots:
            self._slots[name] = slice(self._blocks, self._blocks + int(blocks.sum())), segments
            self._blocks, self._signature = self._slots[name][0].stop, None
        rows, known = self._slots[name]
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
        return math.sqrt(backend.squared_norm(self.records, self.format).item())

    def signature(self) -> int:
        """Return a hash that is equal for two stores if they hold the same segments of the same parameters."""
        if self._signature is None:
            by_owner = [(name, dict(sizes.T.tolist())) for name, (_, sizes) in self._slots.items()]
            self._signature = zlib.crc32(repr(sorted(by_owner)).encode())
        return self._signature

    def views(self) -> dict[str, Tensor]:
        """Return each parameter's rows of the buffer, by name."""
        return {name: self.records[rows] for name, (rows, _) in self._slots.items()}

    def fits(self, tensors: Mapping[str, Tensor]) -> bool:
        """Return whether `tensors` has the names, shapes and dtypes of `views`."""
        shapes = {name: (view.shape, view.dtype) for name, view in self.views().items()}
        return shapes == {name: (tensor.shape, tensor.dtype) for name, tensor in tensors.items()}
