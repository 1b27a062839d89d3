"""A layout worked out for one link: what this rank sends to whom, in slices of bounded size."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loco_hf.codec import Segments
from loco_hf.comm.error_store import ErrorStore
from loco_hf.comm.layout import Array, Layout, Run, merged
from loco_hf.comm.link import Link

# Prefix of the error that an all-reduce keeps for the mean, which it compresses again.
MEAN = "mean/"
# A slice's temporaries take up to 8 bytes for each of these values.
CHUNK_VALUES, BYTES_PER_CHUNK_VALUE = 1 << 27, 8


class _Shares(NamedTuple):
    """`Pieces`, and each one's first block in the stored error."""

    starts: Array
    sizes: Array
    targets: Array
    errors: Array

    def part(self, index: int, count: int, block_size: int) -> "_Shares":
        """One of `count` equal parts of each owner's blocks."""
        if count == 1:
            return self
        blocks = -(-self.sizes // block_size)
        offsets, totals = np.cumsum(blocks, axis=1) - blocks, blocks.sum(axis=1, keepdims=True)
        first, last = (np.clip(totals * edge // count - offsets, 0, blocks) for edge in (index, index + 1))
        skipped = first * block_size
        sizes = np.maximum(0, np.minimum(last * block_size, self.sizes) - skipped)
        return _Shares(self.starts + skipped, sizes, self.targets + skipped, self.errors + first)


class ExchangePlan:
    """Made once for each layout, so that a step does no work for each parameter."""

    def __init__(
        self,
        layout: Layout,
        link: Link,
        block_size: int,
        errors: ErrorStore | None = None,
        *,
        to_all: bool = False,
        uncompressed: bool = False,
        only: Collection[str] | None = None,
    ) -> None:
        """`to_all` is for an exchange that ends with all pieces on every rank. `only` leaves the others out."""
        self.layout, self.link, self.block_size = layout, link, block_size
        self._chosen = None if only is None else np.array([name in only for name in layout.names])
        self.column = self.shares(link.peers)
        self.values = int(self.column.sizes.sum())
        self.mean_errors = np.zeros(len(layout.names), dtype=np.int64)
        if errors is not None:
            self._place(errors, to_all)
        # All ranks that take part must come to one count. The inbox has the largest share once for each peer.
        most = layout.values if to_all else len(link.peers) * int(self.column.sizes.sum(axis=1).max())
        count = max(1, -(-most * (2 if uncompressed else 1) // CHUNK_VALUES))
        self.slices = [Chunk(self, index, count) for index in range(count)]

    def shares(self, owners: list[int]) -> _Shares:
        starts, sizes, targets = self.layout.of(owners)
        sizes = sizes if self._chosen is None else sizes * self._chosen
        return _Shares(starts, sizes, targets, np.broadcast_to(np.int64(0), sizes.shape))

    def _place(self, errors: ErrorStore, with_mean: bool) -> None:
        link, sizes = self.link, self.column.sizes
        # Stored state has a parameter's pieces in the topology's order.
        owners = np.array(link.topology.peers)
        rows = np.argsort(link.peers)[np.argsort(np.argsort(owners))]
        firsts = np.zeros(sizes.shape, dtype=np.int64)
        for index, name in enumerate(self.layout.names):
            firsts[rows, index] = errors.place(name, owners, sizes[rows, index])
            if with_mean:
                own = np.array([link.topology.rank]), sizes[link.node_index, index : index + 1]
                self.mean_errors[index] = errors.place(MEAN + name, *own)[0]
        self.column = self.column._replace(errors=firsts)


class Chunk:
    """A part of each owner's pieces. Lists with an entry for each peer are in the link's order."""

    def __init__(self, routes: ExchangePlan, index: int, count: int) -> None:
        self._routes, self._part, self._size = routes, (index, count, routes.block_size), routes.block_size
        self._row = routes.link.node_index
        sizes = self._column.sizes
        self.values: list[int] = sizes.sum(axis=1).tolist()
        self.blocks: list[int] = (-(-sizes // self._size)).sum(axis=1).tolist()
        self.own_values = self.values[self._row]
        self.values_sent = sum(self.values) - self.own_values

    @cached_property
    def outgoing(self) -> Segments:
        """The column's pieces in the full buffer."""
        column = self._column
        return Segments.of(column.starts, column.sizes, self._size, column.errors)

    @cached_property
    def shard(self) -> Segments:
        """This rank's pieces in its shard."""
        column = self._column
        return Segments.of(column.targets[self._row], column.sizes[self._row], self._size)

    @cached_property
    def stacked(self) -> Segments:
        """The column's pieces in its shards, end to end."""
        column, width = self._column, self._routes.layout.width or 0
        return Segments.of(
            column.targets + width * np.arange(len(column.sizes))[:, None], column.sizes, self._size
        )

    @cached_property
    def mean(self) -> Segments:
        """This rank's pieces end to end, for the second half of an all-reduce."""
        column, routes = self._column, self._routes
        sizes, skipped = column.sizes[self._row], (column.errors - routes.column.errors)[self._row]
        return Segments.of(np.cumsum(sizes) - sizes, sizes, self._size, routes.mean_errors + skipped)

    @cached_property
    def columns(self) -> list[Segments]:
        """The pieces of each of the node's columns, in the full buffer."""
        shares = (
            self._routes.shares(owners).part(*self._part) for owners in self._routes.link.inter_node_groups
        )
        return [Segments.of(each.starts, each.sizes, self._size) for each in shares]

    def records_of(self, names: Collection[str]) -> list[Run]:
        """Where some parameters' blocks lie among those of `stacked`."""
        blocks = -(-self._column.sizes // self._size)
        chosen = np.array([name in names for name in self._routes.layout.names])
        return merged(np.cumsum(blocks) - blocks.ravel(), blocks * chosen)

    @property
    def _column(self) -> _Shares:
        return self._routes.column.part(*self._part)


def runs_of(segments: Segments) -> list[Run]:
    """For values that travel uncompressed."""
    return merged(segments.array[:, 0], segments.array[:, 1])
