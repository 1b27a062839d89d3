"""All that one install shares between its units and groups."""

from collections.abc import Callable, Sequence

import torch
import torch.distributed as dist

from loco_hf.comm import world
from loco_hf.comm.compressor import Compressor
from loco_hf.comm.link import Link, Traffic
from loco_hf.comm.reducer import Reducer
from loco_hf.comm.topology import Topology
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError

# Clear of the small tags that users' own sends take.
FIRST_TAG = 0x10C0


class Exchange:
    """Hands out a reducer for each process group. Making one involves no other rank."""

    def __init__(self, config: LoCoConfig, node_names: Sequence[str], device: torch.device) -> None:
        """`node_names` has the node of each rank in the world."""
        self.config, self.device = config, device
        self.compressor = Compressor(config, device)
        self.traffic = Traffic()
        self.reducers: dict[dist.ProcessGroup, Reducer] = {}
        self.accumulating: Callable[[], bool] = lambda: False
        """Whether more micro-batches follow this one before the optimizer steps."""
        self._node_names = node_names
        # Gradients, weights and other models' exchanges run on different threads; on gloo, tags keep them apart.
        self._tag = FIRST_TAG + 2 * world.epoch()
        self._topologies: dict[tuple[int, ...], Topology] = {}

    def reducer(self, group: dist.ProcessGroup) -> Reducer:
        if group not in self.reducers:
            self.reducers[group] = Reducer(self._link(group, self._tag), self.compressor)
        return self.reducers[group]

    def weight_link(self, group: dist.ProcessGroup) -> Link:
        return self._link(group, self._tag + 1)

    def should_hold(self, reducer: Reducer) -> bool:
        """Whether this micro-batch should stay inside the node."""
        return self.config.accumulate_in_node and reducer.topology.hierarchical and self.accumulating()

    @property
    def calls(self) -> int:
        return sum(reducer.calls for reducer in self.reducers.values())

    def _link(self, group: dist.ProcessGroup, tag: int) -> Link:
        if self.device.type != "cpu" and f"{self.device.type}:gloo" in dist.get_backend_config(group):
            raise LoCoError(
                f"gloo cannot carry LoCo's exchange of {self.device.type} tensors. Use the nccl backend."
            )
        members = tuple(dist.get_process_group_ranks(group))
        if members not in self._topologies:
            names = [self._node_names[member] for member in members]
            self._topologies[members] = Topology.plan(group.rank(), names, self.config.topology)
        return Link(group, self._topologies[members], tag, self.traffic)
