"""The all-gather for `weight_bits=8`, which sends all weights in 8 bits every time."""

from collections.abc import Iterator

from torch import Tensor
from torch.profiler import record_function

from loco_hf.codec import Backend, Format
from loco_hf.comm.gather import ChunkGather
from loco_hf.comm.layout import Layout
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk, ExchangePlan
from loco_hf.comm.work import Work, one_at_a_time, returns_work


class QuantizedGather:
    """Gathers one buffer of weights in 8 bits. Every rank, the owner included, gets the decoded values."""

    def __init__(self, link: Link, layout: Layout, backend: Backend, block_size: int) -> None:
        self._link, self._backend, self._wire = link, backend, Format(8, block_size)
        self._plan = ExchangePlan(layout, link, block_size, to_all=True)

    def start(self, shard: Tensor, out: Tensor) -> Work:
        """Start filling `out` with all ranks' shards end to end. `shard` may be a view of `out`."""
        return one_at_a_time(self._plan.chunks, lambda chunk: self._gather_chunk(chunk, shard, out))

    @returns_work
    def _gather_chunk(self, chunk: Chunk, shard: Tensor, out: Tensor) -> Iterator[None]:
        gather = ChunkGather.of_records(self._link, chunk, self._wire, out.device)
        with record_function("loco::encode_weights"):
            self._backend.encode(shard, chunk.shard, self._wire, gather.own)
        gather.start()
        del shard
        yield

        for segments, records in gather.wait():
            with record_function("loco::decode_weights"):
                self._backend.decode(records[None], segments, self._wire, out)
