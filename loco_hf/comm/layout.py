"""Where each parameter's values lie in a wrapper's flat buffer, and which rank owns them."""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, np.dtype[np.int64]]
Range = tuple[int, int]
"""The start and the size of some consecutive values in a flat tensor."""


class OwnedSegments(NamedTuple):
    """The segment of each parameter that some ranks own, as `[owners, parameters]` arrays. It may be empty."""

    starts: Array
    """Offsets in the full buffer."""
    sizes: Array
    targets: Array
    """Offsets in the owner's shard."""


class Layout:
    """Describes one flat buffer: which rank owns which segment of each parameter. It is the same on every rank.

    With thousands of ranks there are millions of segments, so a layout holds a rule and no list. Build one with a
    class method, and keep it: what is derived from a layout is cached by its identity.

    Args:
        names: The parameters in the buffer.
        values: How many values they have together, without padding.
        locate: Takes an `[owners, 1]` array of ranks, and returns three arrays that broadcast to `OwnedSegments`.
        shard_size: The length of one shard, if the buffer is every rank's shard in turn.
    """

    def __init__(
        self, names: list[str], values: int, locate: Callable[[Array], Any], shard_size: int | None = None
    ) -> None:
        self.names, self.values, self.shard_size, self._locate = names, values, shard_size, locate

    def segments_of(self, owners: Sequence[int]) -> OwnedSegments:
        """Return the segments that the ranks `owners` own."""
        arrays = self._locate(np.asarray(owners, dtype=np.int64)[:, None])
        return OwnedSegments(*(np.broadcast_to(each, (len(owners), len(self.names))) for each in arrays))

    def owned_by(self, owner: int) -> dict[str, Range]:
        """Return where each parameter lies in one rank's shard. Those that it has no part of are left out."""
        _, sizes, targets = (each[0].tolist() for each in self.segments_of([owner]))
        return {
            name: (target, size)
            for name, target, size in zip(self.names, targets, sizes, strict=True)
            if size
        }

    @classmethod
    def interleaved(cls, parameters: Iterable[tuple[str, int, int]]) -> "Layout":
        """Describe a buffer in which each rank's shard has a padded part of every parameter, as in FSDP2.

        Each parameter is given as `(name, size of one rank's padded part, size)`.
        """
        names, part_sizes, sizes = _unzip(parameters)
        shard_size = int(part_sizes.sum())
        targets = np.cumsum(part_sizes) - part_sizes

        def locate(owners: Array) -> Any:
            return owners * shard_size + targets, np.clip(sizes - owners * part_sizes, 0, part_sizes), targets

        return cls(names, int(sizes.sum()), locate, shard_size)

    @classmethod
    def flat(cls, parameters: Iterable[tuple[str, int, int]], shard_size: int) -> "Layout":
        """Describe a buffer of whole parameters that is cut into equal shards wherever they fall, as in FSDP1.

        Each parameter is given as `(name, start, size)`.
        """
        names, starts, sizes = _unzip(parameters)

        def locate(owners: Array) -> Any:
            first, last = (
                np.clip(edge - owners * shard_size, 0, shard_size) for edge in (starts, starts + sizes)
            )
            return owners * shard_size + first, last - first, first

        return cls(names, int(sizes.sum()), locate, shard_size)

    @classmethod
    def for_all_reduce(
        cls, parameters: Iterable[tuple[str, int, int]], owners: Sequence[int], block_size: int
    ) -> "Layout":
        """Describe a buffer that is not sharded, by splitting each parameter among `owners` in whole blocks.

        Each parameter is given as `(name, start, size)`. Its split depends on its name and size alone, so its
        stored error stays valid in whichever bucket it travels.
        """
        names, starts, sizes = _unzip(parameters)
        count, positions = len(owners), np.argsort(owners)
        each, spare = np.divmod(-(-sizes // block_size), count)
        # The name picks who gets the spare blocks, so that small parameters do not all go to rank 0.
        shifts = np.array([zlib.crc32(name.encode()) % count for name in names], dtype=np.int64)

        def spares_before(position: Array) -> Array:
            return position // count * spare + np.minimum(position % count, spare)

        def edge(position: Array) -> Array:
            blocks = position * each + spares_before(shifts + position) - spares_before(shifts)
            return starts + np.minimum(blocks * block_size, sizes)

        def locate(ranks: Array) -> Any:
            first = edge(positions[ranks])
            return first, edge(positions[ranks] + 1) - first, first

        return cls(names, int(sizes.sum()), locate)

    @classmethod
    def listed(cls, parameters: Mapping[str, Mapping[int, Range]]) -> "Layout":
        """Describe a buffer whose parameters have few owners each, as a bucket of ZeRO-2.

        `parameters` has each owner's range in the buffer. An owner's result is written to that same range.
        """

        def locate(owners: Array) -> Any:
            starts, sizes = np.zeros((2, len(owners), len(parameters)), dtype=np.int64)
            rows = {owner: row for row, owner in enumerate(owners[:, 0].tolist())}
            for index, ranges in enumerate(parameters.values()):
                for owner in ranges.keys() & rows.keys():
                    starts[rows[owner], index], sizes[rows[owner], index] = ranges[owner]
            return starts, sizes, starts

        values = sum(size for ranges in parameters.values() for _, size in ranges.values())
        return cls(list(parameters), values, locate)


def merged(starts: Any, sizes: Any) -> list[Range]:
    """Return the ranges in the order given, without the empty ones, and with adjacent ones joined."""
    starts, sizes = np.ravel(starts), np.ravel(sizes)
    starts, sizes = starts[sizes > 0], sizes[sizes > 0]
    if not len(sizes):
        return []
    firsts = np.flatnonzero(np.append(True, starts[1:] != (starts + sizes)[:-1]))
    return list(zip(starts[firsts].tolist(), np.add.reduceat(sizes, firsts).tolist(), strict=True))


def take(flat: Tensor, ranges: Sequence[Range]) -> Tensor:
    """Return the values in `ranges`, end to end. With only one range the result is a view."""
    parts = [flat[start : start + size] for start, size in ranges] or [flat[:0]]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def put(flat: Tensor, ranges: Sequence[Range], values: Tensor) -> None:
    """Write `values` to the `ranges` of `flat`. It is the inverse of `take`."""
    parts = [flat[start : start + size] for start, size in ranges]
    if len(parts) == 1:
        parts[0].copy_(values)
    elif parts:
        torch.split_with_sizes_copy(values.to(flat.dtype), [size for _, size in ranges], out=parts)


def _unzip(parameters: Iterable[tuple[str, int, int]]) -> tuple[list[str], Array, Array]:
    rows = list(parameters)
    first, second = np.array([row[1:] for row in rows], dtype=np.int64).reshape(-1, 2).T
    return [row[0] for row in rows], first, second
