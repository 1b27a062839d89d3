"""Compressed all-gathers of weights. Every rank, the owner included, computes with the decoded values."""

import functools
from collections.abc import Collection

import torch
from torch import Tensor

from loco_hf.codec import Backend, Format, Span, Spans
from loco_hf.comm.layout import Layout, Run, merged, put, take
from loco_hf.comm.link import Link
from loco_hf.comm.routes import Routes


class QuantizedGather:
    """`weight_bits=8`: every gather sends the weights block by block in 8 bits."""

    def __init__(self, link: Link, layout: Layout, backend: Backend, block_size: int) -> None:
        self._link, self._backend, self._wire = link, backend, Format(8, block_size)
        self._routes = Routes(layout, link.topology, block_size, errors=None)

    def gather(self, shard: Tensor, out: Tensor) -> None:
        """Fill `out`, which is all ranks' shards end to end. `shard` may be a view of it."""
        routes, link = self._routes, self._link
        gathered = self._wire.empty(routes.gathered.blocks, device=out.device)
        self._backend.encode(shard, routes.shard, self._wire, link.own_part(gathered, routes.gathered_blocks))
        link.all_gather(gathered, routes.gathered_blocks, routes.own_values)
        self._backend.decode(gathered[None], routes.gathered, self._wire, out)


class NodeCopy:
    """`weight_bits=4`: the node's copy of one unit's weights. This rank holds the shards of its column.

    All nodes apply the same decoded differences to the same values, so their copies are bit-identical.
    """

    def __init__(self, link: Link, layout: Layout, backend: Backend, block_size: int) -> None:
        self._link, self._layout, self._backend, self._wire = link, layout, backend, Format(4, block_size)
        self._copy: Tensor | None = None
        self._spans = functools.lru_cache(maxsize=4)(self._difference_spans)

    def gather(self, shard: Tensor, out: Tensor, exact: Collection[str], moved: Collection[str]) -> None:
        """Refresh the `exact` parameters in full and the `moved` ones by a difference; then fill `out`.

        `out` is all ranks' shards end to end, and `shard` may be a view of it.
        """
        topology = self._link.topology
        if self._copy is None:
            # An evaluation may come first, and a tensor made in inference mode cannot change afterwards.
            with torch.inference_mode(False):
                self._copy = shard.new_zeros(len(topology.peers), len(shard))
        copy = self._copy
        if exact:
            self._send_exact(shard, copy, exact)
        if moved:
            self._send_difference(shard, copy, frozenset(moved))

        columns = {
            member: copy if member == topology.rank else torch.empty_like(copy) for member in topology.node
        }
        if len(columns) > 1:
            self._link.swap(dict.fromkeys(columns, copy), columns)
        rows = {
            owner: row
            for member, column in columns.items()
            for owner, row in zip(topology.columns[member], column, strict=True)
        }
        torch.cat([rows[owner] for owner in range(topology.size)], out=out)

    def _send_exact(self, shard: Tensor, copy: Tensor, names: Collection[str]) -> None:
        rank, peers = self._link.topology.rank, self._link.topology.peers
        runs = {peer: merged(self._runs(peer, names)) for peer in peers}
        own = take(shard, runs[rank])
        received = {
            peer: own if peer == rank else shard.new_empty(sum(size for _, size in runs[peer]))
            for peer in peers
        }
        self._link.cross(dict.fromkeys(peers, own), received, len(own) * (len(peers) - 1))
        for peer, row in zip(peers, copy, strict=True):
            put(row, runs[peer], received[peer])

    def _send_difference(self, shard: Tensor, copy: Tensor, names: frozenset[str]) -> None:
        rank, peers = self._link.topology.rank, self._link.topology.peers
        own, column, blocks = self._spans(names, len(shard))
        message = self._wire.empty(column.blocks, device=shard.device)
        parts = dict(zip(peers, message.split(blocks), strict=True))
        self._backend.encode(shard, own, self._wire, parts[rank], base=copy[peers.index(rank)])
        self._link.cross(dict.fromkeys(peers, parts[rank]), parts, own.values * (len(peers) - 1))
        self._backend.decode(message[None], column, self._wire, copy.view(-1), accumulate=True)

    def _difference_spans(self, names: frozenset[str], width: int) -> tuple[Spans, Spans, list[int]]:
        topology, size = self._link.topology, self._wire.block_size
        runs = [self._runs(peer, names) for peer in topology.peers]
        own = Spans((Span(*run) for run in self._runs(topology.rank, names)), size)
        column = Spans(
            (Span(row * width + start, n) for row, each in enumerate(runs) for start, n in each), size
        )
        return own, column, [sum(self._wire.blocks(n) for _, n in each) for each in runs]

    def _runs(self, owner: int, names: Collection[str]) -> list[Run]:
        return [(piece.target, piece.size) for piece in self._layout.owned_by(owner) if piece.name in names]
