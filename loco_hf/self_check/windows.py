"""Which entries of each parameter are sampled."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

JUDGED = 128
# With larger blocks the margins would outweigh the sample, and a whole parameter's peak stands in for them.
MAX_BLOCK_SIZE = 512

Groups = tuple[dist.ProcessGroup, ...]


class Subject(NamedTuple):
    """A parameter, as one rank computes with it."""

    size: int
    groups: Groups
    """The ranks that it is reduced or gathered over: a group for each dimension of their mesh."""
    copies: int = 1
    """How many of those ranks end with the same part of its gradient."""


class Windows:
    """A run of entries in each parameter, the same on every rank, as the rows of a table.

    Rounding depends on the peak of an entry's block, and we do not know where blocks start. So the judged
    entries have a margin on each side that holds the rest of any block that they may be in.
    """

    def __init__(
        self, subjects: Mapping[str, Subject], block_size: int, seed: int, device: torch.device
    ) -> None:
        self.subjects, self.device = dict(subjects), device
        self.covers_blocks = block_size <= MAX_BLOCK_SIZE
        self._margin = block_size - 1 if self.covers_blocks else 0
        self.width = JUDGED + 2 * self._margin
        self.rows = {name: row for row, name in enumerate(subjects)}
        self._starts = {
            name: zlib.crc32(f"{seed} {name}".encode()) % max(1, subject.size - JUDGED + 1) - self._margin
            for name, subject in subjects.items()
        }

    def table(self, width: int | None = None, dtype: torch.dtype = torch.float32) -> Tensor:
        # A check may begin in an evaluation, and a tensor made in inference mode cannot change afterwards.
        with torch.inference_mode(False):
            return torch.zeros(len(self.rows), width or self.width, dtype=dtype, device=self.device)

    def cut(self, name: str, part: Tensor, offset: int = 0) -> tuple[slice, Tensor]:
        """Where the window meets `part`, a flat piece of the parameter from `offset` on, and the values there."""
        start = self._starts[name]
        first = max(start, offset)
        last = max(first, min(start + self.width, offset + len(part), self.subjects[name].size))
        values = part.detach()[first - offset : last - offset]
        return slice(first - start, last - start), upload(values, self.device)

    def row(self, name: str, part: Tensor, offset: int = 0) -> Tensor:
        """The window's values in fp32, with zeros outside `part`."""
        place, values = self.cut(name, part, offset)
        row = torch.zeros(self.width, dtype=torch.float32, device=self.device)
        row[place] = values
        return row

    def judged(self, rows: Tensor) -> Tensor:
        return rows[..., self._margin : self._margin + JUDGED]

    def peaks(self, rows: Tensor) -> Tensor:
        """For each judged entry, the largest magnitude that its block can hold."""
        pooled = F.max_pool1d(rows.abs().reshape(-1, 1, self.width), 2 * self._margin + 1, stride=1)
        return pooled.reshape(*rows.shape[:-1], JUDGED)

    def column(self, values: Sequence[Any], dtype: torch.dtype = torch.float64) -> Tensor:
        """One value for each row."""
        return upload(torch.tensor(values, dtype=dtype, device="cpu"), self.device).unsqueeze(1)

    def summed(self, table: Tensor) -> Tensor:
        """Each row's sum over its parameter's ranks, by torch's own all-reduce. All of them must call it."""
        total = torch.empty_like(table)
        for groups, rows in self._cohorts():
            part = table.index_select(0, rows)
            for group in groups:
                dist.all_reduce(part, group=group)
            total.index_copy_(0, rows, part)
        return total

    def _cohorts(self) -> Iterator[tuple[Groups, Tensor]]:
        cohorts: dict[Groups, list[int]] = {}
        for row, subject in enumerate(self.subjects.values()):
            cohorts.setdefault(subject.groups, []).append(row)
        return ((groups, self.column(rows, torch.int64).squeeze(1)) for groups, rows in cohorts.items())


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """From pinned memory, a copy does not make the host wait for the device."""
    if tensor.device.type == device.type or device.type == "cpu":
        return tensor.to(device)
    return torch.empty_like(tensor, pin_memory=True).copy_(tensor).to(device, non_blocking=True)
