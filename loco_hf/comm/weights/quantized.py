"""The all-gather for `weight_bits=8`, which sends all matrices in 8 bits every time."""

from collections.abc import Callable, Collection, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.codec import Backend, Format
from loco_hf.comm.exact import has_mask, is_small, is_table
from loco_hf.comm.gather import ChunkGather
from loco_hf.comm.layout import Layout, put, take
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk, ExchangePlan, ranges_of
from loco_hf.comm.work import Work, one_at_a_time, returns_work


class QuantizedGather:
    """Gathers one buffer of weights in 8 bits. Every rank, the owner included, gets the decoded values.

    The parameters named in `vectors` travel exactly. They are few, and the rounding of a norm's gains or of a bias
    does not average out over a row: in GPT-2 it did ten times the harm of rounding all matrices. So do small
    matrices, and those that hold a mask or a table of whole numbers at their first gather.

    `is_exact` keeps what the ranks have agreed on, for gathers that have parameters in common.
    """

    def __init__(
        self,
        link: Link,
        layout: Layout,
        backend: Backend,
        block_size: int,
        vectors: Collection[str],
        is_exact: dict[str, bool] | None = None,
    ) -> None:
        self._link, self._layout, self._backend, self._wire = link, layout, backend, Format(8, block_size)
        self._is_exact = {} if is_exact is None else is_exact
        self._is_exact.update(dict.fromkeys(vectors, True))
        self._parts: list[tuple[ExchangePlan, Callable[..., Work]]] = []

    @returns_work
    def start(self, shard: Tensor, out: Tensor) -> Iterator[None]:
        """Start filling `out` with all ranks' shards end to end. `shard` may be a view of `out`.

        The first call waits for the device.
        """
        self._parts = self._parts or self._plan(shard)
        with self._link.outbox.together():
            works = [
                one_at_a_time(plan.chunks, partial(gather, shard=shard, out=out))
                for plan, gather in self._parts
            ]
        del shard
        yield

        for work in works:
            work.wait()

    def _plan(self, shard: Tensor) -> list[tuple[ExchangePlan, Callable[..., Work]]]:
        link, layout = self._link, self._layout
        sizes = layout.segments_of(range(link.topology.size)).sizes.sum(axis=0)
        self._is_exact.update(
            (name, True) for name, size in zip(layout.names, sizes, strict=True) if is_small(size)
        )
        if unknown := [name for name in layout.names if name not in self._is_exact]:
            ranges = layout.owned_by(link.topology.rank)
            parts = (shard.narrow(0, *ranges.get(name, (0, 0))) for name in unknown)
            flags = torch.stack([has_mask(part) | is_table(part) for part in parts]).to(torch.uint8)
            self._is_exact.update(zip(unknown, map(bool, link.all_reduce_max(flags).tolist()), strict=True))
        exact = {name for name in layout.names if self._is_exact[name]}
        return [
            (ExchangePlan(layout, link, self._wire.block_size, to_all=True, only=names), gather)
            for names, gather in (
                (exact, self._gather_exact_chunk),
                (set(layout.names) - exact, self._gather_chunk),
            )
            if names
        ]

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
