"""The outer optimizer, which turns the replica groups' deltas into the update of the common weights."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.config import LoCoConfig
from loco_hf.rounds.replica_group import ReplicaGroup
from loco_hf.rounds.reports import Reports
from loco_hf.rounds.shards import Sharding
from loco_hf.rounds.spectrum import columns_of, orthogonalize

Span = tuple[float, float]

# In a run of a few rounds, momentum costs loss and a longer step gains some; in a long run it is the reverse.
# So the steps that match norms begin with a long step and no momentum, and then fade over as many rounds again.
EARLY_ROUNDS = 3
# A matrix is wide if a rank's segment of it has this many singular values.
FEWEST_DIRECTIONS = 48


class Gains(NamedTuple):
    """The factors that lengthen the step, early and late in a run, for each kind of parameter."""

    wide_matrix: Span
    thin_matrix: Span
    vector: Span


GAINS = {
    "adaptive": Gains((1.6, 1.3), (1.4, 1.3), (1.2, 1.0)),
    "even": Gains((1.6, 1.3), (1.0, 1.0), (1.0, 1.0)),
    "matched": Gains((1.1, 1.0), (1.1, 1.0), (1.1, 1.0)),
}
"""The outer steps that match the norm of the groups' own deltas. All of them keep the same kind of momentum."""

# The share of a matrix's delta that "adaptive" does not orthogonalize, at a low and at a high agreement.
AGREEMENTS, RAW_SHARES_EARLY, RAW_SHARES_LATE = (0.25, 0.55), (0.4, 0.7), (0.0, 0.5)
# That share fades to nothing as the deltas grow from the first of these fractions of the weights to the second.
RELATIVE_DELTAS = (0.05, 0.1)
# It also keeps enough of the raw delta that the weakest directions grow by about this factor at most.
MAX_GROWTH = 8.0


