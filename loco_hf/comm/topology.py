"""How the ranks of a group sit on nodes, and so who sends to whom."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from loco_hf.comm import world


@dataclass(frozen=True)
class Topology:
    """Ranks of one group, by node. Exchanges are uncompressed inside a node and compressed along a column.

    A column is the ranks that have the same index in their nodes. In a flat topology every rank counts as a
    node of its own, so there is one column.
    """

    rank: int
    nodes: tuple[tuple[int, ...], ...]
    hierarchical: bool
    """Whether `nodes` are real machines, of which there are several."""

    @classmethod
    def plan(cls, rank: int, node_names: Sequence[str], mode: str) -> "Topology":
        """`node_names` has the node of each rank of the group; `mode` is `LoCoConfig.topology`."""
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
        return len(self.nodes) * len(self.nodes[0])

    @cached_property
    def node(self) -> tuple[int, ...]:
        return next(node for node in self.nodes if self.rank in node)

    @cached_property
    def columns(self) -> dict[int, tuple[int, ...]]:
        """For each rank of this node, the column that it stands in."""
        return dict(zip(self.node, zip(*self.nodes, strict=True), strict=True))

    @property
    def peers(self) -> tuple[int, ...]:
        """This rank's column, itself included."""
        return self.columns[self.rank]

    @cached_property
    def by_column(self) -> tuple[int, ...]:
        return tuple(member for column in self.columns.values() for member in column)

    def __str__(self) -> str:
        if not self.hierarchical:
            return f"{self.size} ranks"
        return f"{len(self.nodes)} nodes of {len(self.node)} rank{'s' if len(self.node) > 1 else ''}"
