"""The self-check of a round: the mean change against an exact one, and the weights that the ranks end with."""

from collections.abc import Sequence

import torch
from torch import Tensor

from loco_hf.errors import LoCoError
from loco_hf.rounds.buffers import fingerprint
from loco_hf.rounds.node import Node
from loco_hf.rounds.shares import Shares
from loco_hf.self_check import verdict
from loco_hf.self_check.gradients import Conditions, GradientSample
from loco_hf.self_check.windows import Subject, Windows

FIRST_ROUNDS, INTERVAL = 3, 50
# A parameter's sample takes the bytes of 3,000 compressed values, so this keeps it to 1% of a round.
VALUES_PER_SAMPLE, FEWEST_SAMPLES = 300_000, 3


class RoundCheck:
    def __init__(self, node: Node, values: int, versions: str) -> None:
        """`values` counts the whole model's trained values."""
        self._node, self._versions = node, versions
        self._compressor = node.reducer.compressor
        self._samples = max(FEWEST_SAMPLES, values // len(node.ranks) // VALUES_PER_SAMPLE)
        self._sample: GradientSample | None = None
        self._checked, self._scheduled = 0, False
        self.error: float | None = None
        """The last sample's relative error."""

    def begin(self, index: int, shares: Shares, change: Tensor) -> None:
        """Note this node's change, if round `index` is checked. After a resume the first ones are, again."""
        config, self._shares = self._compressor.config, shares
        self._scheduled = index < FIRST_ROUNDS or index % INTERVAL == 0
        self._sample = None
        if not config.self_check or not (self._scheduled or self._checked < FIRST_ROUNDS):
            return
        stride = -(-len(shares.names) // self._samples)
        turn = index if index < FIRST_ROUNDS else FIRST_ROUNDS + index // INTERVAL
        chosen = list(zip(shares.names, shares.sizes, strict=True))[turn % stride :: stride]
        subjects = {name: Subject(size, (self._node.column,), self._node.count) for name, size in chosen}
        self._sample = GradientSample(Windows(subjects, config.block_size, index, change.device), config)
        for name, part in zip(shares.names, shares.by_parameter(change), strict=True):
            self._sample.give(name, part)

    def judge_mean(self, mean: Tensor) -> None:
        """All ranks raise, or none."""
        if (sample := self._sample) is None:
            return
        for name, part in zip(self._shares.names, self._shares.by_parameter(mean), strict=True):
            sample.receive(name, part, 0, self._node.count)
        findings = sample.compare(Conditions(None, error_was_empty=False, in_fp16=False))
        findings = findings._replace(names=[f"the mean change of {name}" for name in sample.windows.rows])
        result = verdict.read(verdict.agree([findings], [self._node.group, self._node.column]))
        self._checked += 1
        # The extra checks after a resume stay out of the logs, which then match an unbroken run's.
        if result.gradient_error is not None and self._scheduled:
            self.error = result.gradient_error
        if result.fault is not None:
            raise self._failure(result.fault.replace("the gradients are", "the mean changes are"))

    def judge_weights(self, weights: Sequence[Tensor]) -> None:
        if self._sample is None:
            return
        device, self._sample = self._node.device, None
        own = sum(fingerprint(self._compressor.backend, each.to(device)) for each in weights)
        most, least = self._node.link.all_reduce_max(torch.tensor([own, -own]).to(device)).tolist()
        if self._node.anywhere(most != -least):
            raise self._failure("the ranks have come out of it with different weights")

    def end(self) -> None:
        """In place of `judge_weights`, where the nodes' weights are never the same."""
        self._sample = None

    def _failure(self, fault: str) -> LoCoError:
        return LoCoError(
            f"LoCo's self-check failed in a round of local steps: {fault}. This is with {self._versions} and the "
            f"{self._compressor.backend.NAME} kernels. Try backend='reference' to rule out the kernels, and bits=16 "
            "to rule out compression; if it still fails, use the tested versions, and please report it."
        )
