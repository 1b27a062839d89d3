"""Sending several encoded buffers in one message, for buffers that belong to only a few ranks.

Sent by itself, such a buffer would come from all nodes through its owner's one link, while the others stand idle.
"""

import functools
from collections import deque
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from loco_hf.codec import Segments
from loco_hf.comm import plans, streams
from loco_hf.comm.compressor import Compressor
from loco_hf.comm.link import Link
from loco_hf.comm.transfers import Transfer

# What a coalescing buffer may hold before it is emptied: the records of a billion values at 4 bits.
MAX_BYTES = 1 << 29


class CoalescingBuffer:
    """Collects encoded reduce-scatters of one dtype and factor, and sends as much to each peer at a time.

    All ranks of the inter-node group must make the same calls.
    """

    def __init__(self, link: Link, compressor: Compressor, dtype: torch.dtype) -> None:
        self._link, self._compressor, self._dtype = link, compressor, dtype
        self._block_size = size = compressor.wire.block_size
        self._unsent: list[deque[Tensor]] = [deque() for _ in link.peers]
        self._transfers: deque[Transfer] = deque()
        self._prescale = self._factor = 1.0
        self._values_to_count = 0
        self._stream_order = streams.StreamOrder(compressor.device)
        self._whole_blocks = functools.lru_cache(lambda blocks: Segments.of([0], [blocks * size], size))
        self.bytes = 0
        """What has been put in since the buffer was last emptied."""

    def put(self, message: Tensor, chunk: plans.Chunk, prescale: float, factor: float) -> None:
        """Add one chunk's encoded records. `prescale` and `factor` are those of its `Reduction`."""
        self._stream_order.enter()
        self._prescale, self._factor = prescale, factor
        self._values_to_count += chunk.values_sent
        self.bytes += message.nbytes
        for queue, records in zip(self._unsent, message.split(chunk.blocks), strict=True):
            if len(records):
                queue.append(records)

    def start_sending(self) -> None:
        """Start sending all that has been put in, without waiting for it."""
        self._stream_order.enter()
        while any(self._unsent):
            self._send_chunk()

    def means(self, sizes: Sequence[int]) -> Iterator[Tensor]:
        """Empty the buffer, and yield the mean of each segment that this rank owns.

        `sizes` are those of the segments, in the order in which they were put in. Iterate to the end, since the
        other ranks may still need this one's records after its last segment.
        """
        self._stream_order.enter()
        decoded: deque[Tensor] = deque()
        for size in sizes:
            blocks = -(-size // self._block_size)
            while sum(map(len, decoded)) < blocks:
                decoded.append(self._receive_chunk())
            yield torch.cat(_pop_rows(decoded, blocks)).view(-1)[:size]
        while self._transfers or any(self._unsent):
            self._receive_chunk()
        self.bytes = 0

    def _send_chunk(self) -> None:
        """Send as much to each peer as to any other, while each has some left."""
        most = max(1, plans.CHUNK_VALUES // self._block_size // len(self._unsent))
        by_peer = [_pop_rows(queue, most) for queue in self._unsent]
        parts = [records for each in by_peer for records in each]
        for records in parts:
            streams.record_on_current(records)
        sizes = [sum(map(len, each)) for each in by_peer]
        self._transfers.append(self._link.start_scatter(torch.cat(parts), sizes, self._values_to_count))
        self._values_to_count = 0

    def _receive_chunk(self) -> Tensor:
        """Return the next chunk's means, with a row for each block. The chunk after it keeps the link busy."""
        while len(self._transfers) < 2 and any(self._unsent):
            self._send_chunk()
        received = self._transfers.popleft().wait()
        streams.record_on_current(received)
        means = received.new_empty(received.shape[1], self._block_size, dtype=self._dtype)
        segments = self._whole_blocks(len(means))
        self._compressor.decode(received, segments, means.view(-1), self._prescale, self._factor)
        return means


def _pop_rows(queue: deque[Tensor], rows: int) -> list[Tensor]:
    """Take up to `rows` rows from the front of the queue."""
    taken = []
    while queue and rows:
        taken.append(queue.popleft())
        if len(taken[-1]) > rows:
            queue.appendleft(taken[-1][rows:])
            taken[-1] = taken[-1][:rows]
        rows -= len(taken[-1])
    return taken
