"""Moving bytes between the ranks of a wrapper's process group, at two levels: inside a node and between nodes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.profiler import record_function

from loco_hf.comm.groups import Request, backend_of, timeout_of
from loco_hf.comm.outbox import Outbox
from loco_hf.comm.topology import Topology
from loco_hf.comm.traffic import Traffic
from loco_hf.comm.transfers import ALIGNMENT, GATHER, SCATTER, Transfer, send_and_receive, wait_all

# The most that a collective inside the node copies at a time.
CHUNK_BYTES = 1 << 29
# With more nodes, one copy costs less than a collective for each node's rows.
MAX_NODES_IN_PLACE = 16
# On these backends we post sends and receives ourselves. gloo sends only once the receiver has said that it is
# ready, and its all-to-all says so behind its own data, so the link's two directions would take turns.
# Its reduce-scatter is really an all-reduce, and its all-gather copies twice.
SEND_RECV_BACKENDS = ("gloo",)


class Link:
    """This rank's connection to its node and to its inter-node group.

    An inter-node group has one rank from each node: those with the same index in their nodes. Ranks are numbered
    as in the wrapper's group, and lists of them are in the order of LoCo's own process groups.

    Links with the same `purpose` and ranks use the same process groups. `purpose_in_node` replaces it for the group
    inside the node. That holds on gloo only. NCCL's communicators take memory, and can deadlock when several are in
    use at once, so there all links of the same ranks have the same two groups.

    Attributes:
        node_ranks: The ranks on this node.
        local_index: This rank's index in `node_ranks`.
        inter_node_groups: The inter-node group of each of `node_ranks`.
        peers: This rank's inter-node group, itself included.
        node_index: This rank's index in `peers`.
        requests: The process groups that `connect` needs.
        outbox: Where messages between nodes can be held back and joined. gloo's do not pass through it.
    """

    def __init__(
        self,
        parent: dist.ProcessGroup,
        topology: Topology,
        purpose: str,
        device: torch.device,
        traffic: Traffic,
        purpose_in_node: str | None = None,
    ) -> None:
        self.topology, self.traffic, self._device = topology, traffic, device
        in_world = dist.get_process_group_ranks(parent).__getitem__
        self.node_ranks = sorted(topology.node, key=in_world)
        self.inter_node_groups = [
            sorted(topology.inter_node_groups[member], key=in_world) for member in self.node_ranks
        ]
        self.local_index = self.node_ranks.index(topology.rank)
        self.peers = self.inter_node_groups[self.local_index]
        self.node_index = self.peers.index(topology.rank)
        node_by_node = [rank for node in zip(*self.inter_node_groups, strict=True) for rank in node]
        self._in_rank_order = node_by_node == list(range(topology.size))

        backend, timeout = backend_of(parent, device), timeout_of(parent, device)
        self.uses_send_recv = uses_send_recv(parent, device)
        if not self.uses_send_recv:
            purpose = purpose_in_node = "all"
        self.requests = {
            kind: Request(f"{name}_{kind}", tuple(map(in_world, ranks)), backend, timeout, between_machines)
            for kind, name, ranks, between_machines in (
                ("node", purpose_in_node or purpose, self.node_ranks, False),
                ("inter_node", purpose, self.peers, topology.hierarchical),
            )
            if len(ranks) > 1
        }
        self._groups: dict[str, dist.ProcessGroup] = {}
        self.outbox = Outbox(None, self.node_index, device)

    def connect(self, groups: Mapping[Request, dist.ProcessGroup]) -> None:
        """Take the requested process groups into use.

        Each runs a collective once, since NCCL connects and allocates at first use.
        """
        self._groups = {kind: groups[request] for kind, request in self.requests.items()}
        self._row_indices = torch.tensor(self.inter_node_groups, device=self._device)
        self.outbox = Outbox(self._groups.get("inter_node"), self.node_index, self._device)
        if "inter_node" in self._groups:
            ones = torch.ones(len(self.peers), ALIGNMENT, device=self._device)
            dist.all_to_all_single(torch.empty_like(ones), ones, group=self._groups["inter_node"])
        if "node" in self._groups:
            ones = torch.ones(len(self.node_ranks), ALIGNMENT, device=self._device)
            self._reduce_scatter_rows(ones)
            self.all_gather_in_node(ones)

    def disconnect(self) -> None:
        """Let go of the process groups, which keep their sockets and threads while anything refers to them."""
        self._groups = {}
        self.outbox = Outbox(None, self.node_index, self._device)

    # Between nodes. `sizes` has a number of rows for each of `peers`.

    def start_scatter(self, message: Tensor, sizes: list[int], values: int, to_self: bool = True) -> Transfer:
        """Start sending each peer its rows of `message`. What the peers send to this rank arrives stacked.

        `values` is the number of gradient values that leave this rank, for the traffic figures. Without `to_self`,
        neither `message` nor the result has this rank's own rows.
        """
        own, senders = sizes[self.node_index], len(self.peers) - (not to_self)
        sent, arriving = list(sizes), [own] * len(self.peers)
        if not to_self:
            sent[self.node_index] = arriving[self.node_index] = 0
        self.traffic.add((sum(sizes) - own) * _row_bytes(message), values)
        with record_function("loco::send"):
            received = message.new_empty(senders * own, *message.shape[1:])
            sends, receives = message.split(sent), received.split(arriving)
            works = self._send_and_receive(sends, receives, SCATTER)
            receives[self.node_index].copy_(sends[self.node_index])
        return Transfer(received.view(senders, own, *message.shape[1:]), works)

    def start_gather(self, buffer: Tensor, sizes: list[int], values: int = 0) -> Transfer:
        """Start an all-gather in place. This rank's rows are in `buffer` already, and the peers' are filled in.

        `values` is the number of gradient values in this rank's rows, for the traffic figures.
        """
        own, peers = self.own_part(buffer, sizes), len(self.peers)
        self.traffic.add(own.nbytes * (peers - 1), values * (peers - 1))
        with record_function("loco::send"):
            return Transfer(buffer, self._send_and_receive([own] * peers, buffer.split(sizes), GATHER))

    def own_part(self, buffer: Tensor, sizes: Sequence[int]) -> Tensor:
        """Return a view of this rank's rows, in a buffer that has each peer's rows in turn."""
        return buffer.narrow(0, sum(sizes[: self.node_index]), sizes[self.node_index])

    # Inside the node. `parts` has an entry for each of `node_ranks`.

    def reduce_scatter_in_node(self, parts: list[Tensor]) -> None:
        """Overwrite this rank's part with its mean over the node. The parts may differ in size."""
        own, group = parts[self.local_index], self._groups["node"]
        if not self.uses_send_recv:
            dist.reduce_scatter(own, parts, dist.ReduceOp.AVG, group)
            return
        received = [
            own if index == self.local_index else torch.empty_like(own) for index in range(len(parts))
        ]
        wait_all(send_and_receive(group, self.local_index, parts, received, SCATTER))
        total = own.float()
        for part in received[: self.local_index] + received[self.local_index + 1 :]:
            total += part
        own.copy_(total.div_(len(parts)))

    def all_gather_in_node(self, parts: Tensor) -> None:
        """Fill in the rows of `parts` that belong to the node's other ranks."""
        if "node" not in self._groups or not parts.numel():
            return
        own, group = parts[self.local_index], self._groups["node"]
        with record_function("loco::gather_in_node"):
            if self.uses_send_recv:
                wait_all(
                    send_and_receive(group, self.local_index, [own] * len(parts), parts.unbind(), GATHER)
                )
            else:
                all_gather = _collective("all_gather_single", "all_gather_into_tensor")
                all_gather(parts.view(-1), own.view(-1), group)

    # Both levels.

    def all_reduce_max(self, flags: Tensor) -> Tensor:
        """Return the elementwise maximum of `flags` over all ranks. `flags` may be overwritten."""
        return self.start_max(flags).wait().amax(dim=0)

    def start_max(self, flags: Tensor) -> Transfer:
        """Start `all_reduce_max`. The result has a row for each node, with the maximum over that node."""
        if "node" in self._groups:
            dist.all_reduce(flags, dist.ReduceOp.MAX, self._groups["node"])
        return self.start_gather(flags.repeat(len(self.peers), 1), [1] * len(self.peers))

    def all_gather_uncompressed(self, shard: Tensor, out: Tensor) -> None:
        """Fill `out` with all ranks' shards, each of which crosses to each other node once.

        It stands in for the wrapper's own all-gather, so it does not count as LoCo's traffic.
        """
        rows = out.view(self.topology.size, len(shard))
        rows[self.topology.rank].copy_(shard)
        sends, receives = [shard] * len(self.peers), [rows[peer] for peer in self.peers]
        Transfer(rows, self._send_and_receive(sends, receives, GATHER)).wait()
        self._gather_rows_in_node(rows)

    # For sharded buffers, seen as `rows` with one row for each rank of the wrapper's group.

    def peer_rows(self, rows: Tensor) -> Tensor:
        """Return a copy of the rows that this rank's inter-node group owns."""
        return rows.index_select(0, self._row_indices[self.local_index])

    def set_peer_rows(self, rows: Tensor, values: Tensor) -> None:
        """Write `values` to the rows that this rank's inter-node group owns."""
        if self._in_rank_order:
            rows[self.local_index :: len(self.node_ranks)] = values
        else:
            rows.index_copy_(0, self._row_indices[self.local_index], values.to(rows.dtype))

    def reduce_rows_in_node(self, rows: Tensor) -> None:
        """Overwrite the rows that this rank's inter-node group owns with their mean over the node."""
        if self._works_in_place(rows):
            for one_node in rows.split(len(self.node_ranks)):
                self._reduce_scatter_rows(one_node)
            return
        for chunk in _chunks(rows):
            by_group = chunk.index_select(0, self._row_indices.view(-1))
            by_group = by_group.view(len(self.node_ranks), len(self.peers), -1)
            self._reduce_scatter_rows(by_group)
            self.set_peer_rows(chunk, by_group[self.local_index])

    def assemble_in_node(self, peer_rows: Tensor, out: Tensor) -> None:
        """Fill `out` with all ranks' rows, given that each rank of the node has those of its inter-node group."""
        rows = out.view(self.topology.size, -1)
        self.set_peer_rows(rows, peer_rows)
        self._gather_rows_in_node(rows)

    def _gather_rows_in_node(self, rows: Tensor) -> None:
        """Fill in the rows that the other inter-node groups own."""
        if len(self.node_ranks) == 1:
            return
        if self._works_in_place(rows):
            for one_node in rows.split(len(self.node_ranks)):
                self.all_gather_in_node(one_node)
            return
        for chunk in _chunks(rows):
            by_group = chunk.new_empty(len(self.node_ranks), len(self.peers), chunk.shape[1])
            torch.index_select(chunk, 0, self._row_indices[self.local_index], out=by_group[self.local_index])
            self.all_gather_in_node(by_group)
            chunk.index_copy_(0, self._row_indices.view(-1), by_group.flatten(0, 1))

    def _send_and_receive(self, sends: Sequence[Tensor], receives: Sequence[Tensor], tag: int) -> list[Any]:
        if self.uses_send_recv:
            return send_and_receive(self._groups.get("inter_node"), self.node_index, sends, receives, tag)
        return [self.outbox.post(sends, receives)]

    def _works_in_place(self, rows: Tensor) -> bool:
        # On gloo the in-place path also needs a receive buffer, so its size is bounded too.
        fits = len(self.node_ranks) * _row_bytes(rows) <= CHUNK_BYTES
        return fits and self._in_rank_order and len(self.peers) <= MAX_NODES_IN_PLACE

    def _reduce_scatter_rows(self, parts: Tensor) -> None:
        if self.uses_send_recv:
            self.reduce_scatter_in_node(list(parts))
            return
        _collective("reduce_scatter_single", "reduce_scatter_tensor")(
            parts[self.local_index].view(-1), parts.view(-1), dist.ReduceOp.AVG, self._groups["node"]
        )


def uses_send_recv(group: dist.ProcessGroup, device: torch.device) -> bool:
    """Return whether the backend of `group` is one of `SEND_RECV_BACKENDS`."""
    return backend_of(group, device) in SEND_RECV_BACKENDS


def _collective(name: str, older_name: str) -> Any:
    return getattr(dist, name, None) or getattr(dist, older_name)


def _row_bytes(tensor: Tensor) -> int:
    return tensor.shape[1:].numel() * tensor.element_size()


def _chunks(rows: Tensor) -> Iterator[Tensor]:
    yield from rows.split(max(1, CHUNK_BYTES // (len(rows) * rows.element_size())), dim=1)
