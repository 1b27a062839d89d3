"""Where each parameter's values lie in a wrapper's flat buffer, and which rank owns them."""

import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Run = tuple[int, int]
"""A start and a size."""


class Piece(NamedTuple):
    """The part of one parameter that one rank owns. A parameter has at most one piece for each rank."""

    name: str
    owner: int
    start: int
    """Its offset in the full buffer."""
    size: int
    target: int
    """Its offset in the owner's shard."""


class Layout:
    """The pieces of one buffer, the same on every rank. Keep it: what is derived from it is cached by identity."""

    def __init__(self, pieces: Iterable[Piece]) -> None:
        self.pieces = [piece for piece in pieces if piece.size > 0]
        self.names = list(dict.fromkeys(piece.name for piece in self.pieces))
        self._by_owner: dict[int, list[Piece]] = {}
        for piece in self.pieces:
            self._by_owner.setdefault(piece.owner, []).append(piece)

    def owned_by(self, *owners: int) -> list[Piece]:
        return [piece for owner in owners for piece in self._by_owner.get(owner, ())]

    @classmethod
    def chunked(cls, parameters: Iterable[tuple[str, int, int]], shard_size: int) -> "Layout":
        """For `(name, start, size)` in a buffer that is cut into consecutive shards wherever they fall."""
        pieces = []
        for name, start, size in parameters:
            for owner in range(start // shard_size, -(-(start + size) // shard_size)):
                first, last = max(start, owner * shard_size), min(start + size, (owner + 1) * shard_size)
                pieces.append(Piece(name, owner, first, last - first, first - owner * shard_size))
        return cls(pieces)

    @classmethod
    def dealt(
        cls, parameters: Iterable[tuple[str, int, int]], owners: Sequence[int], block_size: int
    ) -> "Layout":
        """For an all-reduce: deal each `(name, start, size)` out to `owners` in whole blocks.

        The split depends on the parameter alone, so its error state holds in whichever bucket it travels.
        """
        pieces = []
        for name, start, size in parameters:
            each, spare = divmod(-(-size // block_size), len(owners))
            # The name picks who gets the spare blocks, so that small parameters do not all go to rank 0.
            turn, end = zlib.crc32(name.encode()), start + size
            for index, owner in enumerate(owners):
                share = min((each + ((index + turn) % len(owners) < spare)) * block_size, end - start)
                pieces.append(Piece(name, owner, start, share, start))
                start += share
        return cls(pieces)


def merged(runs: Iterable[Run]) -> list[Run]:
    joined: list[Run] = []
    for start, size in runs:
        if joined and sum(joined[-1]) == start:
            joined[-1] = (joined[-1][0], joined[-1][1] + size)
        else:
            joined.append((start, size))
    return joined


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
