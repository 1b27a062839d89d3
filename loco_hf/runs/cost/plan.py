"""The result of `loco plan`: the job as given, the best setups, and the one to recommend."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

from loco_hf.runs.cost.job import Cluster, Job, Runtime
from loco_hf.runs.cost.modes import MODES, WITHOUT_LOCO
from loco_hf.runs.cost.search import Limits, Setup, choose, search

LARGER_BATCH_FACTORS = (4, 16)


@dataclass(frozen=True)
class Plan:
    """Everything that is projected for one job on one cluster, each part computed when it is first used."""

    job: Job
    cluster: Cluster
    runtime: Runtime
    limits: Limits = dataclasses.field(default_factory=Limits)

    @cached_property
    def as_given(self) -> dict[str, Setup]:
        """Return each mode with the nodes, sharding and accumulation left as given, whether or not it fits.

        Raises ValueError if the job cannot run that way on any hardware.
        """
        names = (name for name, mode in MODES.items() if mode.applies_to(self.job))
        return {name: Setup.project(self.job, self.cluster, self.runtime, name) for name in names}

    @property
    def baseline(self) -> Setup:
        """Return the job as given, without LoCo."""
        return self.as_given[WITHOUT_LOCO]

    @property
    def best_as_given(self) -> Setup | None:
        """Return the mode for a user who changes nothing else, or None if the job does not fit as given."""
        return choose(self.as_given.values() if self.cluster.size > 1 else [self.baseline], self.limits)

    @cached_property
    def measured(self) -> list[Setup]:
        """Return the setups that fit and have a measured loss, however high, the fastest first."""
        return search(self.job, self.cluster, self.runtime)

    @cached_property
    def allowed(self) -> list[Setup]:
        """Return the setups that fit and stay within the limit on loss, the fastest first."""
        return [each for each in self.measured if each.loss_is_within(self.limits.max_loss_percent)]

    @cached_property
    def recommended(self) -> Setup | None:
        """Return the setup to use, or None if nothing fits on this cluster."""
        return choose(self.allowed, self.limits)

    def fastest(self, *, with_loco: bool) -> Setup | None:
        """Return the fastest allowed setup that has LoCo on, or that has it off."""
        return next((each for each in self.allowed if each.uses_loco == with_loco), None)

    @property
    def ranking(self) -> list[Setup]:
        """Return each sharding's fastest setup with LoCo and without, and the recommended one, fastest first."""
        best: dict[tuple[str, bool], Setup] = {}
        for each in self.allowed:
            best.setdefault((each.job.sharding, each.uses_loco), each)
        shown = {id(each) for each in (*best.values(), self.recommended)}
        return [each for each in self.allowed if id(each) in shown]

    @cached_property
    def larger_batches(self) -> list["Plan"]:
        """Return the plans for the same job with several times the accumulation, and so the global batch."""
        return [self._with_batch_times(factor) for factor in LARGER_BATCH_FACTORS]

    def _with_batch_times(self, factor: int) -> "Plan":
        seconds, accumulation = self.job.compute_seconds * factor, self.job.accumulation * factor
        job = dataclasses.replace(self.job, compute_seconds=seconds, accumulation=accumulation)
        return dataclasses.replace(self, job=job)
