"""The outer step: from the nodes' mean change to the change of the common weights."""

import math

import torch
from torch import Tensor

from loco_hf.config import LoCoConfig
from loco_hf.rounds.node import Node
from loco_hf.rounds.shares import Shares

# In a run of a few rounds momentum costs loss, and a slightly longer step gains some; in a long run it is the
# reverse. So the matched step begins with the one, and then fades to the other over as many rounds again.
EARLY_ROUNDS, EARLY_GAIN = 3, 0.1


class OuterStep:
    """Nesterov's step, for each parameter: `momentum = decay * momentum + mean`, and then `mean + decay * momentum`.

    The matched step takes only its direction from that, with each mean scaled to length 1, so an early, large
    change cannot carry a short run too far. Its length is that of the nodes' own changes: each node's Adam divides
    by its own, larger noise, which makes their plain mean too short.

    All nodes must come to the same bits, so no product is fused with a sum, and they agree on each factor.
    """

    def __init__(
        self, config: LoCoConfig, node: Node, shares: Shares, momentum: Tensor | None, may_wait: bool
    ) -> None:
        """Without `may_wait` the factors are rounded, which makes them equal but for a rare round on unlike GPUs."""
        self._node, self._shares = node, shares
        self._matches = config.outer_step == "matched"
        self._rate, self._decay = config.effective_outer
        self.momentum, self._may_wait = momentum, may_wait

    def forget(self) -> None:
        if self.momentum is not None:
            self.momentum.zero_()

    def apply(self, mean: Tensor, own_squares: Tensor, rounds: int, progress: float, keep: bool) -> None:
        """Turn `mean`, in which nodes that were left out count as zeros, into the step.

        `own_squares` has a row for each of the others, and a column for each parameter. `rounds` have ended, and
        `progress` is the part of this one that has passed. `keep` says whether the momentum moves on.
        """
        parts, decay, rate = self._shares.by_parameter, self._decay, self._rate
        own = own_squares.mean(dim=0)
        if self._matches:
            late = min(1.0, max(0.0, (rounds + 1) / EARLY_ROUNDS - 1))
            decay, rate = decay * late, rate * (1 + EARLY_GAIN * (1 - late))
            factors = self._matched(mean, own, len(own_squares), decay, progress)
        else:
            factors = torch.stack([torch.ones_like(own) * self._node.count / len(own_squares), own.sign()])
        momenta = [None] * len(own) if self.momentum is None else parts(self.momentum)
        for step, momentum, before, after in zip(parts(mean), momenta, *factors.tolist(), strict=True):
            step.mul_(before)
            if momentum is not None:
                ahead = (momentum * (decay * progress)).add_(step)
                if keep:
                    momentum.copy_(ahead)
                step.add_(ahead.mul_(decay))
            # It is zero for a parameter that no node has moved, and that may have been frozen.
            step.mul_(after * rate)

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
        return self._node.link.highest(factors.view(-1)).view(2, -1) if self._may_wait else factors.bfloat16()
