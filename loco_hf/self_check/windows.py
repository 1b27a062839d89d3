"""The choice of which entries of each parameter the self-check samples."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

# How many consecutive entries of each parameter are compared with their exact values.
JUDGED = 128
# With larger blocks the margins would outweigh the sample, so a whole parameter's peak is used in their place.
MAX_BLOCK_SIZE = 512

Groups = tuple[dist.ProcessGroup, ...]


class ParameterInfo(NamedTuple):
    """What the self-check must know of a parameter."""

    size: int
    """Its number of values, as one rank computes with it."""
    groups: Groups
    """The ranks that it is reduced or gathered over, as one group for each dimension of their mesh."""
    copies: int = 1
    """How many of those ranks end with the same shard of its gradient."""


class Windows:
    """One window of consecutive entries in each parameter, the same on every rank.

    Samples are kept in tables, which have one row for each parameter's window. An entry's rounding depends on the
    peak of its block, and the check does not know where blocks start. So the `JUDGED` entries in the middle of a
    window have a margin on each side, which holds the rest of any block that they may be in.
    """

    def __init__(
        self, parameters: Mapping[str, ParameterInfo], block_size: int, seed: int, device: torch.device
    ) -> None:
        self.parameters, self.device = dict(parameters), device
        self.covers_blocks = block_size <= MAX_BLOCK_SIZE
        self._margin = block_size - 1 if self.covers_blocks else 0
        self.width = JUDGED + 2 * self._margin
        self.rows = {name: row for row, name in enumerate(parameters)}
        # A hash picks the place, so that no random generator of the user's is advanced.
        self._starts = {
            name: zlib.crc32(f"{seed} {name}".encode()) % max(1, info.size - JUDGED + 1) - self._margin
            for name, info in parameters.items()
        }

    def table(self, width: int | None = None, dtype: torch.dtype = torch.float32) -> Tensor:
        """Allocate zeros with one row for each parameter, as wide as a window unless `width` is given."""
        # A check may begin in an evaluation, and a tensor made in inference mode cannot change afterwards.
        with torch.inference_mode(False):
            return torch.zeros(len(self.rows), width or self.width, dtype=dtype, device=self.device)

    def intersect(self, name: str, shard: Tensor, offset: int = 0) -> tuple[slice, Tensor]:
        """Return the places in a parameter's window that `shard` covers, and the values there.

        `shard` is a flat segment of the parameter that begins at `offset`.
        """
        start = self._starts[name]
        first = max(start, offset)
        last = max(first, min(start + self.width, offset + len(shard), self.parameters[name].size))
        values = shard.detach()[first - offset : last - offset]
        return slice(first - start, last - start), upload(values, self.device)

    def row(self, name: str, shard: Tensor, offset: int = 0) -> Tensor:
        """Return a parameter's window in fp32, with zeros where `shard` does not cover it."""
        places, values = self.intersect(name, shard, offset)
        row = torch.zeros(self.width, dtype=torch.float32, device=self.device)
        row[places] = values
        return row

    def judged(self, rows: Tensor) -> Tensor:
        """Return a view of `rows` without the margins."""
        return rows[..., self._margin : self._margin + JUDGED]

    def peaks(self, rows: Tensor) -> Tensor:
        """Return, for each judged entry, the largest magnitude that its block can hold."""
        pooled = F.max_pool1d(rows.abs().reshape(-1, 1, self.width), 2 * self._margin + 1, stride=1)
        return pooled.reshape(*rows.shape[:-1], JUDGED)

    def column(self, values: Sequence[Any], dtype: torch.dtype = torch.float64) -> Tensor:
        """Upload one number for each parameter, as a column that broadcasts over a table."""
        return upload(torch.tensor(values, dtype=dtype, device="cpu"), self.device).unsqueeze(1)

    def all_reduce(self, table: Tensor) -> Tensor:
        """Return each row's exact sum over its parameter's ranks, using torch's own all-reduce.

        All of those ranks must call it.
        """
        total = torch.empty_like(table)
        for groups, rows in self._rows_by_groups():
            selected = table.index_select(0, rows)
            for group in groups:
                dist.all_reduce(selected, group=group)
            total.index_copy_(0, rows, selected)
        return total

    def _rows_by_groups(self) -> Iterator[tuple[Groups, Tensor]]:
        by_groups: dict[Groups, list[int]] = {}
        for row, info in enumerate(self.parameters.values()):
            by_groups.setdefault(info.groups, []).append(row)
        return ((groups, self.column(rows, torch.int64).squeeze(1)) for groups, rows in by_groups.items())


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy a tensor to `device`, through pinned memory so that the host does not wait for the device."""
    if tensor.device.type == device.type or device.type == "cpu":
        return tensor.to(device)
    return torch.empty_like(tensor, pin_memory=True).copy_(tensor).to(device, non_blocking=True)
