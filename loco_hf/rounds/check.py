"""The self-check of a round: is the mean delta right, and do all ranks end with the same weights."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.errors import LoCoError
from loco_hf.rounds.buffers import fingerprint
from loco_hf.rounds.replica_group import ReplicaGroup
from loco_hf.rounds.shards import Sharding
from loco_hf.self_check import verdict
from loco_hf.self_check.gradients import Conditions, GradientSample
from loco_hf.self_check.windows import ParameterInfo, Windows

# The first rounds are all checked, and then one in every `INTERVAL`.
FIRST_ROUNDS, INTERVAL = 3, 50
# Sampling a parameter costs the bytes of 3,000 compressed values, so this keeps the check to 1% of a round.
VALUES_PER_SAMPLE, FEWEST_SAMPLES = 300_000, 3


class RoundCheck:
    """Compares a sample of a round's compressed mean with an exact all-reduce of the same entries.

    A round calls `record_delta`, then `check_mean`, and then `check_weights` or `end`. In the rounds that are not
    checked, these do nothing. A failure raises `LoCoError` on all ranks.
    """

    def __init__(self, group: ReplicaGroup, values: int, versions: str) -> None:
        """Size the sample for a model with `values` trained values. `versions` goes into the error message."""
        self._group, self._versions = group, versions
        self._compressor = group.reducer.compressor
        self._samples = max(FEWEST_SAMPLES, values // len(group.ranks) // VALUES_PER_SAMPLE)
        self._sample: GradientSample | None = None
        self._checked, self._scheduled = 0, False
        self.error: float | None = None
        """The relative error of the mean delta, in the last scheduled check."""

    def record_delta(self, index: int, sharding: Sharding, delta: Tensor) -> None:
        """Sample this group's delta before it is sent, if round `index` is checked.

        The first rounds after a resume are checked too, since the machines or versions may have changed.
        """
        config, group, self._sharding = self._compressor.config, self._group, sharding
        self._scheduled = index < FIRST_ROUNDS or index % INTERVAL == 0
        self._sample = None
        if not config.self_check or not (self._scheduled or self._checked < FIRST_ROUNDS):
            return
        # Each check takes every `stride`-th parameter, and begins one further than the check before it.
        stride = -(-len(sharding.names) // self._samples)
        check_number = index if index < FIRST_ROUNDS else FIRST_ROUNDS + index // INTERVAL
        chosen = list(zip(sharding.names, sharding.sizes, strict=True))[check_number % stride :: stride]
        parameters = {name: ParameterInfo(size, (group.peers,), group.num_groups) for name, size in chosen}
        self._sample = GradientSample(Windows(parameters, config.block_size, index, delta.device), config)
        for name, values in zip(sharding.names, sharding.by_parameter(delta), strict=True):
            self._sample.record_local(name, values)

    def check_mean(self, mean: Tensor) -> None:
        """Raise if `mean` is further from the exact mean of the sampled deltas than rounding explains."""
        if (sample := self._sample) is None:
            return
        group = self._group
        for name, values in zip(self._sharding.names, self._sharding.by_parameter(mean), strict=True):
            sample.record_result(name, values, 0, group.num_groups)
        findings = sample.compare(Conditions(None, error_was_empty=False, in_fp16=False))
        findings = findings._replace(names=[f"the mean delta of {name}" for name in sample.windows.rows])
        result = verdict.read(verdict.agree([findings], [group.process_group, group.peers]), "mean deltas")
        self._checked += 1
        # The extra checks after a resume stay out of the logs, which then match an unbroken run's.
        if result.gradient_error is not None and self._scheduled:
            self.error = result.gradient_error
        if result.fault is not None:
            raise self._failure(result.fault)

    def check_weights(self, weights: Sequence[Tensor]) -> None:
        """Raise unless all replicas have bit-identical `weights`, and end the check."""
        if self._sample is None:
            return
        self.end()
        device = self._group.device
        with record_function("loco::self_check_replicas"):
            own = sum(fingerprint(self._compressor.backend, each.to(device)) for each in weights)
            most, minus_least = self._group.link.all_reduce_max(torch.tensor([own, -own]).to(device)).tolist()
            differ = self._group.any(most != -minus_least)
        if differ:
            raise self._failure("the ranks ended it with different weights")

    def end(self) -> None:
        """End the check without comparing weights, which are never equal across groups with `overlap_rounds`."""
        self._sample = None

    def _failure(self, fault: str) -> LoCoError:
        return LoCoError(
            f"LoCo's self-check failed in a round of local steps: {fault}. This is with {self._versions} and the "
            f"{self._compressor.backend.NAME} kernels. Try backend='reference' to rule out the kernels, and bits=16 "
            "to rule out compression; if it still fails, use the tested versions, and please report it."
        )
