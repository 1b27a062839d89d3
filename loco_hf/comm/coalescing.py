"""Sending several encoded buffers in one message, for buffers that belong to only a few ranks.

Sent by itself, such a buffer would come from all nodes through its owner's one link, while the others stand idle.
"""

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

    All ranks of the inter-node group must make the same calls. With `exact`, it takes plain values for records.
    """

    def __init__(self, link: Link, compressor: Compressor, dtype: torch.dtype, exact: bool = False) -> None:
        self._link, self._compressor, self._dtype = link, compressor, dtype
        self.exact, self._block_size = exact, 1 if exact else compressor.wire.block_size
        self._unsent: list[deque[Tensor]] = [deque() for _ in link.peers]
        self._transfers: deque[Transfer] = deque()
        self._prescale = self._factor = 1.0
        self._values_to_count = 0
        self._stream_order = streams.StreamOrder(compressor.device)
        # What this rank owns of each chunk that has been put in.
        self._own: deque[Segments] = deque()
        self.bytes = 0
        """What has been put in since the buffer was last emptied."""

    def put(self, message: Tensor, chunk: plans.Chunk, prescale: float, factor: float) -> None:
        """Add one chunk's encoded records. `prescale` and `factor` are those of its `Reduction`."""
        self._stream_order.enter()
        self._prescale, self._factor = prescale, factor
        self._values_to_count += chunk.values_sent
        self.bytes += message.nbytes
        if chunk.own_values:
            self._own.append(chunk.packed)
        for queue, records in zip(
            self._unsent, message.split(chunk.values if self.exact else chunk.blocks), strict=True
        ):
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
        received: deque[Tensor] = deque()
        decoded: deque[Tensor] = deque()
        for size in sizes:
            while sum(map(len, decoded)) < size:
                decoded.append(self._decode_next(received))
            parts = _pop_rows(decoded, size)
            yield parts[0] if len(parts) == 1 else torch.cat(parts)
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

    def _decode_next(self, received: deque[Tensor]) -> Tensor:
        """Return the means of this rank's part of the next chunk that was put in, end to end.

        A message may end inside a band, so records wait in `received` until the whole part is there.
        """
        segments = self._own.popleft()
        rows = segments.values if self.exact else segments.blocks
        while sum(map(len, received)) < rows:
            received.append(self._receive_chunk().transpose(0, 1))
        records = torch.cat([each.transpose(0, 1) for each in _pop_rows(received, rows)], dim=1)
        if self.exact:
            return records.sum(dim=0, dtype=torch.float32).mul_(self._factor / len(records)).to(self._dtype)
        means = records.new_empty(segments.values, dtype=self._dtype)
        self._compressor.decode(records, segments, means, self._prescale, self._factor)
        return means

    def _receive_chunk(self) -> Tensor:
        """Return the records of the next message from each peer. The message after it keeps the link busy."""
        while len(self._transfers) < 2 and any(self._unsent):
            self._send_chunk()
        received = self._transfers.popleft().wait()
        streams.record_on_current(received)
        return received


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
