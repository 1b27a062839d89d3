"""The step inside the node. It leaves the node's mean in the pieces that this rank's column owns, in place."""

import numpy as np
import torch
from torch import Tensor

from loco_hf.comm import link as links
from loco_hf.comm.layout import Layout, Run, merged, put, take
from loco_hf.comm.link import Link


class RowColumn:
    """For a buffer with a row for each rank, where no work is done for each parameter or rank."""

    def __init__(self, link: Link, width: int) -> None:
        self._link, self._shape = link, (link.topology.size, width)

    def average(self, source: Tensor) -> None:
        if len(self._link.node_ranks) > 1:
            self._link.average_rows(source.view(self._shape))

    def take(self, source: Tensor) -> Tensor:
        return self._link.column_of(source.view(self._shape))

    def put(self, source: Tensor, column: Tensor) -> None:
        self._link.set_column(source.view(self._shape), column)


class RunColumn:
    """For any other buffer. What `take` gives is in the buffer's order, and so parameter by parameter."""

    def __init__(self, link: Link, layout: Layout) -> None:
        self._link, self._runs = link, []
        for column in link.inter_node_groups:
            starts, sizes, _ = (each.ravel() for each in layout.of(column))
            order = np.argsort(starts, kind="stable")
            self._runs.append(merged(starts[order], sizes[order]))
        self._values = layout.values

    def average(self, source: Tensor) -> None:
        if len(self._link.node_ranks) == 1:
            return
        count = -(-self._values * source.element_size() // links.CHUNK_BYTES)
        for index in range(count):
            runs = [_share(each, index, count) for each in self._runs]
            parts = [take(source, each) for each in runs]
            self._link.average(parts)
            if len(own := runs[self._link.local_index]) > 1:
                put(source, own, parts[self._link.local_index])

    def take(self, source: Tensor) -> Tensor:
        runs = self._runs[self._link.local_index]
        # A single run is a view, and the result outlives the buffer.
        return take(source, runs).to(torch.float32, copy=len(runs) <= 1)

    def put(self, source: Tensor, column: Tensor) -> None:
        put(source, self._runs[self._link.local_index], column)


def column_for(link: Link, layout: Layout) -> RowColumn | RunColumn:
    return RunColumn(link, layout) if layout.width is None else RowColumn(link, layout.width)


def _share(runs: list[Run], index: int, count: int) -> list[Run]:
    """One of `count` equal parts of the runs."""
    if count == 1 or not runs:
        return runs
    starts, sizes = np.array(runs).T
    offsets, total = np.cumsum(sizes) - sizes, int(sizes.sum())
    first, last = (np.clip(total * edge // count - offsets, 0, sizes) for edge in (index, index + 1))
    return merged(starts + first, last - first)
