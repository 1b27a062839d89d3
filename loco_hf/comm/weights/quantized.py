"""The all-gather for `weight_bits=8`, which sends all matrices in 8 bits every time."""

from collections.abc import Collection, Iterator
from functools import partial

from torch import Tensor
from torch.profiler import record_function

from loco_hf.codec import Backend, Format
from loco_hf.comm.gather import ChunkGather
from loco_hf.comm.layout import Layout, put, take
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk, ExchangePlan, ranges_of
from loco_hf.comm.work import one_at_a_time, returns_work


class QuantizedGather:
    """Gathers one buffer of weights in 8 bits. Every rank, the owner included, gets the decoded values.

    The parameters named in `vectors` travel exactly. They are few, and the rounding of a norm's gains or of a bias
    does not average out over a row: in GPT-2 it did ten times the harm of rounding all matrices.
    """

    def __init__(
        self, link: Link, layout: Layout, backend: Backend, block_size: int, vectors: Collection[str]
    ) -> None:
        self._link, self._backend, self._wire = link, backend, Format(8, block_size)
        self._parts = []
        if exact := set(vectors).intersection(layout.names):
            plan = ExchangePlan(layout, link, block_size, to_all=True, only=exact)
            self._parts.append((plan, self._gather_exact_chunk))
        if rounded := set(layout.names) - exact:
            self._parts.append(
                (ExchangePlan(layout, link, block_size, to_all=True, only=rounded), self._gather_chunk)
            )

    @returns_work
    def start(self, shard: Tensor, out: Tensor) -> Iterator[None]:
        """Start filling `out` with all ranks' shards end to end. `shard` may be a view of `out`."""
        works = [
            one_at_a_time(plan.chunks, partial(gather, shard=shard, out=out)) for plan, gather in self._parts
        ]
        del shard
        yield

        for work in works:
            work.wait()

    @returns_work
    def _gather_exact_chunk(self, chunk: Chunk, shard: Tensor, out: Tensor) -> Iterator[None]:
        gather = ChunkGather.of_values(self._link, chunk, out)
        gather.own.copy_(take(shard, ranges_of(chunk.shard)))
        gather.start()
        del shard
        yield

        for segments, values in gather.wait():
            put(out, ranges_of(segments), values[: segments.values])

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
