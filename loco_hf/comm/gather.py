"""The all-gather that ends an all-reduce, and that brings 8-bit weights to every rank."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from loco_hf.codec import Format, Segments
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk
from loco_hf.comm.transfers import aligned


class ChunkGather:
    """An all-gather of one chunk, in which each rank's part crosses to each other node only once.

    Write this rank's part to `own`, call `start`, and later read the result from `wait`.
    """

    def __init__(
        self, link: Link, chunk: Chunk, sizes: list[int], shape: tuple[int, ...], like: Tensor
    ) -> None:
        """Allocate a buffer of `shape` for each inter-node group. `sizes` are the rows of each of this rank's peers."""
        self._link, self._chunk, self._sizes = link, chunk, sizes
        size, groups = math.prod(shape), len(link.node_ranks)
        self._padded = like.new_empty(groups, aligned(size * like.element_size()) // like.element_size())
        self._buffers = [row[:size].view(shape) for row in self._padded]
        self._from_peers = self._buffers[link.local_index][: sum(sizes)]
        self.own = link.own_part(self._from_peers, sizes)

    @classmethod
    def of_records(cls, link: Link, chunk: Chunk, wire: Format, device: torch.device) -> "ChunkGather":
        """Prepare to gather the chunk's encoded blocks."""
        most = max(segments.blocks for segments in chunk.by_inter_node_group)
        return cls(link, chunk, chunk.blocks, (most, wire.record_bytes), wire.empty(0, device=device))

    @classmethod
    def of_values(cls, link: Link, chunk: Chunk, like: Tensor) -> "ChunkGather":
        """Prepare to gather the chunk's values uncompressed, in the dtype of `like`."""
        most = max(segments.values for segments in chunk.by_inter_node_group)
        return cls(link, chunk, chunk.values, (most,), like)

    def start(self, gradient_values: int = 0) -> None:
        """Start sending `own` to the other nodes. `gradient_values` is for the traffic figures."""
        self._transfer = self._link.start_gather(self._from_peers, self._sizes, gradient_values)

    def wait(self) -> Iterator[tuple[Segments, Tensor]]:
        """Wait for the other nodes, gather inside this one, and return each inter-node group's segments and data.

        The data may be padded at its end.
        """
        self._transfer.wait()
        self._link.all_gather_in_node(self._padded)
        return zip(self._chunk.by_inter_node_group, self._buffers, strict=True)
