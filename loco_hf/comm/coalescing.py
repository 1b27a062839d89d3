"""Gradients that are encoded as they come and sent together, where each buffer belongs to only a few ranks.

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

# What an outbox may hold before it is emptied: the records of a billion values at 4 bits.
MAX_BYTES = 1 << 29


class CoalescingBuffer:
    """For means of one dtype and factor. All ranks of a column must make the same calls."""

    def __init__(self, link: Link, compressor: Compressor, dtype: torch.dtype) -> None:
        self._link, self._compressor, self._dtype = link, compressor, dtype
        self._block_size = size = compressor.wire.block_size
        self._queues: list[deque[Tensor]] = [deque() for _ in link.peers]
        self._arrivals: deque[Transfer] = deque()
        self._unit = self._factor = 1.0
        self._values_to_count = 0
        self._turns = streams.StreamOrder(compressor.device)
        self._run = functools.lru_cache(lambda blocks: Segments.of([0], [blocks * size], size))
        self.bytes = 0

    def put(self, message: Tensor, part: plans.Chunk, unit: float, factor: float) -> None:
        self._turns.take()
        self._unit, self._factor = unit, factor
        self._values_to_count += part.values_sent
        self.bytes += message.nbytes
        for queue, records in zip(self._queues, message.split(part.blocks), strict=True):
            if len(records):
                queue.append(records)

    def post(self) -> None:
        """Send what there is, and wait for nothing."""
        self._turns.take()
        while any(self._queues):
            self._post_slice()

    def means(self, sizes: Sequence[int]) -> Iterator[Tensor]:
        """Empty it. `sizes` are those of this rank's pieces, in the order put. Read it to its end."""
        self._turns.take()
        decoded: deque[Tensor] = deque()
        for size in sizes:
            blocks = -(-size // self._block_size)
            while sum(map(len, decoded)) < blocks:
                decoded.append(self._receive())
            yield torch.cat(_first(decoded, blocks)).view(-1)[:size]
        while self._arrivals or any(self._queues):
            self._receive()
        self.bytes = 0

    def _post_slice(self) -> None:
        """As much for each peer as for any other, while each has some left."""
        most = max(1, plans.CHUNK_VALUES // self._block_size // len(self._queues))
        by_peer = [_first(queue, most) for queue in self._queues]
        parts = [records for each in by_peer for records in each]
        for records in parts:
            streams.record_on_current(records)
        sizes = [sum(map(len, each)) for each in by_peer]
        self._arrivals.append(self._link.start_scatter(torch.cat(parts), sizes, self._values_to_count))
        self._values_to_count = 0

    def _receive(self) -> Tensor:
        """The next slice's means, with a row for each block. The one after it keeps the link busy meanwhile."""
        while len(self._arrivals) < 2 and any(self._queues):
            self._post_slice()
        inbox = self._arrivals.popleft().wait()
        streams.record_on_current(inbox)
        means = inbox.new_empty(inbox.shape[1], self._block_size, dtype=self._dtype)
        self._compressor.decode(inbox, self._run(len(means)), means.view(-1), self._unit, self._factor)
        return means


def _first(queue: deque[Tensor], rows: int) -> list[Tensor]:
    """Take up to `rows` rows from the front."""
    taken = []
    while queue and rows:
        taken.append(queue.popleft())
        if len(taken[-1]) > rows:
            queue.appendleft(taken[-1][rows:])
            taken[-1] = taken[-1][:rows]
        rows -= len(taken[-1])
    return taken
