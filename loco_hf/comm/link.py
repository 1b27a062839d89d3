"""Moving bytes between the ranks of a group: inside a node by the backend's collectives, and along a column."""

import itertools
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm.groups import Request, backend_of, timeout_of
from loco_hf.comm.topology import Topology
from loco_hf.comm.transfers import GATHER, SCATTER, Transfer, all_to_all, swap

# The most that a step inside the node copies at a time.
CHUNK_BYTES = 1 << 29
# With more nodes, one copy costs less than a collective for each node's rows.
MAX_NODES_IN_PLACE = 16
# gloo sends only once the receiver has said that it is ready. Its all-to-all says so after it has queued its
# data on the same socket, and then the two directions take turns. So there we post the receives ourselves.
# Inside a node too: its reduce-scatter is an all-reduce, and its all-gather copies twice.
BACKENDS_BY_PEER = ("gloo",)
# NCCL runs a group's calls one after another, and each waits out the link's latency. So where several exchanges
# are under way, they take turns on this many groups. With more nodes, their connections would cost too much.
LANES, MAX_NODES_WITH_LANES = 4, 16


class Traffic:
    """Bytes that this rank has sent along its column, and what the same values take in bf16."""

    def __init__(self) -> None:
        self.sent = self.bf16 = 0
        self._lock = threading.Lock()

    def add(self, sent: int, values: int) -> None:
        with self._lock:
            self.sent += sent
            self.bf16 += 2 * values


