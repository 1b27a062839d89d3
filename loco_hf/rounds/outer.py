"""The outer step: from the nodes' mean change to the change of the common weights."""

import math

import torch
from torch import Tensor

from loco_hf.config import LoCoConfig
from loco_hf.rounds.node import Node
from loco_hf.rounds.shares import Shares
from loco_hf.rounds.spectrum import columns_of, even_out

# In a run of a few rounds momentum costs loss, and a longer step gains some; in a long run it is the reverse.
# So a matched step begins with the one, and then fades to the other over as many rounds again.
EARLY_ROUNDS = 3
# What lengthens it, early and late. Only a rank's run with many directions to even out bears much.
MATCHED_GAINS, EVEN_GAINS, FEWEST_DIRECTIONS = (1.1, 1.0), (1.6, 1.3), 48


class OuterStep:
    """Nesterov's step, for each parameter: `momentum = decay * momentum + mean`, and then `mean + decay * momentum`.

    The matched step takes only its direction from that, with each mean scaled to length 1, so an early, large
    change cannot carry a short run too far. Its length is that of the nodes' own changes: each node's Adam divides
    by its own, larger noise, which makes their plain mean too short.

    The even step is a matched one, from changes that each node has evened out first.

    All nodes must come to the same bits, so no product is fused with a sum, and they agree on each factor.
    """

    def __init__(
        self, config: LoCoConfig, node: Node, shares: Shares, momentum: Tensor | None, may_wait: bool
    ) -> None:
        """Without `may_wait` the factors are rounded, which makes them equal but for a rare round on unlike GPUs."""
        self._node, self._shares = node, shares
        self._evens, self._matches = config.outer_step == "even", config.outer_step in ("even", "matched")
        self._rate, self._decay = config.effective_outer
        self.momentum, self._may_wait = momentum, may_wait
        self._gains = list(map(self._gains_for, shares.sizes, map(columns_of, shares.shapes)))

    def forget(self) -> None:
        if self.momentum is not None:
            self.momentum.zero_()

    def prepare(self, change: Tensor) -> None:
        """Turn this node's finite change into what it sends, which is as long for each parameter."""
        if self._evens:
            shares = self._shares
            for values, shape, first in zip(
                shares.by_parameter(change), shares.shapes, shares.firsts, strict=True
            ):
                even_out(values, columns_of(shape), first)

    def apply(self, mean: Tensor, own_squares: Tensor, rounds: int, progress: float, keep: bool) -> None:
        """Turn `mean`, in which nodes that were left out count as zeros, into the step.

        `own_squares` has a row for each of the others, and a column for each parameter. `rounds` have ended, and
        `progress` is the part of this one that has passed. `keep` says whether the momentum moves on.
        """
        parts, decay = self._shares.by_parameter, self._decay
        own = own_squares.mean(dim=0)
        gains = [1.0] * len(own)
        if self._matches:
            late = min(1.0, max(0.0, (rounds + 1) / EARLY_ROUNDS - 1))
            decay *= late
            gains = [first + (last - first) * late for first, last in self._gains]
            factors = self._matched(mean, own, len(own_squares), decay, progress)
        else:
            factors = torch.stack([torch.ones_like(own) * self._node.count / len(own_squares), own.sign()])
        momenta = [None] * len(own) if self.momentum is None else parts(self.momentum)
        for step, momentum, gain, before, after in zip(
            parts(mean), momenta, gains, *factors.tolist(), strict=True
        ):
            step.mul_(before)
            if momentum is not None:
                ahead = (momentum * (decay * progress)).add_(step)
                if keep:
                    momentum.copy_(ahead)
                step.add_(ahead.mul_(decay))
            # It is zero for a parameter that no node has moved, and that may have been frozen.
            step.mul_(after * gain * self._rate)

    def _gains_for(self, size: int, columns: int) -> tuple[float, float]:
        if not self._evens:
            return MATCHED_GAINS
        return EVEN_GAINS if min(size // columns, columns) >= FEWEST_DIRECTIONS else (1.0, 1.0)

    def _matched(self, mean: Tensor, own: Tensor, nodes: int, decay: float, progress: float) -> Tensor:
        """For each parameter, the factor that gives the mean length 1, and the one that gives the step its length."""
        shares, momentum = self._shares, self.momentum
        sums = own.new_zeros(3, len(own))
        sums[0] = shares.squares(mean)
        if momentum is not None:
            pairs = zip(shares.by_parameter(mean), shares.by_parameter(momentum), strict=True)
            sums[1], sums[2] = torch.stack([one.dot(other) for one, other in pairs]), shares.squares(momentum)
        squares, along, earlier = self._node.total(sums)
        to_unit = squares.rsqrt().where(squares > 0, 0)
        new, old = 1 + decay, decay**2 * progress
        reach = (new**2 + 2 * new * old * along * to_unit + old**2 * earlier).clamp(min=1e-6).sqrt()
        # Independent changes leave a mean that is shorter by the root of their number, and no more is made up.
        length = squares.sqrt() * self._node.count / nodes
        length = own.sqrt().clamp(length, length * math.sqrt(nodes))
        factors = torch.stack([to_unit, length / reach])
        return (
            self._node.link.all_reduce_max(factors.view(-1)).view(2, -1)
            if self._may_wait
            else factors.bfloat16()
        )
