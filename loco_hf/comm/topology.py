"""Which ranks of a process group share a node, and so which ranks send to which."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from loco_hf.comm import world


@dataclass(frozen=True)
class Topology:
    """The ranks of one process group, by node.

    Exchanges are uncompressed inside a node, and compressed inside an inter-node group: the ranks that have the
    same index in their nodes. In a flat topology every rank counts as a node, so there is one inter-node group.
    """

    rank: int
    nodes: tuple[tuple[int, ...], ...]
    hierarchical: bool
    """Whether `nodes` are real machines, of which there are several."""

    @classmethod
    def plan(cls, rank: int, node_names: Sequence[str], mode: str) -> "Topology":
        """Work out the topology from the node of each rank in the group. `mode` is `LoCoConfig.topology`."""
        by_name: dict[str, list[int]] = {}
        for member, name in enumerate(node_names):
            by_name.setdefault(name, []).append(member)
        nodes = tuple(map(tuple, by_name.values()))
        sizes = [len(node) for node in nodes]
        if mode != "flat" and len(set(sizes)) > 1:
            world.warn(
                f"LoCo found nodes of unequal size ({', '.join(map(str, sizes))} ranks) and uses the flat "
                "exchange, which sends more between nodes. Start the same number of ranks on each node."
            )
        elif mode != "flat" and len(nodes) > 1:
            return cls(rank, nodes, hierarchical=True)
        elif mode == "hierarchical":
            world.warn(
                "LoCo was given topology='hierarchical' but found one node; it uses the flat exchange."
            )
        return cls(rank, tuple((member,) for member in range(len(node_names))), hierarchical=False)

    @property
    def size(self) -> int:
        """The number of ranks."""
        return len(self.nodes) * len(self.nodes[0])

    @cached_property
    def node(self) -> tuple[int, ...]:
        """The ranks on this rank's node."""
        return next(node for node in self.nodes if self.rank in node)

    @cached_property
    def inter_node_groups(self) -> dict[int, tuple[int, ...]]:
        """The inter-node group of each rank on this node."""
        return dict(zip(self.node, zip(*self.nodes, strict=True), strict=True))

    @property
    def peers(self) -> tuple[int, ...]:
        """This rank's inter-node group, itself included."""
        return self.inter_node_groups[self.rank]

    @cached_property
    def ranks_by_inter_node_group(self) -> tuple[int, ...]:
        """All ranks, one inter-node group after another."""
        return tuple(member for group in self.inter_node_groups.values() for member in group)

    def bytes_between_nodes(self, size: int) -> int:
        """Return what one rank sends to other nodes, on average, to reduce-scatter or all-gather `size` bytes."""
        return size * (len(self.nodes) - 1) // self.size

    def __str__(self) -> str:
        if not self.hierarchical:
            return f"{self.size} ranks"
        return f"{len(self.nodes)} nodes of {len(self.node)} rank{'s' if len(self.node) > 1 else ''}"
