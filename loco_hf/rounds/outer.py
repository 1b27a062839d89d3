"""The outer optimizer, which turns the replica groups' mean delta into the update of the common weights."""

import math

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.config import LoCoConfig
from loco_hf.rounds.replica_group import ReplicaGroup
from loco_hf.rounds.shards import Sharding
from loco_hf.rounds.spectrum import columns_of, orthogonalize

# In a run of a few rounds, momentum costs loss and a longer step gains some; in a long run it is the reverse.
# So "matched" and "even" begin with a long step and no momentum, and then fade over as many rounds again.
EARLY_ROUNDS = 3
# The factors that lengthen the step, early and late.
MATCHED_GAINS, EVEN_GAINS = (1.1, 1.0), (1.6, 1.3)
# "even" lengthens a matrix's step only if a rank's segment of it has this many singular values.
FEWEST_DIRECTIONS = 48


class OuterStep:
    """Applies the `outer_step` setting to a fragment, one parameter at a time.

    - "nesterov" and "mean" are SGD with Nesterov momentum: `momentum = decay * momentum + mean`, and the step is
      `mean + decay * momentum`. "mean" has no momentum by default.
    - "matched" takes only its direction from that, with each mean scaled to norm 1, so that a large early delta
      cannot carry a short run too far. Its norm is that of the groups' own deltas. Each group's Adam divides by its
      own, larger noise, which makes their plain mean too short.
    - "even" is "matched", after each group has orthogonalized its delta.

    All groups must compute the same bits. So no product is fused with a sum, and they agree on each factor.
    """

    def __init__(
        self,
        config: LoCoConfig,
        group: ReplicaGroup,
        sharding: Sharding,
        momentum: Tensor | None,
        may_communicate: bool,
    ) -> None:
        """Set up the step for one fragment, whose `momentum` is updated in place.

        With `may_communicate`, the groups agree on the factors in an all-reduce. Without it each rounds them to
        bf16, which makes them equal in all but a rare round on unlike GPUs.
        """
        self._group, self._sharding = group, sharding
        self._orthogonalizes = config.outer_step == "even"
        self._matches_norm = config.outer_step in ("even", "matched")
        self._rate, self._decay = config.effective_outer
        self.momentum, self._may_communicate = momentum, may_communicate
        self._gains = list(map(self._gains_for, sharding.sizes, map(columns_of, sharding.shapes)))

    def reset(self) -> None:
        """Set the momentum to zero."""
        if self.momentum is not None:
            self.momentum.zero_()

    def prepare(self, delta: Tensor) -> None:
        """Turn this group's finite `delta` into what it sends, in place.

        Only "even" changes it, and each parameter's norm stays as it was.
        """
        if not self._orthogonalizes:
            return
        sharding = self._sharding
        with record_function("loco::round_orthogonalize"):
            for values, shape, offset in zip(
                sharding.by_parameter(delta), sharding.shapes, sharding.offsets, strict=True
            ):
                orthogonalize(values, columns_of(shape), offset)

    def apply(self, mean: Tensor, own_squares: Tensor, rounds: int, progress: float, commit: bool) -> None:
        """Turn `mean` into the update of the common weights, in place.

        Args:
            mean: The mean delta over all groups, in which those that were left out count as zeros.
            own_squares: The squared norms of the other groups' deltas, as `[groups, parameters]`.
            rounds: How many rounds have ended before this one.
            progress: The fraction of this round's steps that has been taken.
            commit: Whether to update the momentum. A preview for `synchronize()` does not.
        """
        split, decay = self._sharding.by_parameter, self._decay
        own = own_squares.mean(dim=0)
        gains = [1.0] * len(own)
        if self._matches_norm:
            late = min(1.0, max(0.0, (rounds + 1) / EARLY_ROUNDS - 1))
            decay *= late
            gains = [first + (last - first) * late for first, last in self._gains]
            factors = self._matching_factors(mean, own, len(own_squares), decay, progress)
        else:
            factors = torch.stack(
                [torch.ones_like(own) * self._group.num_groups / len(own_squares), own.sign()]
            )
        momenta = [None] * len(own) if self.momentum is None else split(self.momentum)
        for step, momentum, gain, before, after in zip(
            split(mean), momenta, gains, *factors.tolist(), strict=True
        ):
            step.mul_(before)
            if momentum is not None:
                new_momentum = (momentum * (decay * progress)).add_(step)
                if commit:
                    momentum.copy_(new_momentum)
                step.add_(new_momentum.mul_(decay))
            # `after` is zero for a parameter that no group has moved, so momentum cannot move a frozen one.
            step.mul_(after * gain * self._rate)

    def _gains_for(self, size: int, columns: int) -> tuple[float, float]:
        if not self._orthogonalizes:
            return MATCHED_GAINS
        return EVEN_GAINS if min(size // columns, columns) >= FEWEST_DIRECTIONS else (1.0, 1.0)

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
