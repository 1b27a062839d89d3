"""The small report that each replica group sends to all others at the start of a round, before its delta."""

from typing import NamedTuple

import torch
from torch import Tensor

from loco_hf.comm import world
from loco_hf.comm.exact import MASK
from loco_hf.rounds.replica_group import ReplicaGroup

# A report begins with this many whole numbers.
_FACTS = 5


class Reports(NamedTuple):
    """What all replica groups have reported. But for `ties`, it is the same on all ranks."""

    ends_round: list[bool]
    """For each group, whether it has come to end a round. If not, it has come from `synchronize()`."""
    steps: list[int]
    """For each group, the steps that it has taken."""
    starts_differ: bool
    """Whether the groups began the round from different weights."""
    is_swapped: bool
    """Whether any group holds weights that the loop has swapped in, such as a moving average."""
    healthy_groups: list[int]
    """The groups whose delta is finite."""
    ties: Tensor
    """What `find_ties` has given each of this rank's peers, as `[groups, parameters, kinds]`."""
    squares: Tensor
    """The squared norm of each parameter's delta, in one row for each group whose delta is finite."""
    buffers_from: int
    """The group that will broadcast its buffers."""

    @property
    def healthy(self) -> int:
        """The number of groups whose delta is finite."""
        return len(self.squares)

    @property
    def needs_exact_mean(self) -> bool:
        """Whether the deltas are of no use: they begin at different weights, or the loop has just written a mask."""
        return self.starts_differ or bool((self.squares >= MASK**2).any())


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
        ties: Tensor,
        finite_buffers: bool,
        is_swapped: bool,
    ) -> None:
        """Sum the report over the group's ranks, and start to send it, without waiting for another group.

        `start` is the fingerprint of the weights from which this rank's delta is measured.
        """
        once_per_group = (
            [ends_round, steps, not finite_buffers] if world.rank() == group.ranks[0] else [0, 0, 0]
        )
        facts = torch.tensor([*once_per_group, start, is_swapped], dtype=torch.float64).to(group.device)
        own = group.all_reduce(torch.cat([facts, squares]))
        self.is_finite = bool(own.isfinite().all())
        """Whether this group's own delta is finite."""
        count, self._ties_shape = group.num_groups, ties.shape
        self._gather = group.link.start_gather(torch.cat([own, ties.flatten()]).repeat(count, 1), [1] * count)

    def wait(self) -> Reports:
        """Block until every group's report has arrived, and return them."""
        arrived = self._gather.wait()
        rows, ties = arrived.tensor_split([-self._ties_shape.numel()], dim=1)
        ends_round, steps, ruined_buffers, starts, swapped = rows[:, :_FACTS].T.long().tolist()
        finite = rows.isfinite().all(dim=1).tolist()
        healthy = [index for index, is_finite in enumerate(finite) if is_finite]
        squares = torch.cat([rows[:0, _FACTS:], *(rows[index : index + 1, _FACTS:] for index in healthy)])
        return Reports(
            ends_round=list(map(bool, ends_round)),
            steps=steps,
            starts_differ=len(set(starts)) > 1,
            is_swapped=any(swapped[index] for index in healthy),
            healthy_groups=healthy,
            ties=ties.unflatten(1, self._ties_shape),
            squares=squares,
            # An overflow in forward ruins batch norm's statistics even though the step is skipped.
            buffers_from=min(healthy or range(len(rows)), key=ruined_buffers.__getitem__),
        )
