"""The all-gather that ends an all-reduce, and that brings 8-bit weights to every rank."""

from collections.abc import Iterator

import torch
from torch import Tensor

from loco_hf.codec import Format, Segments
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk


class ChunkGather:
    """An all-gather of one chunk, in which each rank's part crosses to each other node only once.

    Write this rank's part to `own`, call `start`, and later read the result from `wait`.
    """

    def __init__(self, link: Link, chunk: Chunk, buffer: Tensor, sizes: list[int]) -> None:
        self._link, self._chunk, self._buffer, self._sizes = link, chunk, buffer, sizes
        self._from_peers = buffer[link.local_index, : sum(sizes)]
        self.own = link.own_part(self._from_peers, sizes)

    @classmethod
    def of_records(cls, link: Link, chunk: Chunk, wire: Format, device: torch.device) -> "ChunkGather":
        """Prepare to gather the chunk's encoded blocks."""
        most = max(segments.blocks for segments in chunk.by_inter_node_group)
        return cls(link, chunk, wire.empty(len(link.node_ranks), most, device=device), chunk.blocks)

    @classmethod
    def of_values(cls, link: Link, chunk: Chunk, like: Tensor) -> "ChunkGather":
        """Prepare to gather the chunk's values uncompressed, in the dtype of `like`."""
        most = max(segments.values for segments in chunk.by_inter_node_group)
        return cls(link, chunk, like.new_empty(len(link.node_ranks), most), chunk.values)

    def start(self, gradient_values: int = 0) -> None:
        """Start sending `own` to the other nodes. `gradient_values` is for the traffic figures."""
        self._transfer = self._link.start_gather(self._from_peers, self._sizes, gradient_values)

    def wait(self) -> Iterator[tuple[Segments, Tensor]]:
        """Wait for the other nodes, gather inside this one, and return each inter-node group's segments and data.

        The data may be padded at its end.
        """
        self._transfer.wait()
        self._link.all_gather_in_node(self._buffer)
        return zip(self._chunk.by_inter_node_group, self._buffer, strict=True)
