"""What the nodes tell each other before their changes."""

from typing import NamedTuple

import torch
from torch import Tensor

from loco_hf.comm import world
from loco_hf.rounds.node import Node


class Reports(NamedTuple):
    """The same on all ranks."""

    in_round: list[bool]
    """Of each node: whether it has come for a round, and not only to see one model."""
    steps: list[int]
    starts_differ: bool
    squares: Tensor
    """The squared length of each parameter's change, in a row for each node whose change is finite."""
    buffers_from: int
    """The rank whose buffers all take."""


class Report:
    """This node's, on its way to the others. The node's ranks make it together, and it waits for no other node."""

    def __init__(
        self, node: Node, in_round: bool, steps: int, start: int, squares: Tensor, finite_buffers: bool
    ) -> None:
        """`start` is a fingerprint of the weights from which the change is measured."""
        # An overflow in forward ruins batch norm's statistics, though the step is skipped.
        turn = world.rank() + (0 if finite_buffers else world.size())
        once = [in_round, steps, turn] if world.rank() == node.ranks[0] else [0, 0, 0]
        facts = torch.tensor([*once, start], dtype=torch.float64).to(node.device)
        own = node.total(torch.cat([facts, squares]))
        self.is_finite = bool(own.isfinite().all())
        self._rows = node.link.start_gather(own.repeat(node.count, 1), [1] * node.count, values=0)

    def wait(self) -> Reports:
        rows = self._rows.wait()
        in_round, steps, turns, starts = rows[:, :4].T.long().tolist()
        finite = rows.isfinite().all(dim=1).tolist()
        healthy = [index for index, is_finite in enumerate(finite) if is_finite]
        source = min(turns[index] for index in healthy or range(len(rows))) % world.size()
        squares = torch.cat([rows[:0, 4:], *(rows[index : index + 1, 4:] for index in healthy)])
        return Reports(list(map(bool, in_round)), steps, len(set(starts)) > 1, squares, source)
