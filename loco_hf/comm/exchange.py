"""All that one install shares between its units and groups."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

import torch
import torch.distributed as dist

from loco_hf.comm import groups, world
from loco_hf.comm.compressor import Compressor
from loco_hf.comm.link import Link, Traffic
from loco_hf.comm.reducer import Reducer
from loco_hf.comm.topology import Topology
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError


class Exchange:
    """Hands out a reducer for each process group. That involves no other rank, and must come before `connect`."""

    def __init__(self, config: LoCoConfig, node_names: Sequence[str], device: torch.device) -> None:
        """`node_names` has the node of each rank in the world."""
        self.config, self.device, self.node_names = config, device, node_names
        self.compressor = Compressor(config, device)
        self.traffic = Traffic()
        self.reducers: dict[dist.ProcessGroup, Reducer] = {}
        self.accumulating: Callable[[], bool] = lambda: False
        """Whether more micro-batches follow this one before the optimizer steps."""
        self.weight_bytes = 0
        """What `weight_bits` keeps on this rank."""
        self.no_room_for_sums: str | None = None
        """Set, on all ranks alike, to what to tell the user if micro-batches cannot be summed in the node."""
        self._connected = self._warned_of_no_room = False
        self._topologies: dict[tuple[int, ...], Topology] = {}
        self._links: dict[tuple[str, tuple[int, ...]], Link] = {}

    def reducer(self, group: dist.ProcessGroup) -> Reducer:
        if group not in self.reducers:
            self.reducers[group] = Reducer(self._link(group, "gradients"), self.compressor)
        return self.reducers[group]

    def weight_link(self, group: dist.ProcessGroup) -> Link:
        """Weights have groups of their own, since they travel at the same time as gradients."""
        return self._link(group, "weights")

    def notes_link(self, group: dist.ProcessGroup) -> Link:
        """For a few bytes that must not queue behind the weights between nodes."""
        return self._link(group, "notes", purpose_in_node="weights")

    def spans_nodes(self, group: dist.ProcessGroup) -> bool:
        return len({self.node_names[member] for member in dist.get_process_group_ranks(group)}) > 1

    def keep_several_under_way(self, link: Link) -> None:
        """Only a link between machines has latency to hide."""
        if len(set(self.node_names)) > 1:
            link.open_lanes()

    def connect(self, undo: ExitStack) -> None:
        """Make the groups, until `undo` is closed. All ranks of the world must call it."""
        made = groups.make(
            (request for link in self._links.values() for request in link.requests.values()), undo
        )
        for link in self._links.values():
            link.connect(made)
            undo.callback(link.disconnect)
        self._connected = True

    def should_sum_in_node(self, reducer: Reducer) -> bool:
        """Whether this micro-batch should stay inside the node."""
        if not (self.config.accumulate_in_node and reducer.topology.hierarchical and self.accumulating()):
            return False
        if self.no_room_for_sums is not None and not self._warned_of_no_room:
            world.warn(self.no_room_for_sums)
            self._warned_of_no_room = True
        return self.no_room_for_sums is None

    @property
    def calls(self) -> int:
        return sum(reducer.calls for reducer in self.reducers.values())

    def _link(self, group: dist.ProcessGroup, purpose: str, purpose_in_node: str | None = None) -> Link:
        members = tuple(dist.get_process_group_ranks(group))
        if (purpose, members) in self._links:
            return self._links[purpose, members]
        if self._connected:
            raise LoCoError(
                "The wrapper's ranks changed after install(). Call remove() before, and install() after."
            )
        if self.device.type != "cpu" and groups.backend_of(group, self.device) == "gloo":
            raise LoCoError(
                f"gloo cannot carry LoCo's exchange of {self.device.type} tensors. Use the nccl backend."
            )
        if members not in self._topologies:
            names = [self.node_names[member] for member in members]
            self._topologies[members] = Topology.plan(group.rank(), names, self.config.topology)
        link = Link(group, self._topologies[members], purpose, self.device, self.traffic, purpose_in_node)
        return self._links.setdefault((purpose, members), link)
