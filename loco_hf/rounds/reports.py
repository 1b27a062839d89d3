"""The small report that each replica group sends to all others at the start of a round, before its delta."""

from typing import NamedTuple

import torch
from torch import Tensor

from loco_hf.comm import world
from loco_hf.rounds.replica_group import ReplicaGroup


class Reports(NamedTuple):
    """What all replica groups have reported. It is the same on all ranks."""

    ends_round: list[bool]
    """For each group, whether it has come to end a round. If not, it has come from `synchronize()`."""
    steps: list[int]
    """For each group, the steps that it has taken."""
    starts_differ: bool
    """Whether the groups began the round from different weights."""
    squares: Tensor
    """The squared norm of each parameter's delta, in one row for each group whose delta is finite."""
    buffers_from: int
    """The rank that will broadcast its buffers."""

    @property
    def healthy(self) -> int:
        """The number of groups whose delta is finite."""
        return len(self.squares)


class ReportWork:
    """The all-gather of the groups' reports, while it is in flight.

    All reports have the same size, so a group that ends a round and one that calls `synchronize()` make matching
    collective calls, and each learns what the other has come for.
    """

    def __init__(
        self,
        group: ReplicaGroup,
        ends_round: bool,
        steps: int,
        start: int,
        squares: Tensor,
        finite_buffers: bool,
    ) -> None:
        """Sum the report over the group's ranks, and start to send it, without waiting for another group.

        `start` is the fingerprint of the weights from which this rank's delta is measured.
        """
        # The group with the lowest number provides the buffers. An overflow in forward ruins batch norm's
        # statistics even though the step is skipped, so such a group comes last.
        buffer_order = world.rank() + (0 if finite_buffers else world.size())
        once_per_group = [ends_round, steps, buffer_order] if world.rank() == group.ranks[0] else [0, 0, 0]
        facts = torch.tensor([*once_per_group, start], dtype=torch.float64).to(group.device)
        own = group.all_reduce(torch.cat([facts, squares]))
        self.is_finite = bool(own.isfinite().all())
        """Whether this group's own delta is finite."""
        count = group.num_groups
        self._gather = group.link.start_gather(own.repeat(count, 1), [1] * count, values=0)

    def wait(self) -> Reports:
        """Block until every group's report has arrived, and return them."""
        rows = self._gather.wait()
        ends_round, steps, buffer_order, starts = rows[:, :4].T.long().tolist()
        finite = rows.isfinite().all(dim=1).tolist()
        healthy = [index for index, is_finite in enumerate(finite) if is_finite]
        source = min(buffer_order[index] for index in healthy or range(len(rows))) % world.size()
        squares = torch.cat([rows[:0, 4:], *(rows[index : index + 1, 4:] for index in healthy)])
        return Reports(list(map(bool, ends_round)), steps, len(set(starts)) > 1, squares, source)
