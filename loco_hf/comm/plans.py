"""Working out from a layout what this rank sends to which peer, in chunks of bounded size."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loco_hf.codec import Segments
from loco_hf.comm.error_store import ErrorStore
from loco_hf.comm.layout import Array, Layout, Range, merged
from loco_hf.comm.link import Link

# An all-reduce compresses the mean again, and keeps a second error for that under this prefix.
MEAN = "mean/"
# A chunk's temporaries take up to 8 bytes for each of its values.
CHUNK_VALUES, BYTES_PER_CHUNK_VALUE = 1 << 27, 8


class _SegmentTable(NamedTuple):
    """`OwnedSegments`, each segment's first block in the stored error, and each parameter's row length."""

    starts: Array
    sizes: Array
    targets: Array
    errors: Array
    row_lengths: Array
    """The blocks in a band of each parameter. Without column scales that is 1, so a cut may follow any block."""

    def chunk(self, index: int, count: int, block_size: int) -> "_SegmentTable":
        """Return one of `count` equal parts of each owner's blocks, as nearly as whole bands allow."""
        if count == 1:
            return self
        blocks = -(-self.sizes // block_size)
        offsets, totals = np.cumsum(blocks, axis=1) - blocks, blocks.sum(axis=1, keepdims=True)
        first, last = (np.clip(totals * edge // count - offsets, 0, blocks) for edge in (index, index + 1))
        first, last = (np.where(cut < blocks, cut - cut % self.row_lengths, cut) for cut in (first, last))
        skipped = first * block_size
        sizes = np.maximum(0, np.minimum(last * block_size, self.sizes) - skipped)
        return self._replace(
            starts=self.starts + skipped,
            sizes=sizes,
            targets=self.targets + skipped,
            errors=self.errors + first,
        )


class ExchangePlan:
    """The chunks in which one layout travels over one link.

    It is made once for each layout, so that a step does no work for each parameter.

    Args:
        layout: The buffer.
        link: The ranks that exchange it.
        block_size: The codec's block size.
        errors: Where to reserve room for the error, if the exchange has error feedback.
        to_all: Whether the exchange ends with all segments on every rank, as an all-reduce or all-gather does.
        uncompressed: Whether the values travel as they are, which needs smaller chunks.
        only: The parameters to exchange, if not all. The others keep their room in `errors`, as stored state has it.
        values: A bound on how many values those have, which is the same on all ranks.
        row_lengths: The parameters' row lengths, if the format has column scales.
    """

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
        values: int | None = None,
        row_lengths: Mapping[str, int] | None = None,
    ) -> None:
        self.layout, self.link, self.block_size = layout, link, block_size
        self._chosen = None
        lengths = (1 if row_lengths is None else row_lengths.get(name, block_size) for name in layout.names)
        self._row_lengths = np.fromiter(lengths, np.int64)
        self.peer_segments = self.segments_of(link.peers)
        self.values = int(self.peer_segments.sizes.sum())
        """How many values this rank's inter-node group owns, with those of parameters that are left out."""
        self.mean_errors = np.zeros(len(layout.names), dtype=np.int64)
        if errors is not None:
            self._reserve(errors, to_all)
        if only is not None:
            self._chosen = np.array([name in only for name in layout.names])
            self.peer_segments = self.peer_segments._replace(sizes=self.peer_segments.sizes * self._chosen)
        # All ranks that take part must come to one count. A rank receives its shard once from each peer.
        largest_shard = int(self.peer_segments.sizes.sum(axis=1).max())
        most = (layout.values if values is None else values) if to_all else len(link.peers) * largest_shard
        count = max(1, -(-most * (2 if uncompressed else 1) // CHUNK_VALUES))
        self.chunks = [Chunk(self, index, count) for index in range(count)]

    def segments_of(self, owners: list[int]) -> _SegmentTable:
        """Return the segments that `owners` own. Those of parameters that are left out are empty."""
        starts, sizes, targets = self.layout.segments_of(owners)
        sizes = sizes if self._chosen is None else sizes * self._chosen
        return _SegmentTable(
            starts, sizes, targets, np.broadcast_to(np.int64(0), sizes.shape), self._row_lengths
        )

    def _reserve(self, errors: ErrorStore, with_mean: bool) -> None:
        link, sizes = self.link, self.peer_segments.sizes
        # Stored state has a parameter's segments in the topology's order, which may differ from the link's.
        owners = np.array(link.topology.peers)
        rows = np.argsort(link.peers)[np.argsort(np.argsort(owners))]
        firsts = np.zeros(sizes.shape, dtype=np.int64)
        for index, name in enumerate(self.layout.names):
            row_length = int(self._row_lengths[index])
            firsts[rows, index] = errors.reserve(name, owners, sizes[rows, index], row_length)
            if with_mean:
                own = np.array([link.topology.rank]), sizes[link.node_index, index : index + 1]
                self.mean_errors[index] = errors.reserve(MEAN + name, *own, row_length)[0]
        self.peer_segments = self.peer_segments._replace(errors=firsts)


class Chunk:
    """What travels in one message: an equal part of each owner's segments.

    Attributes:
        values: How many values each of the link's peers owns.
        blocks: How many of the codec's blocks those take.
        own_values: How many values this rank owns.
        values_sent: How many values the other peers own.
    """

    def __init__(self, plan: ExchangePlan, index: int, count: int) -> None:
        self._plan, self._index, self._count = plan, index, count
        self._block_size, self._own_row = plan.block_size, plan.link.node_index
        sizes = self._table.sizes
        self.values: list[int] = sizes.sum(axis=1).tolist()
        self.blocks: list[int] = (-(-sizes // self._block_size)).sum(axis=1).tolist()
        self.own_values = self.values[self._own_row]
        self.values_sent = sum(self.values) - self.own_values

    @cached_property
    def outgoing(self) -> Segments:
        """The segments of all peers, as they lie in the full buffer."""
        table = self._table
        return self._segments(table.starts, table.sizes, table.errors)

    @cached_property
    def to_others(self) -> Segments:
        """`outgoing` without this rank's own segments."""
        table = self._table
        others = np.arange(len(table.sizes)) != self._own_row
        return self._segments(table.starts[others], table.sizes[others], table.errors[others])

    @cached_property
    def own_ranges(self) -> list[Range]:
        """Where this rank's segments lie in the full buffer."""
        table = self._table
        return merged(table.starts[self._own_row], table.sizes[self._own_row])

    @cached_property
    def shard(self) -> Segments:
        """This rank's segments, as they lie in its shard."""
        table = self._table
        return self._segments(table.targets[self._own_row], table.sizes[self._own_row])

    @cached_property
    def stacked(self) -> Segments:
        """The segments of all peers, as they lie in a tensor with a row for each peer's shard."""
        table, shard_size = self._table, self._plan.layout.shard_size or 0
        starts = table.targets + shard_size * np.arange(len(table.sizes))[:, None]
        return self._segments(starts, table.sizes)

    @cached_property
    def packed(self) -> Segments:
        """This rank's segments end to end. Their error is the one for the second half of an all-reduce."""
        table, plan, row = self._table, self._plan, self._own_row
        sizes, skipped = table.sizes[row], (table.errors - plan.peer_segments.errors)[row]
        return self._segments(np.cumsum(sizes) - sizes, sizes, plan.mean_errors + skipped)

    @cached_property
    def by_inter_node_group(self) -> list[Segments]:
        """The segments of each inter-node group, as they lie in the full buffer."""
        tables = (
            self._part_of(self._plan.segments_of(owners)) for owners in self._plan.link.inter_node_groups
        )
        return [self._segments(table.starts, table.sizes) for table in tables]

    def records_of(self, names: Collection[str]) -> list[Range]:
        """Return where some parameters' blocks lie among the blocks of `stacked`."""
        blocks = -(-self._table.sizes // self._block_size)
        chosen = np.array([name in names for name in self._plan.layout.names])
        return merged(np.cumsum(blocks) - blocks.ravel(), blocks * chosen)

    def _segments(self, starts: Array, sizes: Array, errors: Array | int = 0) -> Segments:
        return Segments.of(starts, sizes, self._block_size, errors, self._plan.peer_segments.row_lengths)

    @property
    def _table(self) -> _SegmentTable:
        return self._part_of(self._plan.peer_segments)

    def _part_of(self, table: _SegmentTable) -> _SegmentTable:
        return table.chunk(self._index, self._count, self._block_size)


def ranges_of(segments: Segments) -> list[Range]:
    """Return the codec's segments as plain ranges, for values that travel uncompressed."""
    return merged(segments.array[:, 0], segments.array[:, 1])
