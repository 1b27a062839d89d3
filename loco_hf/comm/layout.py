"""Where each parameter's values lie in a wrapper's flat buffer, and which rank owns them."""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, np.dtype[np.int64]]
Run = tuple[int, int]
"""A start and a size."""


class Pieces(NamedTuple):
    """The part of each parameter that some ranks own, as `[owners, parameters]` arrays. A piece may be empty."""

    starts: Array
    """Offsets in the full buffer."""
    sizes: Array
    targets: Array
    """Offsets in the owner's shard."""


class Layout:
    """The pieces of one buffer, the same on every rank. Keep it: what is derived from it is cached by identity.

    With thousands of ranks there are millions of pieces, so it holds a rule, and no list.
    """

    def __init__(
        self, names: list[str], values: int, cut: Callable[[Array], Any], width: int | None = None
    ) -> None:
        """`cut` takes a column of owners, and returns arrays that broadcast to their `Pieces`."""
        self.names, self.values, self._cut = names, values, cut
        self.width = width
        """If the buffer is every rank's shard in turn, the length of one."""

    def of(self, owners: Sequence[int]) -> Pieces:
        column = np.asarray(owners, dtype=np.int64)[:, None]
        return Pieces(*(np.broadcast_to(each, (len(owners), len(self.names))) for each in self._cut(column)))

    def owned_by(self, owner: int) -> dict[str, Run]:
        """Where each parameter lies in one rank's shard."""
        _, sizes, targets = (each[0].tolist() for each in self.of([owner]))
        return {
            name: (target, size)
            for name, target, size in zip(self.names, targets, sizes, strict=True)
            if size
        }

    @classmethod
    def interleaved(cls, parameters: Iterable[tuple[str, int, int]]) -> "Layout":
        """For `(name, chunk, size)`, where each rank's shard has the next chunk of every parameter, padded."""
        names, chunks, sizes = _columns(parameters)
        width = int(chunks.sum())
        targets = np.cumsum(chunks) - chunks

        def cut(owners: Array) -> Any:
            return owners * width + targets, np.clip(sizes - owners * chunks, 0, chunks), targets

        return cls(names, int(sizes.sum()), cut, width)

    @classmethod
    def flat(cls, parameters: Iterable[tuple[str, int, int]], shard_size: int) -> "Layout":
        """For `(name, start, size)` in a buffer that is cut into consecutive shards wherever they fall."""
        names, starts, sizes = _columns(parameters)

        def cut(owners: Array) -> Any:
            first, last = (
                np.clip(edge - owners * shard_size, 0, shard_size) for edge in (starts, starts + sizes)
            )
            return owners * shard_size + first, last - first, first

        return cls(names, int(sizes.sum()), cut, shard_size)

    @classmethod
    def for_all_reduce(
        cls, parameters: Iterable[tuple[str, int, int]], owners: Sequence[int], block_size: int
    ) -> "Layout":
        """For an all-reduce: deal each `(name, start, size)` out to `owners` in whole blocks.

        The split depends on the parameter alone, so its error state holds in whichever bucket it travels.
        """
        names, starts, sizes = _columns(parameters)
        count, places = len(owners), np.argsort(owners)
        each, spare = np.divmod(-(-sizes // block_size), count)
        # The name picks who gets the spare blocks, so that small parameters do not all go to rank 0.
        turns = np.array([zlib.crc32(name.encode()) % count for name in names], dtype=np.int64)

        def spares_before(turn: Array) -> Array:
            return turn // count * spare + np.minimum(turn % count, spare)

        def edge(place: Array) -> Array:
            blocks = place * each + spares_before(turns + place) - spares_before(turns)
            return starts + np.minimum(blocks * block_size, sizes)

        def cut(ranks: Array) -> Any:
            first = edge(places[ranks])
            return first, edge(places[ranks] + 1) - first, first

        return cls(names, int(sizes.sum()), cut)

    @classmethod
    def listed(cls, parameters: Mapping[str, Mapping[int, Run]]) -> "Layout":
        """For parameters with few owners each, which keep their runs where they are."""

        def cut(owners: Array) -> Any:
            starts, sizes = np.zeros((2, len(owners), len(parameters)), dtype=np.int64)
            rows = {owner: row for row, owner in enumerate(owners[:, 0].tolist())}
            for index, runs in enumerate(parameters.values()):
                for owner in runs.keys() & rows.keys():
                    starts[rows[owner], index], sizes[rows[owner], index] = runs[owner]
            return starts, sizes, starts

        return cls(
            list(parameters), sum(size for runs in parameters.values() for _, size in runs.values()), cut
        )


def merged(starts: Any, sizes: Any) -> list[Run]:
    """The runs in the order given, without the empty ones, and with neighbours joined."""
    starts, sizes = np.ravel(starts), np.ravel(sizes)
    starts, sizes = starts[sizes > 0], sizes[sizes > 0]
    if not len(sizes):
        return []
    firsts = np.flatnonzero(np.append(True, starts[1:] != (starts + sizes)[:-1]))
    return list(zip(starts[firsts].tolist(), np.add.reduceat(sizes, firsts).tolist(), strict=True))


def take(flat: Tensor, runs: Sequence[Run]) -> Tensor:
    """The runs end to end: a view where there is only one."""
    parts = [flat[start : start + size] for start, size in runs] or [flat[:0]]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def put(flat: Tensor, runs: Sequence[Run], values: Tensor) -> None:
    """The inverse of `take`."""
    parts = [flat[start : start + size] for start, size in runs]
    if len(parts) == 1:
        parts[0].copy_(values)
    elif parts:
        torch.split_with_sizes_copy(values.to(flat.dtype), [size for _, size in runs], out=parts)


def _columns(parameters: Iterable[tuple[str, int, int]]) -> tuple[list[str], Array, Array]:
    rows = list(parameters)
    first, second = np.array([row[1:] for row in rows], dtype=np.int64).reshape(-1, 2).T
    return [row[0] for row in rows], first, second
