"""The small report that each replica group sends to all others at the start of a round, before its delta."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from loco_hf.comm import world
from loco_hf.comm.exact import MASK
from loco_hf.rounds.agreement import agreement_of
from loco_hf.rounds.replica_group import ReplicaGroup

# If a matrix's delta points against its start by this fraction of the start's norm, the loop has rewritten it.
REWRITTEN_LOSS = 0.4


class Facts(NamedTuple):
    """The whole numbers with which a rank's report begins."""

    ends_round: bool
    steps: int
    discards: int
    has_ruined_buffers: bool
    is_swapped: bool
    is_from_scratch: bool
    start: int
    """The fingerprint of the weights from which this rank's delta is measured."""


class Measures(NamedTuple):
    """What a rank has measured of its shard of the delta. All but `sketch` have a row for each parameter."""

    squares: Tensor
    """The squared norm."""
    along_start: Tensor
    """For a matrix, the delta's dot product with the start, and the start's squared norm."""
    sketch: Tensor
    pins: Tensor
    """The result of `find_pins`."""


class Reports(NamedTuple):
    """What all replica groups have reported. But for `pins`, it is the same on all ranks."""

    ends_round: list[bool]
    """For each group, whether it has come to end a round. If not, it has come from `synchronize()`."""
    steps: list[int]
    """For each group, the steps that it has taken."""
    common_discards: int
    """How many of those steps were, on all groups alike, only gradients that the loop threw away."""
    starts_differ: bool
    """Whether the groups began the round from different weights."""
    is_swapped: bool
    """Whether any group holds weights that the loop has swapped in, such as a moving average."""
    is_from_scratch: bool
    """Whether any rank knows that the run began with random weights."""
    healthy_groups: list[int]
    """The groups whose delta is finite. Only these count in the rest."""
    pins: Tensor
    """What `find_pins` has given each of this rank's peers, as `[groups, parameters, kinds]`."""
    squares: Tensor
    """The squared norm of each parameter's delta, as `[healthy groups, parameters]`."""
    is_rewritten: list[bool]
    """For each parameter, whether the loop has rewritten it on any group, as ReLoRA resets an adapter.

    Such a matrix gets the exact mean, since the outer step would overshoot the change and rounding would blur it.
    """
    agreement: float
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

    def __init__(self, group: ReplicaGroup, facts: Facts, measures: Measures) -> None:
        """Sum the report over the group's ranks, and start to send it, without waiting for another group."""
        if world.rank() != group.ranks[0]:
            facts = facts._replace(ends_round=False, steps=0, discards=0)
        own_facts = torch.tensor(facts, dtype=torch.float64).to(group.device)
        parts = [own_facts, measures.squares, measures.along_start.T.flatten(), measures.sketch.double()]
        summed = group.all_reduce(torch.cat(parts)).split(list(map(len, parts)))
        own_facts, squares, along_start, sketch = summed
        products, start_squares = along_start.view(2, -1)
        is_rewritten = products < -REWRITTEN_LOSS * start_squares
        self.is_finite = bool(squares.isfinite().all())
        """Whether this group's own delta is finite."""
        self.is_rewritten: list[bool] = is_rewritten.tolist()
        """This group's own part of `Reports.is_rewritten`."""

        parts = [own_facts, squares, is_rewritten, sketch.bfloat16(), measures.pins.float()]
        self._formats = [(each.shape, each.dtype) for each in parts]
        # Each part is padded, so that it can be viewed in its own dtype when it has arrived.
        parts = [F.pad(each.flatten().view(torch.uint8), (0, -each.nbytes % 8)) for each in parts]
        self._sizes = list(map(len, parts))
        self._gather = group.start_gather(torch.cat(parts))

    def wait(self) -> Reports:
        """Block until every group's report has arrived, and return them."""
        arrived = self._gather.wait()
        facts, squares, is_rewritten, sketches, pins = (
            part.view(dtype)[:, : shape.numel()].unflatten(1, shape)
            for part, (shape, dtype) in zip(arrived.split(self._sizes, dim=1), self._formats, strict=True)
        )
        groups = [Facts(*each) for each in facts.long().tolist()]
        healthy = [index for index, each in enumerate(squares.isfinite().all(dim=1).tolist()) if each]
        training = [each for each in groups if each.ends_round] or groups
        return Reports(
            ends_round=[bool(each.ends_round) for each in groups],
            steps=[each.steps for each in groups],
            common_discards=min(each.discards for each in training),
            starts_differ=len({each.start for each in groups}) > 1,
            is_swapped=any(groups[index].is_swapped for index in healthy),
            is_from_scratch=any(each.is_from_scratch for each in groups),
            healthy_groups=healthy,
            pins=pins,
            squares=squares[healthy],
            is_rewritten=is_rewritten[healthy].any(dim=0).tolist(),
            agreement=agreement_of(sketches[healthy]),
            # An overflow in forward ruins batch norm's statistics even though the step is skipped.
            buffers_from=min(healthy or range(len(groups)), key=lambda each: groups[each].has_ruined_buffers),
        )
