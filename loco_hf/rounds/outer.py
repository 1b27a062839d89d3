"""The outer optimizer, which turns the replica groups' deltas into the update of the common weights."""

import math

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.rounds import gains
from loco_hf.rounds.gains import Stage
from loco_hf.rounds.replica_group import ReplicaGroup
from loco_hf.rounds.reports import Reports
from loco_hf.rounds.shards import Sharding
from loco_hf.rounds.spectrum import columns_of, orthogonalize

# In a fine-tune, a delta's strongest directions are often what the model is learning, and orthogonalizing shrinks
# them. So "adaptive" leaves this share of each delta as it is.
RAW_SHARE = 0.4
# It also keeps enough of the raw delta that the weakest directions grow by about this factor at most.
MAX_GROWTH = 8.0


class OuterStep:
    """Applies the `outer_step` setting to a fragment, one parameter at a time.

    - "nesterov" and "mean" are SGD with Nesterov momentum: `momentum = decay * momentum + mean`, and the step is
      `mean + decay * momentum`. "mean" has no momentum by default.
    - "matched" takes only its direction from that, with each mean scaled to norm 1, so that a large early delta
      cannot carry a short run too far. Its norm is that of the groups' own deltas, times a gain. Each group's Adam
      divides by its own, larger noise, which makes their plain mean too short.
    - "even" is "matched", after each group has orthogonalized its delta.
    - "adaptive" orthogonalizes only in part, has no momentum by default, and chooses its gains from the deltas. In a
      run from scratch it turns into "even".

    All groups must compute the same bits. So there is no fused multiply-add, and they agree on each factor.
    """

    def __init__(
        self,
        group: ReplicaGroup,
        sharding: Sharding,
        parameters: slice,
        start: Tensor,
        momentum: Tensor | None,
        may_communicate: bool,
        is_adapter: bool,
    ) -> None:
        """Set up the step for one fragment, which has these of the model's `parameters`.

        `start` is the fragment's common weights. With `is_adapter`, their size says nothing of how far a delta moves
        the model.
        With `may_communicate`, the groups agree on the factors in an all-reduce. Without it each rounds them to
        bf16, which makes them equal in all but a rare round on unlike GPUs.
        """
        self._group, self._sharding, self._parameters, self._start = group, sharding, parameters, start
        self._config = config = group.reducer.compressor.config
        self._name, self._kinds = config.outer_step, gains.kinds_of(sharding)
        self._rate, self._decay = config.effective_outer
        self.momentum, self._may_communicate, self._is_adapter = momentum, may_communicate, is_adapter

    def reset(self) -> None:
        """Set the momentum to zero."""
        if self.momentum is not None:
            self.momentum.zero_()

    def decay_at(self, stage: Stage) -> float:
        """Return the momentum's decay in a round."""
        if self._name not in gains.MATCHING_NORMS:
            return self._decay
        has_default_momentum = self._name == "adaptive" and self._config.outer_momentum is None
        return self._decay * gains.lateness(stage) * (gains.evenness(stage) if has_default_momentum else 1.0)

    def prepare(self, delta: Tensor, stage: Stage) -> None:
        """Turn this group's finite `delta` into what it sends, in place. Each parameter's norm stays as it was."""
        if self._name not in ("adaptive", "even"):
            return
        sharding = self._sharding
        limits = (RAW_SHARE * (1 - gains.evenness(stage)), MAX_GROWTH) if self._name == "adaptive" else ()
        with record_function("loco::round_orthogonalize"):
            for values, shape, offset in zip(
                sharding.by_parameter(delta), sharding.shapes, sharding.offsets, strict=True
            ):
                orthogonalize(values, columns_of(shape), offset, *limits)

    def apply(self, mean: Tensor, reports: Reports, stage: Stage, progress: float) -> Tensor | None:
        """Turn `mean` into the update of the common weights, in place, and return the new momentum if there is any.

        Args:
            mean: The mean delta over all groups, in which those that were left out count as zeros.
            reports: The groups' reports on their deltas.
            stage: Where in the run this round is.
            progress: The fraction of this round's steps that has been taken.
        """
        split, decay = self._sharding.by_parameter, self.decay_at(stage)
        own = reports.squares[:, self._parameters].mean(dim=0)
        to_plain_mean = self._group.num_groups / reports.healthy
        scheduled = [1.0] * len(own)
        if self._name in gains.EARLY_AND_LATE_GAINS:
            scheduled = [gains.scheduled_gain(self._name, kind, stage) for kind in self._kinds]
        if self._name in gains.MATCHING_NORMS:
            factors = self._matching_factors(mean, own, reports.healthy, stage, progress)
        else:
            factors = torch.stack([torch.full_like(own, to_plain_mean), own.sign()])
        new_momentum = None if self.momentum is None else self.momentum * (decay * progress)
        momenta = [None] * len(own) if new_momentum is None else split(new_momentum)
        for step, momentum, gain, before, after in zip(
            split(mean), momenta, scheduled, *factors.tolist(), strict=True
        ):
            step.mul_(before)
            if momentum is not None:
                step.add_(momentum.add_(step) * decay)
            # `after` is zero for a parameter that no group has moved, so momentum cannot move a frozen one.
            step.mul_(after * gain * self._rate)
        return new_momentum

    def _matching_factors(
        self, mean: Tensor, own: Tensor, healthy: int, stage: Stage, progress: float
    ) -> Tensor:
        """Return two factors for each parameter: one gives its mean norm 1, and one gives its step the wanted norm."""
        sharding, momentum, decay = self._sharding, self.momentum, self.decay_at(stage)
        sums = own.new_zeros(4, len(own))
        sums[0] = sharding.squares(mean)
        if momentum is not None:
            pairs = zip(sharding.by_parameter(mean), sharding.by_parameter(momentum), strict=True)
            sums[1], sums[2] = (
                torch.stack([one.dot(other) for one, other in pairs]),
                sharding.squares(momentum),
            )
        if self._name == "adaptive":
            sums[3] = sharding.squares(self._start)
        mean_squares, products, momentum_squares, start_squares = self._group.all_reduce(sums)
        to_unit = mean_squares.rsqrt().where(mean_squares > 0, 0)
        # The norm that Nesterov's step will have, which is `new * unit mean + old * momentum`.
        new, old = 1 + decay, decay**2 * progress
        norm = (
            (new**2 + 2 * new * old * products * to_unit + old**2 * momentum_squares).clamp(min=1e-6).sqrt()
        )
        # The mean of independent deltas is shorter by the root of their number. So it is scaled up by at most that.
        mean_norm = mean_squares.sqrt() * self._group.num_groups / healthy
        wanted = own.sqrt().clamp(mean_norm, mean_norm * math.sqrt(healthy))
        if self._name == "adaptive":
            # This is the mean dot product between two groups' sent deltas, divided by their mean squared norm.
            agreements = (healthy * mean_norm.square() / own - 1).nan_to_num(0.0) / max(1, healthy - 1)
            relative_deltas = None if self._is_adapter else (own / start_squares).sqrt().tolist()
            wanted *= own.new_tensor(
                gains.adaptive_gains(self._kinds, agreements.tolist(), relative_deltas, stage)
            )
        factors = torch.stack([to_unit, wanted / norm])
        if self._may_communicate:
            return self._group.link.all_reduce_max(factors.view(-1)).view(2, -1)
        return factors.bfloat16()
