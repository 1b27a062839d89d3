"""Compressed all-gathers of weights. Every rank, the owner included, computes with the decoded values."""

import functools
from collections.abc import Collection

import torch
from torch import Tensor

from loco_hf.codec import Backend, Format
from loco_hf.comm.layout import Layout, put, take
from loco_hf.comm.link import Link
from loco_hf.comm.routes import Routes, Slice, runs_of
from loco_hf.comm.stages import Finish, gather_records, in_turn


class QuantizedGather:
    """`weight_bits=8`: every gather sends the weights block by block in 8 bits."""

    def __init__(self, link: Link, layout: Layout, backend: Backend, block_size: int) -> None:
        self._link, self._backend, self._wire = link, backend, Format(8, block_size)
        self._routes = Routes(layout, link, block_size, to_all=True)

    def start(self, shard: Tensor, out: Tensor) -> Finish:
        """Fill `out`, which is all ranks' shards end to end. `shard` may be a view of it."""
        backend, wire = self._backend, self._wire

        def start(part: Slice) -> Finish:
            return gather_records(
                self._link,
                part,
                functools.partial(wire.empty, device=out.device),
                lambda records: backend.encode(shard, part.shard, wire, records),
                lambda records, spans: backend.decode(records, spans, wire, out),
            )

        return in_turn(self._routes.slices, start)


class NodeCopy:
    """`weight_bits=4`: the node's copy of one unit's weights. This rank holds the shards of its column.

    All nodes apply the same decoded differences to the same values, so their copies are bit-identical.
    """

    def __init__(self, link: Link, layout: Layout, backend: Backend, block_size: int) -> None:
        self._link, self._layout, self._backend, self._wire = link, layout, backend, Format(4, block_size)
        self._copy: Tensor | None = None
        self._moved_routes = functools.lru_cache(maxsize=4)(self._routes)

    @staticmethod
    def size(link: Link, layout: Layout) -> int:
        """The values that this rank will hold."""
        return len(link.peers) * (layout.width or 0)

    def start(self, shard: Tensor, out: Tensor, exact: Collection[str], moved: Collection[str]) -> Finish:
        """Refresh the `exact` parameters in full and the `moved` ones by a difference; then fill `out`.

        `out` is all ranks' shards end to end, and `shard` may be a view of it.
        """
        link = self._link
        if self._copy is None:
            # An evaluation may come first, and a tensor made in inference mode cannot change afterwards.
            with torch.inference_mode(False):
                self._copy = shard.new_zeros(len(link.peers), len(shard))
        copy, add_difference = self._copy, None
        if exact:
            for part in self._routes(exact, uncompressed=True).slices:
                self._send_exact(shard, copy, part)
        if moved:
            slices = self._moved_routes(frozenset(moved)).slices
            add_difference = in_turn(slices, functools.partial(self._start_difference, shard, copy))

        def finish() -> None:
            if add_difference:
                add_difference()
            rows = out.view(link.topology.size, -1)
            link.set_column(rows, copy)
            link.spread_rows(rows)

        return finish

    def _send_exact(self, shard: Tensor, copy: Tensor, part: Slice) -> None:
        column = shard.new_empty(sum(part.values))
        self._link.own_part(column, part.values).copy_(take(shard, runs_of(part.shard)))
        self._link.gather(column, part.values, part.own_values)
        put(copy.view(-1), runs_of(part.stacked), column)

    def _start_difference(self, shard: Tensor, copy: Tensor, part: Slice) -> Finish:
        link, wire = self._link, self._wire
        message = wire.empty(part.stacked.blocks, device=shard.device)
        self._backend.encode(
            shard, part.shard, wire, link.own_part(message, part.blocks), base=copy[link.index]
        )
        link.gather(message, part.blocks, part.own_values)
        return lambda: self._backend.decode(message[None], part.stacked, wire, copy.view(-1), accumulate=True)

    def _routes(self, names: Collection[str], uncompressed: bool = False) -> Routes:
        return Routes(self._layout, self._link, self._wire.block_size, uncompressed=uncompressed, only=names)
