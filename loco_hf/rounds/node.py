"""A node as a whole: the ranks that train one model between rounds, and their way to the other nodes."""

from collections.abc import Sequence
from contextlib import ExitStack

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm import groups, world
from loco_hf.comm.exchange import Exchange


class Node:
    """Under DDP all of a node's ranks hold copies of the weights. Under HSDP, those with the same shard do."""

    def __init__(self, exchange: Exchange, replicas: dist.ProcessGroup, shards: Sequence[int] = ()) -> None:
        """`replicas` holds the same weights as this rank, and `shards` are the ranks with the rest of them."""
        self.device, self.replicas = exchange.device, replicas
        self.reducer = exchange.reducer(replicas)
        self.link = link = self.reducer.link
        self.count = len(link.peers)
        """Of nodes."""
        rank, names, in_world = world.rank(), exchange.node_names, dist.get_process_group_ranks(replicas)
        on_machine = [each for each, name in enumerate(names) if name == names[rank]]
        self.ranks = on_machine if link.topology.hierarchical else sorted(shards or [rank])
        self.copy_ranks = [in_world[each] for each in link.node_ranks]
        self.column_ranks = [in_world[each] for each in link.peers]

    def connect(self, undo: ExitStack) -> None:
        """All ranks of the world must call it."""
        backend = groups.backend_of(self.replicas, self.device)
        timeout = groups.timeout_of(self.replicas, self.device)
        members = {"local_node": self.ranks, "local_column": self.column_ranks}
        if 1 < len(self.copy_ranks) < len(self.ranks):
            members["local_copies"] = self.copy_ranks
        requests = [groups.Request(name, tuple(ranks), backend, timeout) for name, ranks in members.items()]
        made = groups.make(requests, undo)
        self._groups = {request.purpose: group for request, group in made.items()}
        undo.callback(self._groups.clear)

    @property
    def group(self) -> dist.ProcessGroup:
        return self._groups["local_node"]

    @property
    def column(self) -> dist.ProcessGroup:
        return self._groups["local_column"]

    @property
    def copies(self) -> dist.ProcessGroup | None:
        """The node's ranks that hold the same weights as this one, if there are others."""
        return self._groups.get("local_copies", self.group) if len(self.copy_ranks) > 1 else None

    def total(self, values: Tensor) -> Tensor:
        """The sum over the node's ranks, in place."""
        if len(self.ranks) > 1:
            dist.all_reduce(values, group=self.group)
        return values

    def anywhere(self, flag: bool) -> bool:
        """Whether any of the node's ranks says so. It waits for the device."""
        return bool(self.total(torch.full((1,), int(flag), device=self.device)))
