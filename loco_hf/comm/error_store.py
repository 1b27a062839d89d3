"""The error state: kept by parameter, in one buffer so that one kernel launch serves a whole unit."""

import zlib
from collections.abc import Mapping

import torch
from torch import Tensor

from loco_hf.codec import Backend, Format, Span, Spans
from loco_hf.codec.format import HEADER_BYTES
from loco_hf.errors import LoCoError

# Values decoded at a time for the norm.
NORM_CHUNK = 1 << 22


class ErrorStore:
    def __init__(self, form: Format, device: torch.device) -> None:
        self.format = form
        self._records = form.empty(0, device=device)
        self._blocks = 0
        self._slots: dict[str, tuple[slice, dict[int, int]]] = {}

    def place(self, name: str, sizes: dict[int, int]) -> dict[int, int]:
        """Find or make room for a parameter's pieces, given by owner, and return each one's first block."""
        if name not in self._slots:
            blocks = sum(map(self.format.blocks, sizes.values()))
            self._slots[name] = slice(self._blocks, self._blocks + blocks), sizes
            self._blocks += blocks
        rows, known = self._slots[name]
        if known != sizes:
            raise LoCoError(f"The sharding of {name} changed after install(). Call remove(), then install().")
        firsts, block = {}, rows.start
        for owner, size in known.items():
            firsts[owner] = block
            block += self.format.blocks(size)
        return firsts

    @property
    def records(self) -> Tensor:
        """All records. The buffer is made on first use, and grows if a parameter is unfrozen later."""
        old = self._records
        if len(old) < self._blocks:
            with torch.inference_mode(False):
                self._records = self.format.empty(self._blocks, device=old.device).zero_()
                self._records[: len(old)] = old
            if old.device.type != "cpu":
                old.record_stream(torch.accelerator.current_stream(old.device))
        return self._records

    def clear(self) -> None:
        self.records.zero_()

    def clear_if(self, flag: Tensor) -> None:
        """Clear without reading `flag` on the host, which would wait for the GPU."""
        if flag.device.type != "cpu":
            # A zero header zeroes its block.
            width = self.format.record_bytes if self.format.bits == 32 else HEADER_BYTES
            self.records[:, :width].masked_fill_(flag, 0)
        elif flag:
            self.clear()

    def norm(self, backend: Backend) -> float:
        size = self.format.block_size
        total = torch.zeros((), dtype=torch.float64, device=self.records.device)
        for records in self.records.split(max(1, NORM_CHUNK // size)):
            if self.format.bits == 32:
                values = records.view(torch.float32)
            else:
                values = torch.empty(len(records) * size, dtype=torch.float32, device=records.device)
                backend.decode(records[None], Spans([Span(0, len(values))], size), self.format, values)
            total += torch.linalg.vector_norm(values).double().square()
        return total.sqrt().item()

    def signature(self) -> int:
        """Equal for two stores only if they hold the same pieces of the same parameters."""
        return zlib.crc32(repr(sorted((name, sizes) for name, (_, sizes) in self._slots.items())).encode())

    def views(self) -> dict[str, Tensor]:
        return {name: self.records[rows] for name, (rows, _) in self._slots.items()}

    def fits(self, tensors: Mapping[str, Tensor]) -> bool:
        shapes = {name: (view.shape, view.dtype) for name, view in self.views().items()}
        return shapes == {name: (tensor.shape, tensor.dtype) for name, tensor in tensors.items()}