def wide_matrices(sharding: Sharding) -> list[bool]:
    """Return whether each parameter is a wide matrix on this rank."""
    sides = zip(sharding.sizes, map(columns_of, sharding.shapes), strict=True)
    return [min(size // columns, columns) >= FEWEST_DIRECTIONS for size, columns in sides]


def lateness(rounds: int) -> float:
    """Return 0 in a run's early rounds, and 1 in its late ones. `rounds` have ended before this one."""
    return _fraction(rounds + 1, (EARLY_ROUNDS, 2 * EARLY_ROUNDS))


def raw_share(rounds: int, agreement: float, relative_delta: float) -> float:
    """Return the share of each delta that "adaptive" leaves as it is.

    Where the groups agree, a delta's strongest directions are what the model is learning, and shrinking them would
    undo that. Where they disagree, those directions are mostly each group's own noise. And where the weights change
    by much in one round, as from scratch, each group has gone all the way in them, so that a longer step overshoots.
    """
    agreed = _fraction(agreement, AGREEMENTS)
    early, late = _between(RAW_SHARES_EARLY, agreed), _between(RAW_SHARES_LATE, agreed)
    return _between((early, late), lateness(rounds)) * (1 - _fraction(relative_delta, RELATIVE_DELTAS))


class OuterStep:
    """Applies the `outer_step` setting to a fragment, one parameter at a time.

    - "nesterov" and "mean" are SGD with Nesterov momentum: `momentum = decay * momentum + mean`, and the step is
      `mean + decay * momentum`. "mean" has no momentum by default.
    - "matched" takes only its direction from that, with each mean scaled to norm 1, so that a large early delta
      cannot carry a short run too far. Its norm is that of the groups' own deltas, times a gain. Each group's Adam
      divides by its own, larger noise, which makes their plain mean too short.
    - "even" is "matched", after each group has orthogonalized its delta.
    - "adaptive" orthogonalizes only in part. The more the groups agree, the more it keeps of the raw delta.

    All groups must compute the same bits. So no product is fused with a sum, and they agree on each factor.
    """

    def __init__(
        self,
        config: LoCoConfig,
        group: ReplicaGroup,
        sharding: Sharding,
        parameters: slice,
        momentum: Tensor | None,
        may_communicate: bool,
    ) -> None:
        """Set up the step for one fragment, which has these of the model's `parameters`.

        With `may_communicate`, the groups agree on the factors in an all-reduce. Without it each rounds them to
        bf16, which makes them equal in all but a rare round on unlike GPUs.
        """
        self._group, self._sharding, self._parameters = group, sharding, parameters
        self._name, self._gains = config.outer_step, GAINS.get(config.outer_step)
        self._rate, self._decay = config.effective_outer
        self.momentum, self._may_communicate = momentum, may_communicate

    def reset(self) -> None:
        """Set the momentum to zero."""
        if self.momentum is not None:
            self.momentum.zero_()

    def decay_after(self, rounds: int) -> float:
        """Return the momentum's decay in the round that follows `rounds` others."""
        return self._decay * lateness(rounds) if self._gains else self._decay

    def prepare(
        self, delta: Tensor, rounds: int, agreement: float, relative_size: Callable[[Tensor], float]
    ) -> None:
        """Turn this group's finite `delta` into what it sends, in place. Each parameter's norm stays as it was."""
        if self._name not in ("adaptive", "even"):
            return
        sharding = self._sharding
        limits = (
            (raw_share(rounds, agreement, relative_size(delta)), MAX_GROWTH)
            if self._name == "adaptive"
            else ()
        )
        with record_function("loco::round_orthogonalize"):
            for values, shape, offset in zip(
                sharding.by_parameter(delta), sharding.shapes, sharding.offsets, strict=True
            ):
                orthogonalize(values, columns_of(shape), offset, *limits)

    def apply(self, mean: Tensor, reports: Reports, rounds: int, progress: float) -> Tensor | None:
        """Turn `mean` into the update of the common weights, in place, and return the new momentum if there is any.

        Args:
            mean: The mean delta over all groups, in which those that were left out count as zeros.
            reports: The groups' reports on their deltas.
            rounds: How many rounds have ended before this one.
            progress: The fraction of this round's steps that has been taken.
        """
        split, decay = self._sharding.by_parameter, self.decay_after(rounds)
        own = reports.squares[:, self._parameters].mean(dim=0)
        to_plain_mean = self._group.num_groups / reports.healthy
        if self._gains:
            gains = [_between(span, lateness(rounds)) for span in self._gains_by_parameter(self._gains)]
            factors = self._matching_factors(mean, own, reports.healthy, decay, progress)
        else:
            gains, factors = [1.0] * len(own), torch.stack([torch.full_like(own, to_plain_mean), own.sign()])
        new_momentum = None if self.momentum is None else self.momentum * (decay * progress)
        momenta = [None] * len(own) if new_momentum is None else split(new_momentum)
        for step, momentum, gain, before, after in zip(
            split(mean), momenta, gains, *factors.tolist(), strict=True
        ):
            step.mul_(before)
            if momentum is not None:
                step.add_(momentum.add_(step) * decay)
            # `after` is zero for a parameter that no group has moved, so momentum cannot move a frozen one.
            step.mul_(after * gain * self._rate)
        return new_momentum

    def _gains_by_parameter(self, gains: Gains) -> list[Span]:
        return [
            gains.wide_matrix if is_wide else gains.thin_matrix if columns_of(shape) > 1 else gains.vector
            for is_wide, shape in zip(wide_matrices(self._sharding), self._sharding.shapes, strict=True)
        ]

    def _matching_factors(
        self, mean: Tensor, own: Tensor, healthy: int, decay: float, progress: float
    ) -> Tensor:
        """Return two factors for each parameter: one gives its mean norm 1, and one gives its step the wanted norm."""
        sharding, momentum = self._sharding, self.momentum
        sums = own.new_zeros(3, len(own))
        sums[0] = sharding.squares(mean)
        if momentum is not None:
            pairs = zip(sharding.by_parameter(mean), sharding.by_parameter(momentum), strict=True)
            sums[1], sums[2] = (
                torch.stack([one.dot(other) for one, other in pairs]),
                sharding.squares(momentum),
            )
        mean_squares, products, momentum_squares = self._group.all_reduce(sums)
        to_unit = mean_squares.rsqrt().where(mean_squares > 0, 0)
        # The norm that Nesterov's step will have, which is `new * unit mean + old * momentum`.
        new, old = 1 + decay, decay**2 * progress
        norm = (
            (new**2 + 2 * new * old * products * to_unit + old**2 * momentum_squares).clamp(min=1e-6).sqrt()
        )
        # The mean of independent deltas is shorter by the root of their number. No more than that is made up for.
        mean_norm = mean_squares.sqrt() * self._group.num_groups / healthy
        wanted = own.sqrt().clamp(mean_norm, mean_norm * math.sqrt(healthy))
        factors = torch.stack([to_unit, wanted / norm])
        if self._may_communicate:
            return self._group.link.all_reduce_max(factors.view(-1)).view(2, -1)
        return factors.bfloat16()


def _fraction(value: float, span: Span) -> float:
    """Return how far `value` lies from the first end of `span` towards the second, from 0 to 1."""
    return min(1.0, max(0.0, (value - span[0]) / (span[1] - span[0])))


def _between(span: Span, fraction: float) -> float:
    return span[0] + (span[1] - span[0]) * fraction