class Link:
    """This rank's node and column within a wrapper's group. Ranks are that group's, in our groups' order."""

    def __init__(
        self,
        parent: dist.ProcessGroup,
        topology: Topology,
        purpose: str,
        device: torch.device,
        traffic: Traffic,
        purpose_in_node: str | None = None,
    ) -> None:
        self.topology, self._device, self._traffic = topology, device, traffic
        in_world = dist.get_process_group_ranks(parent).__getitem__
        self.node_ranks = sorted(topology.node, key=in_world)
        self.inter_node_groups = [
            sorted(topology.columns[member], key=in_world) for member in self.node_ranks
        ]
        """The column of each rank of the node."""
        self.local_index = self.node_ranks.index(topology.rank)
        self.peers = self.inter_node_groups[self.local_index]
        self.node_index = self.peers.index(topology.rank)
        self._in_rank_order = [
            rank for row in zip(*self.inter_node_groups, strict=True) for rank in row
        ] == list(range(topology.size))

        backend, timeout = backend_of(parent, device), timeout_of(parent, device)
        self.by_peer = backend in BACKENDS_BY_PEER
        self.requests = {
            kind: Request(f"{name}_{kind}", tuple(map(in_world, ranks)), backend, timeout, spans_nodes)
            for kind, name, ranks, spans_nodes in (
                ("node", purpose_in_node or purpose, self.node_ranks, False),
                ("column", purpose, self.peers, topology.hierarchical),
            )
            if len(ranks) > 1
        }
        self.lanes = 1
        self._groups: dict[str, dist.ProcessGroup] = {}
        self._lanes: Iterator[dist.ProcessGroup | None] = iter(())

    def open_lanes(self) -> None:
        """Call it before `connect`. Sends and receives by peer need none."""
        if not self.by_peer and 1 < len(self.peers) <= MAX_NODES_WITH_LANES:
            self.lanes, first = LANES, self.requests["column"]
            for lane in range(1, LANES):
                self.requests[f"column{lane}"] = first._replace(purpose=f"{first.purpose}{lane}")

    def connect(self, groups: Mapping[Request, dist.ProcessGroup]) -> None:
        """Each collective runs once, since NCCL connects and allocates at first use."""
        self._groups = {kind: groups[request] for kind, request in self.requests.items()}
        self._rows = torch.tensor(self.inter_node_groups, device=self._device)
        lanes = [group for kind, group in self._groups.items() if kind != "node"]
        self._lanes = itertools.cycle(lanes or [None])
        for lane in lanes:
            ones = torch.ones(len(self.peers), device=self._device)
            dist.all_to_all_single(torch.empty_like(ones), ones, group=lane)
        if "node" in self._groups:
            ones = torch.ones(len(self.node_ranks), 1, device=self._device)
            self._reduce_scatter(ones)
            self.all_gather_in_node(ones)

    def disconnect(self) -> None:
        """A group keeps its sockets and threads for as long as anything refers to it."""
        self._groups, self._lanes = {}, iter(())

    def start_scatter(self, message: Tensor, sizes: list[int], values: int) -> Transfer:
        """Send each peer its `sizes` rows, counted as `values`. What each sends this rank arrives stacked."""
        own, peers, lane = sizes[self.node_index], len(self.peers), next(self._lanes)
        self._traffic.add((len(message) - own) * _row_bytes(message), values)
        inbox = message.new_empty(peers * own, *message.shape[1:])
        if self._goes_by_peer(sizes):
            sends, receives = message.split(sizes), inbox.split([own] * peers)
            works = swap(lane, self.node_index, sends, receives, SCATTER)
            receives[self.node_index].copy_(sends[self.node_index])
        else:
            works = all_to_all(lane, inbox, [own] * peers, message, sizes)
        return Transfer(inbox.view(peers, own, *message.shape[1:]), works)

    def start_gather(self, buffer: Tensor, sizes: list[int], values: int) -> Transfer:
        """Fill in the peers' `sizes` rows of `buffer`. This rank's are there, and count as `values` for each peer."""
        own, peers, lane = self.own_part(buffer, sizes), len(self.peers), next(self._lanes)
        self._traffic.add(own.nbytes * (peers - 1), values * (peers - 1))
        if self._goes_by_peer(sizes):
            return Transfer(buffer, swap(lane, self.node_index, [own] * peers, buffer.split(sizes), GATHER))
        repeated = own.expand(peers, *own.shape).flatten(0, 1).contiguous()
        return Transfer(buffer, all_to_all(lane, buffer, sizes, repeated, [len(own)] * peers))

    def gather(self, buffer: Tensor, sizes: list[int], values: int) -> None:
        self.start_gather(buffer, sizes, values).wait()

    def own_part(self, buffer: Tensor, sizes: Sequence[int]) -> Tensor:
        return buffer.narrow(0, sum(sizes[: self.node_index]), sizes[self.node_index])

    def average(self, parts: list[Tensor]) -> None:
        """Leave the node's mean in this rank's part. There is one for each rank of the node, of any size."""
        own = parts[self.local_index]
        if not self.by_peer:
            dist.reduce_scatter(own, parts, dist.ReduceOp.AVG, self._groups["node"])
            return
        inbox = [own if member == self.local_index else torch.empty_like(own) for member in range(len(parts))]
        Transfer(own, swap(self._groups["node"], self.local_index, parts, inbox, SCATTER)).wait()
        total = own.float()
        for part in inbox[: self.local_index] + inbox[self.local_index + 1 :]:
            total += part
        own.copy_(total.div_(len(parts)))

    def all_gather_in_node(self, parts: Tensor) -> None:
        """Fill in the node's other ranks' rows of `parts`."""
        if "node" not in self._groups or not parts.numel():
            return
        if self.by_peer:
            sends = [parts[self.local_index]] * len(parts)
            Transfer(
                parts, swap(self._groups["node"], self.local_index, sends, parts.unbind(), GATHER)
            ).wait()
        else:
            all_gather = _named("all_gather_single", "all_gather_into_tensor")
            all_gather(parts.view(-1), parts[self.local_index].view(-1), self._groups["node"])

    def all_reduce_max(self, flags: Tensor) -> Tensor:
        """The greatest of each of the ranks' `flags`, which it may overwrite."""
        if "node" in self._groups:
            dist.all_reduce(flags, dist.ReduceOp.MAX, self._groups["node"])
        by_node = flags.repeat(len(self.peers), 1)
        self.gather(by_node, [1] * len(self.peers), values=0)
        return by_node.amax(dim=0)

    # These take a buffer with a row for each rank.

    def column_of(self, rows: Tensor) -> Tensor:
        return rows.index_select(0, self._rows[self.local_index])

    def set_column(self, rows: Tensor, column: Tensor) -> None:
        if self._in_rank_order:
            rows[self.local_index :: len(self.node_ranks)] = column
        else:
            rows.index_copy_(0, self._rows[self.local_index], column.to(rows.dtype))

    def average_rows(self, rows: Tensor) -> None:
        """Leave the node's mean in this column's rows."""
        if self._works_in_place(rows):
            for block in rows.split(len(self.node_ranks)):
                self._reduce_scatter(block)
            return
        for part in _slices(rows):
            by_column = part.index_select(0, self._rows.view(-1)).view(
                len(self.node_ranks), len(self.peers), -1
            )
            self._reduce_scatter(by_column)
            self.set_column(part, by_column[self.local_index])

    def spread_rows(self, rows: Tensor) -> None:
        """Fill in the other columns' rows."""
        if len(self.node_ranks) == 1:
            return
        if self._works_in_place(rows):
            for block in rows.split(len(self.node_ranks)):
                self.all_gather_in_node(block)
            return
        for part in _slices(rows):
            by_column = part.new_empty(len(self.node_ranks), len(self.peers), part.shape[1])
            torch.index_select(part, 0, self._rows[self.local_index], out=by_column[self.local_index])
            self.all_gather_in_node(by_column)
            part.index_copy_(0, self._rows.view(-1), by_column.flatten(0, 1))

    def spread_column(self, column: Tensor, out: Tensor) -> None:
        """Fill `out`, all ranks' rows end to end, from the columns of the node's ranks."""
        rows = out.view(self.topology.size, -1)
        self.set_column(rows, column)
        self.spread_rows(rows)

    def gather_rows(self, shard: Tensor, out: Tensor) -> None:
        """A plain all-gather, not counted. A row crosses to each other node once."""
        rows = out.view(self.topology.size, len(shard))
        rows[self.topology.rank].copy_(shard)
        sends, receives = [shard] * len(self.peers), [rows[peer] for peer in self.peers]
        Transfer(rows, swap(next(self._lanes), self.node_index, sends, receives, GATHER)).wait()
        self.spread_rows(rows)

    def _goes_by_peer(self, sizes: list[int]) -> bool:
        return self.by_peer or 0 in sizes or len(self.peers) == 1

    def _works_in_place(self, rows: Tensor) -> bool:
        # On gloo even this takes an inbox, so it is held to a slice.
        fits = len(self.node_ranks) * _row_bytes(rows) <= CHUNK_BYTES
        return fits and self._in_rank_order and len(self.peers) <= MAX_NODES_IN_PLACE

    def _reduce_scatter(self, parts: Tensor) -> None:
        if self.by_peer:
            self.average(list(parts))
            return
        _named("reduce_scatter_single", "reduce_scatter_tensor")(
            parts[self.local_index].view(-1), parts.view(-1), dist.ReduceOp.AVG, self._groups["node"]
        )


def _named(name: str, deprecated: str) -> Any:
    return getattr(dist, name, None) or getattr(dist, deprecated)


def _row_bytes(tensor: Tensor) -> int:
    return tensor.shape[1:].numel() * tensor.element_size()


def _slices(rows: Tensor) -> Iterator[Tensor]:
    yield from rows.split(max(1, CHUNK_BYTES // (len(rows) * rows.element_size())), dim=1)
