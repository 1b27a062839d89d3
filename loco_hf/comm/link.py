"""Moving bytes between the ranks of a group. Everything that LoCo sends in a step goes through `Link.swap`."""

import threading
from collections.abc import Mapping, Sequence
from itertools import accumulate

import torch.distributed as dist
from torch import Tensor

from loco_hf.comm.topology import Topology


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
    """All-to-all among part of a group. It makes no subgroups, so the group's own timeout holds for it."""

    def __init__(self, group: dist.ProcessGroup, topology: Topology, tag: int, traffic: Traffic) -> None:
        self.group, self.topology, self.tag, self.traffic = group, topology, tag, traffic

    def swap(self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor]) -> None:
        """Send and receive by group rank, skipping this rank's own entries. All of the group must call it."""
        rank = self.topology.rank
        empty = next(iter(receives.values())).new_empty(0)
        sends = {peer: tensor for peer, tensor in sends.items() if peer != rank and tensor.numel()}
        receives = {peer: tensor for peer, tensor in receives.items() if peer != rank and tensor.numel()}
        if empty.device.type != "cpu":
            members = range(self.topology.size)
            outputs = [receives.get(peer, empty) for peer in members]
            dist.all_to_all(outputs, [sends.get(peer, empty) for peer in members], group=self.group)
            return
        # gloo sends only once the receiver has said that it is ready. Its own all-to-all says so after it has
        # queued its data on the same socket, and then the two directions take turns. So receives go first.
        works = [self.group.recv([tensor], peer, self.tag) for peer, tensor in receives.items()]
        works += [self.group.send([tensor], peer, self.tag) for peer, tensor in sends.items()]
        for work in works:
            work.wait()

    def cross(self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], values: int) -> None:
        """Swap along the column, the slow link, and count it as `values` sent."""
        sent = sum(tensor.nbytes for peer, tensor in sends.items() if peer != self.topology.rank)
        self.traffic.add(sent, values)
        self.swap(sends, receives)

    def all_gather(self, buffer: Tensor, sizes: Sequence[int], values: int) -> None:
        """Fill in the others' parts of `buffer`, which has `sizes` rows for each of `topology.by_column`.

        This rank's part holds `values`. It crosses to each other node once, and then spreads inside it.
        """
        topology = self.topology
        parts = dict(zip(topology.by_column, buffer.split(list(sizes)), strict=True))
        self.cross(
            dict.fromkeys(topology.peers, parts[topology.rank]),
            {peer: parts[peer] for peer in topology.peers},
            values * (len(topology.peers) - 1),
        )
        if len(topology.node) > 1:
            edges = [0, *accumulate(sizes)][:: len(topology.peers)]
            columns = {member: buffer[edges[i] : edges[i + 1]] for i, member in enumerate(topology.node)}
            self.swap(dict.fromkeys(topology.node, columns[topology.rank]), columns)

    def gather_rows(self, shard: Tensor, out: Tensor) -> None:
        """A plain all-gather, in rank order and not counted. A row crosses to each other node once."""
        topology = self.topology
        rows = out.view(topology.size, len(shard))
        rows[topology.rank].copy_(shard)
        self.swap(dict.fromkeys(topology.peers, shard), {peer: rows[peer] for peer in topology.peers})
        if len(topology.node) > 1:
            for owners in topology.nodes:
                held = {member: rows[owner] for member, owner in zip(topology.node, owners, strict=True)}
                self.swap(dict.fromkeys(held, held[topology.rank]), held)

    def own_part(self, buffer: Tensor, sizes: Sequence[int]) -> Tensor:
        """Where to put this rank's part before `all_gather`."""
        index = self.topology.by_column.index(self.topology.rank)
        return buffer.narrow(0, sum(sizes[:index]), sizes[index])
