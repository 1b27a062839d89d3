"""`weight_bits=4`. Every rank, the owner included, computes with the decoded values."""

import functools
from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from loco_hf.codec import DTYPES, Backend, Format
from loco_hf.comm import streams
from loco_hf.comm.layout import Layout, put, take
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk, ExchangePlan, runs_of
from loco_hf.comm.stages import Finish, in_turn
from loco_hf.comm.transfers import Transfer


@dataclass
class Difference:
    """The change of some parameters, on its way."""

    names: frozenset[str]
    _slices: list[tuple[Chunk, Transfer]]
    _backend: Backend
    _wire: Format
    _copy: Tensor

    def apply(self, names: Collection[str]) -> None:
        """Wait for it, and add it to the copy of `names`. The rest is thrown away."""
        unwanted = self.names.difference(names)
        for part, arrival in self._slices:
            message = arrival.wait()
            streams.record_on_current(message)
            if names:
                for first, count in part.records_of(unwanted) if unwanted else ():
                    message[first : first + count].zero_()
                self._backend.decode(
                    message[None], part.stacked, self._wire, self._copy.view(-1), accumulate=True
                )


class NodeCopy:
    """The node's copy of one unit's weights. This rank holds the shards of its column.

    All nodes apply the same decoded differences to the same values, so their copies are bit-identical.
    """

    def __init__(self, link: Link, layout: Layout, backend: Backend, block_size: int) -> None:
        self._link, self._layout, self._backend, self._wire = link, layout, backend, Format(4, block_size)
        self.names = layout.names
        self._copy: Tensor | None = None
        self._moved_routes = functools.lru_cache(maxsize=4)(self._routes)
        self._widest = functools.lru_cache(maxsize=4)(self._widest_share)

    @staticmethod
    def size(link: Link, layout: Layout) -> int:
        """The values that this rank will hold."""
        return len(link.peers) * (layout.width or 0)

    @property
    def column(self) -> Tensor:
        """A row for each of the link's peers."""
        assert self._copy is not None
        streams.record_on_current(self._copy)
        return self._copy

    def bytes_in_flight(self, exact: Collection[str], moved: Collection[str]) -> int:
        """The most that `send` holds until it is finished. It is the same on every rank."""
        per_change = self._wire.record_bytes / self._wire.block_size
        own = 4 * self._widest(frozenset(exact)) + per_change * self._widest(frozenset(moved))
        # A backend's all-to-all takes this rank's part once for each peer.
        return int(2 * len(self._link.peers) * own)

    def start(self, shard: Tensor, out: Tensor, exact: Collection[str], moved: Collection[str]) -> Finish:
        """`send`, and then `fill`. `shard` may be a view of `out`."""
        receive = self.send(shard, exact, moved)

        def finish() -> None:
            receive()
            self.fill(out)

        return finish

    def send(self, shard: Tensor, exact: Collection[str], moved: Collection[str]) -> Finish:
        """Refresh the `exact` parameters in full and the `moved` ones by a difference. `shard` is read at once."""
        if self._copy is None:
            # An evaluation may come first, and a tensor made in inference mode cannot change afterwards.
            with torch.inference_mode(False):
                self._copy = shard.new_zeros(len(self._link.peers), len(shard))
        if shard.dtype not in DTYPES:
            exact, moved = {*exact, *moved}, ()
        start_exact = functools.partial(self._start_exact, shard)
        in_full = in_turn(self._routes(exact, uncompressed=True).slices, start_exact) if exact else None
        difference = self.send_difference(shard, frozenset(moved)) if moved else None

        def finish() -> None:
            if in_full:
                in_full()
            if difference:
                difference.apply(difference.names)

        return finish

    def send_difference(self, shard: Tensor, names: frozenset[str]) -> Difference:
        link, wire, copy, posted = self._link, self._wire, self.column, []
        for part in self._moved_routes(names).slices:
            message = wire.empty(part.stacked.blocks, device=shard.device)
            own = link.own_part(message, part.blocks)
            self._backend.encode(shard, part.shard, wire, own, base=copy[link.node_index])
            posted.append((part, link.start_gather(message, part.blocks, part.own_values)))
        return Difference(names, posted, self._backend, wire, copy)

    def fill(self, out: Tensor) -> None:
        """`out` is all ranks' shards end to end. Nothing leaves the node."""
        self._link.spread_column(self.column, out)

    def _start_exact(self, shard: Tensor, part: Chunk) -> Finish:
        column = shard.new_empty(sum(part.values))
        self._link.own_part(column, part.values).copy_(take(shard, runs_of(part.shard)))
        arrival = self._link.start_gather(column, part.values, part.own_values)

        def finish() -> None:
            streams.record_on_current(column)
            put(self.column.view(-1), runs_of(part.stacked), arrival.wait())

        return finish

    def _widest_share(self, names: frozenset[str]) -> int:
        chosen = [name in names for name in self.names]
        return int(self._layout.of(range(self._link.topology.size)).sizes[:, chosen].sum(axis=1).max())

    def _routes(self, names: Collection[str], uncompressed: bool = False) -> ExchangePlan:
        return ExchangePlan(
            self._layout, self._link, self._wire.block_size, uncompressed=uncompressed, only=names
        )
