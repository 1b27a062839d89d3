"""The copy of the weights that each node keeps for `weight_bits=4`, and the 4-bit deltas that update it."""

import functools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.codec import DTYPES, Backend, Format
from loco_hf.comm import streams
from loco_hf.comm.layout import Layout, put, take
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk, ExchangePlan, ranges_of
from loco_hf.comm.transfers import Transfer
from loco_hf.comm.work import one_at_a_time, returns_work


@dataclass
class Delta:
    """The difference between some parameters' master weights and their copy, in flight between the nodes."""

    names: frozenset[str]
    _transfers: list[tuple[Chunk, Transfer]]
    _backend: Backend
    _wire: Format
    _copy: Tensor

    @returns_work
    def accept(self, names: Collection[str]) -> Iterator[None]:
        """Return a handle whose `wait` adds the delta of `names` to the copy, and throws the rest away."""
        yield

        unwanted = self.names.difference(names)
        for chunk, transfer in self._transfers:
            message = transfer.wait()
            streams.record_on_current(message)
            if not names:
                continue
            with record_function("loco::decode_weights"):
                for first, count in chunk.records_of(unwanted) if unwanted else ():
                    message[first : first + count].zero_()
                self._backend.decode(
                    message[None], chunk.stacked, self._wire, self._copy.view(-1), accumulate=True
                )


class NodeCopy:
    """The node's copy of one buffer of weights. Each rank holds the shards of its inter-node group.

    A gather then needs only the node's own ranks. All nodes add the same decoded deltas to the same values, so their
    copies are bit-identical. Every rank, the owner included, computes with the copy.

    Where a method takes `exact` and `moved`, those are the parameters to send in full and as a delta.
    """

    def __init__(self, link: Link, layout: Layout, backend: Backend, block_size: int) -> None:
        self._link, self._layout, self._backend, self._wire = link, layout, backend, Format(4, block_size)
        self.names = layout.names
        self._copy: Tensor | None = None
        self._delta_plan = functools.lru_cache(maxsize=4)(self._plan)
        self._largest_shard = functools.lru_cache(maxsize=4)(self._find_largest_shard)

    @staticmethod
    def size(link: Link, layout: Layout) -> int:
        """Return how many values this rank will hold."""
        return len(link.peers) * (layout.shard_size or 0)

    @property
    def peer_rows(self) -> Tensor:
        """This rank's part of the copy, with a row for the shard of each of the link's peers."""
        assert self._copy is not None
        streams.record_on_current(self._copy)
        return self._copy

    def bytes_in_flight(self, exact: Collection[str], moved: Collection[str]) -> int:
        """Return the most memory that `start_update` holds until it has finished. It is the same on every rank."""
        bytes_per_delta = self._wire.record_bytes / self._wire.block_size
        own = 4 * self._largest_shard(frozenset(exact)) + bytes_per_delta * self._largest_shard(
            frozenset(moved)
        )
        # A backend's all-to-all takes this rank's part once for each peer.
        return int(2 * len(self._link.peers) * own)

    @returns_work
    def start_gather(
        self, shard: Tensor, out: Tensor, exact: Collection[str], moved: Collection[str]
    ) -> Iterator[None]:
        """Start updating the copy, and then fill `out` from it. `shard` may be a view of `out`."""
        update = self.start_update(shard, exact, moved)
        yield

        update.wait()
        self.fill(out)

    @returns_work
    def start_update(self, shard: Tensor, exact: Collection[str], moved: Collection[str]) -> Iterator[None]:
        """Start updating the copy from all ranks' master weights. This rank's `shard` is read at once."""
        if self._copy is None:
            # An evaluation may come first, and a tensor made in inference mode cannot change afterwards.
            with torch.inference_mode(False):
                self._copy = shard.new_zeros(len(self._link.peers), len(shard))
        if shard.dtype not in DTYPES:
            exact, moved = {*exact, *moved}, ()
        works = []
        if exact:
            chunks = self._plan(exact, uncompressed=True).chunks
            works.append(one_at_a_time(chunks, functools.partial(self._send_in_full, shard)))
        if moved:
            works.append(self.send_delta(shard, frozenset(moved)).accept(frozenset(moved)))
        del shard
        yield

        for work in works:
            work.wait()

    def send_delta(self, shard: Tensor, names: frozenset[str]) -> Delta:
        """Start sending the delta of `names`. The copy changes only if the result is accepted."""
        link, wire, copy, transfers = self._link, self._wire, self.peer_rows, []
        for chunk in self._delta_plan(names).chunks:
            message = wire.empty(chunk.stacked.blocks, device=shard.device)
            own = link.own_part(message, chunk.blocks)
            with record_function("loco::encode_weights"):
                self._backend.encode(shard, chunk.shard, wire, own, base=copy[link.node_index])
            transfers.append((chunk, link.start_gather(message, chunk.blocks)))
        return Delta(names, transfers, self._backend, wire, copy)

    def fill(self, out: Tensor) -> None:
        """Fill `out` with the copy of all ranks' shards, end to end. Nothing leaves the node."""
        self._link.assemble_in_node(self.peer_rows, out)

    @returns_work
    def _send_in_full(self, shard: Tensor, chunk: Chunk) -> Iterator[None]:
        values = shard.new_empty(sum(chunk.values))
        self._link.own_part(values, chunk.values).copy_(take(shard, ranges_of(chunk.shard)))
        transfer = self._link.start_gather(values, chunk.values)
        del shard
        yield

        streams.record_on_current(values)
        put(self.peer_rows.view(-1), ranges_of(chunk.stacked), transfer.wait())

    def _find_largest_shard(self, names: frozenset[str]) -> int:
        chosen = [name in names for name in self.names]
        sizes = self._layout.segments_of(range(self._link.topology.size)).sizes
        return int(sizes[:, chosen].sum(axis=1).max())

    def _plan(self, names: Collection[str], uncompressed: bool = False) -> ExchangePlan:
        return ExchangePlan(
            self._layout, self._link, self._wire.block_size, uncompressed=uncompressed, only=names
        )
