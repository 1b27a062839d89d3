"""The first step of a reduce: an uncompressed reduce-scatter inside the node.

After it, each rank has the node's mean of the segments that its inter-node group owns.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from loco_hf.comm import link as links
from loco_hf.comm.layout import Layout, Range, merged, put, take
from loco_hf.comm.link import Link


class IntraNodeReduce(ABC):
    """The reduce-scatter inside the node, for buffers of one layout."""

    size: int
    """The length of what `take` returns."""

    @abstractmethod
    def average(self, source: Tensor) -> None:
        """Overwrite the segments that this rank's inter-node group owns with their mean over the node."""

    @abstractmethod
    def take(self, source: Tensor) -> Tensor:
        """Return a flat copy of those segments."""

    @abstractmethod
    def put(self, source: Tensor, values: Tensor) -> None:
        """Write back what `take` returned."""

    @property
    @abstractmethod
    def ranges(self) -> dict[str, list[Range]]:
        """Where each parameter's values lie in what `take` returns."""


class _ByRows(IntraNodeReduce):
    """For a buffer that is every rank's shard in turn. A step does no work for each parameter or rank."""

    def __init__(self, link: Link, layout: Layout, shard_size: int) -> None:
        self._link, self._layout, self._shard_size = link, layout, shard_size
        self.size = len(link.peers) * shard_size

    def average(self, source: Tensor) -> None:
        if len(self._link.node_ranks) > 1:
            self._link.reduce_rows_in_node(self._rows(source))

    def take(self, source: Tensor) -> Tensor:
        return self._link.peer_rows(self._rows(source)).view(-1)

    def put(self, source: Tensor, values: Tensor) -> None:
        self._link.set_peer_rows(self._rows(source), values.view(len(self._link.peers), self._shard_size))

    @cached_property
    def ranges(self) -> dict[str, list[Range]]:
        _, sizes, targets = self._layout.segments_of(self._link.peers)
        starts = targets + self._shard_size * np.arange(len(sizes))[:, None]
        return {name: merged(starts[:, i], sizes[:, i]) for i, name in enumerate(self._layout.names)}

    def _rows(self, source: Tensor) -> Tensor:
        return source.view(self._link.topology.size, self._shard_size)


class _ByRanges(IntraNodeReduce):
    """For any other buffer. Such a buffer has whole parameters, in the order of the layout's names."""

    def __init__(self, link: Link, layout: Layout) -> None:
        self._link, self._layout, self._by_group = link, layout, []
        for group in link.inter_node_groups:
            starts, sizes, _ = (each.ravel() for each in layout.segments_of(group))
            order = np.argsort(starts, kind="stable")
            self._by_group.append(merged(starts[order], sizes[order]))
        self._own = self._by_group[link.local_index]
        self.size = sum(size for _, size in self._own)

    def average(self, source: Tensor) -> None:
        if len(self._link.node_ranks) == 1:
            return
        count = -(-self._layout.values * source.element_size() // links.CHUNK_BYTES)
        for index in range(count):
            ranges = [_chunk_of(each, index, count) for each in self._by_group]
            parts = [take(source, each) for each in ranges]
            self._link.reduce_scatter_in_node(parts)
            # A single range was a view, and has been reduced in place.
            if len(own := ranges[self._link.local_index]) > 1:
                put(source, own, parts[self._link.local_index])

    def take(self, source: Tensor) -> Tensor:
        # A single range is a view, and the result outlives the buffer.
        return take(source, self._own).to(torch.float32, copy=len(self._own) <= 1)

    def put(self, source: Tensor, values: Tensor) -> None:
        put(source, self._own, values)

    @cached_property
    def ranges(self) -> dict[str, list[Range]]:
        sizes = self._layout.segments_of(self._link.peers).sizes.sum(axis=0)
        starts = np.cumsum(sizes) - sizes
        return {name: merged(starts[i], sizes[i]) for i, name in enumerate(self._layout.names)}


def intra_node_reduce(link: Link, layout: Layout) -> IntraNodeReduce:
    """Return the reduce-scatter that suits `layout`."""
    return _ByRanges(link, layout) if layout.shard_size is None else _ByRows(link, layout, layout.shard_size)


def _chunk_of(ranges: list[Range], index: int, count: int) -> list[Range]:
    """Return one of `count` equal parts of the ranges."""
    if count == 1 or not ranges:
        return ranges
    starts, sizes = np.array(ranges).T
    offsets, total = np.cumsum(sizes) - sizes, int(sizes.sum())
    first, last = (np.clip(total * edge // count - offsets, 0, sizes) for edge in (index, index + 1))
    return merged(starts + first, last - first)
