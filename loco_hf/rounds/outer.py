"""The outer step: from the nodes' mean change to the change of the common weights."""

import math

import torch
from torch import Tensor

from loco_hf.config import LoCoConfig
from loco_hf.rounds.node import Node
from loco_hf.rounds.shares import Shares


class OuterStep:
    """All nodes must come to the same bits, so no product is fused with a sum, and they agree on each norm."""

    def __init__(self, config: LoCoConfig, node: Node, shares: Shares) -> None:
        self._node, self._shares = node, shares
        self._matches = config.outer_step == "matched"
        self._rate, self._decay = config.effective_outer
        self.momentum = shares.zeros() if self._decay else None

    def forget(self) -> None:
        if self.momentum is not None:
            self.momentum.zero_()

    def apply(self, mean: Tensor, own_squares: Tensor, progress: float, keep: bool) -> None:
        """Turn `mean`, a sum over the nodes in `own_squares` divided by all nodes, into the step.

        `own_squares` has a row for each node that counts, and a column for each parameter. `progress` is the part
        of a round that has passed, and `keep` says whether the momentum moves on.
        """
        shares, nodes = self._shares, len(own_squares)
        own = own_squares.mean(dim=0)
        factors = torch.full_like(own, self._node.count / nodes)
        if self._matches:
            # Each node's Adam divides by its own, larger noise, so the plain mean is too short a step.
            ratio = (own / self._node.total(shares.squares(mean))).sqrt() / factors
            factors *= ratio.nan_to_num(1.0).clamp(1, math.sqrt(nodes))
            factors = self._node.link.highest(factors)
        momenta = [None] * len(own) if self.momentum is None else shares.by_parameter(self.momentum)
        for step, momentum, factor, moved in zip(
            shares.by_parameter(mean), momenta, factors.tolist(), own.tolist(), strict=True
        ):
            step.mul_(factor)
            # A parameter that no node has moved may have been frozen.
            if momentum is not None and moved:
                ahead = (momentum * (self._decay * progress)).add_(step)
                if keep:
                    momentum.copy_(ahead)
                step.add_(ahead.mul_(self._decay))
        if self._rate != 1:
            mean.mul_(self._rate)
