"""The ranks that train one copy of the model between rounds, and their process groups."""

from collections.abc import Sequence
from contextlib import ExitStack

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm import groups, world
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.link import Transfer


class ReplicaGroup:
    """The ranks that average their gradients with this one in every step.

    On several machines that is this rank's node. With a flat topology, as on one machine, it is one DDP rank or one
    HSDP replica. Under DDP each of its ranks holds all of the weights, and under HSDP each holds a shard.
    """

    def __init__(
        self, exchange: Exchange, replicas: dist.ProcessGroup, shard_ranks: Sequence[int] = ()
    ) -> None:
        """Work out the group's members, without communicating.

        Args:
            exchange: The install's shared state.
            replicas: All ranks of the world that hold the same part of the weights as this one.
            shard_ranks: Under HSDP, the ranks over which this rank's replica is sharded.
        """
        self.device, self.all_replicas = exchange.device, replicas
        self.reducer = exchange.reducer(replicas)
        self.link = link = self.reducer.link
        self.num_groups = len(link.peers)
        """How many replica groups the run has."""
        rank, names, in_world = world.rank(), exchange.node_names, dist.get_process_group_ranks(replicas)
        on_machine = [each for each, name in enumerate(names) if name == names[rank]]
        self.ranks = on_machine if link.topology.hierarchical else sorted(shard_ranks or [rank])
        """The members of this group."""
        self.replica_ranks = [in_world[each] for each in link.node_ranks]
        """The members that hold the same part of the weights as this rank."""
        self.peer_ranks = [in_world[each] for each in link.peers]
        """This rank, and the one with the same job in each other replica group."""
        self.first_replicas = [in_world[each] for each in link.inter_node_groups[0]]
        """For each replica group, its first member that holds the same part of the weights as this rank."""

    def connect(self, undo: ExitStack) -> None:
        """Create the process groups, which live until `undo` is closed.

        All ranks of the world must call it.
        """
        backend = groups.backend_of(self.all_replicas, self.device)
        timeout = groups.timeout_of(self.all_replicas, self.device)
        members = {"local_group": self.ranks, "local_peers": self.peer_ranks}
        if 1 < len(self.replica_ranks) < len(self.ranks):
            members["local_replicas"] = self.replica_ranks
        requests = [groups.Request(name, tuple(ranks), backend, timeout) for name, ranks in members.items()]
        made = groups.make(requests, undo)
        self._groups = {request.purpose: group for request, group in made.items()}
        undo.callback(self._groups.clear)

    @property
    def process_group(self) -> dist.ProcessGroup:
        """The process group of all of this replica group's ranks."""
        return self._groups["local_group"]

    @property
    def peers(self) -> dist.ProcessGroup:
        """The process group of `peer_ranks`, which has one rank of each replica group."""
        return self._groups["local_peers"]

    @property
    def replicas(self) -> dist.ProcessGroup | None:
        """The process group of `replica_ranks`, or None if this rank is the only one."""
        return self._groups.get("local_replicas", self.process_group) if len(self.replica_ranks) > 1 else None

    def all_reduce(self, values: Tensor) -> Tensor:
        """Sum `values` in place over this group's ranks, and return them."""
        if len(self.ranks) > 1:
            dist.all_reduce(values, group=self.process_group)
        return values

    def start_gather(self, values: Tensor) -> Transfer:
        """Start to all-gather the flat `values` of this rank and its peers. The result has a row for each group."""
        return self.link.start_gather(values.repeat(self.num_groups, 1), [1] * self.num_groups)

    def any(self, flag: bool) -> bool:
        """Return whether `flag` is true on any of this group's ranks.

        It waits for the device.
        """
        return bool(self.all_reduce(torch.full((1,), int(flag), device=self.device)))

    def differs_from_peers(self, value: int) -> bool:
        """Return whether any of this group's ranks has another `value` than one of its peers."""
        values = self.start_gather(torch.tensor([value]).to(self.device)).wait()
        return self.any(bool((values != values[0]).any()))
