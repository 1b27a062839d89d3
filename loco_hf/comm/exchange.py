"""The state that all buffers and process groups of one install share."""

import functools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist

from loco_hf.comm import groups, world
from loco_hf.comm.background import Background
from loco_hf.comm.compressor import Compressor
from loco_hf.comm.link import Link, uses_send_recv
from loco_hf.comm.reducer import Reducer
from loco_hf.comm.topology import Topology
from loco_hf.comm.traffic import Traffic
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError


class Exchange:
    """Holds the compressor and the traffic counts, and hands out a reducer or link for each process group.

    Ask for all reducers and links first, which involves no other rank. Then call `connect` on all ranks.

    Args:
        config: The settings.
        node_names: The node of each rank in the world.
        device: Where the gradients are.
    """

    def __init__(self, config: LoCoConfig, node_names: Sequence[str], device: torch.device) -> None:
        self.config, self.device, self.node_names = config, device, node_names
        self.compressor = Compressor(config, device)
        self.steps = self.compressor.steps
        self.steps.count_reduces, self.steps.on_discard = lambda: self.calls, self.compressor.discard
        self.traffic = Traffic()
        self.reducers: dict[dist.ProcessGroup, Reducer] = {}
        self.accumulating: Callable[[], bool] = lambda: False
        """Tells whether more micro-batches follow this one before the optimizer steps."""
        self.weight_bytes = 0
        """The memory that `weight_bits` keeps on this rank."""
        self.no_room_for_sums: str | None = None
        """The warning to give if there is no memory to sum micro-batches in the node. It is set on all ranks alike."""
        self.all_ranks_span_nodes = True
        """Whether every rank averages over several nodes. If only some do, none sums micro-batches in the node."""
        self._connected = self._warned_of_no_room = False
        self._topologies: dict[tuple[int, ...], Topology] = {}
        self._links: dict[tuple[str, tuple[int, ...]], Link] = {}
        # Cached, since it takes time in proportion to the group and is needed for every gather.
        self._peer_count = functools.cache(self._count_peers)

    def reducer(self, group: dist.ProcessGroup) -> Reducer:
        """Return the reducer that averages gradients over `group`."""
        if group not in self.reducers:
            self.reducers[group] = Reducer(self._link(group, "gradients"), self.compressor)
        return self.reducers[group]

    def weight_link(self, group: dist.ProcessGroup) -> Link:
        """Return the link for weights, which is separate because they travel at the same time as gradients."""
        return self._link(group, "weights")

    def dirty_check_link(self, group: dist.ProcessGroup) -> Link:
        """Return the link for the flags that say which weights changed, which must not queue behind the weights."""
        return self._link(group, "dirty_checks", purpose_in_node="weights")

    def background(self, group: Any) -> Background:
        """Return a new queue for exchanges over `group` that run while the model computes."""
        return Background(self.device, use_thread=uses_send_recv(group, self.device))

    def connect(self, undo: ExitStack) -> None:
        """Make the process groups, which last until `undo` is closed. All ranks of the world must call it."""
        made = groups.make(
            (request for link in self._links.values() for request in link.requests.values()), undo
        )
        for link in self._links.values():
            link.connect(made)
            undo.callback(link.disconnect)
        self._connected = True

    def should_sum_in_node(self, reducer: Reducer) -> bool:
        """Return whether this micro-batch's gradient should stay inside the node."""
        may_sum = self.config.accumulate_in_node and self.all_ranks_span_nodes
        if not (may_sum and reducer.topology.hierarchical and self.accumulating()):
            return False
        if self.no_room_for_sums is not None and not self._warned_of_no_room:
            world.warn(self.no_room_for_sums)
            self._warned_of_no_room = True
        return self.no_room_for_sums is None

    def spans_nodes(self, group: dist.ProcessGroup) -> bool:
        """Return whether `group` has ranks on more than one machine."""
        return len({self.node_names[member] for member in dist.get_process_group_ranks(group)}) > 1

    def count_collective(self, group: dist.ProcessGroup, size: int, compressed: bool = False) -> None:
        """Add one of the wrapper's all-gathers or reduce-scatters to the traffic figures.

        Args:
            group: The ranks that take part.
            size: The bytes of the full buffer.
            compressed: Whether it is a weight gather that `weight_bits` has taken over.
        """
        count = self.traffic.add_compressed_gather if compressed else self.traffic.add_uncompressed
        count(size * (self._peer_count(group) - 1) // group.size())

    @property
    def calls(self) -> int:
        """How many gradient exchanges between nodes have started."""
        return sum(reducer.calls for reducer in self.reducers.values())

    def _count_peers(self, group: dist.ProcessGroup) -> int:
        """Count the group's nodes. Where LoCo's own exchange over it is flat, every rank counts as one."""
        members = tuple(dist.get_process_group_ranks(group))
        if members in self._topologies:
            return len(self._topologies[members].nodes)
        return len({self.node_names[member] for member in members})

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
