"""The search over whole setups: how many nodes, which sharding, how much accumulation, and which LoCo mode.

A larger global batch always hides a slow link better, but it is a different training run. So no setup may
have a larger global batch than the job as given, and a setup with fewer nodes accumulates more to make it up.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from loco_hf.config import LoCoConfig
from loco_hf.runs.cost.job import Cluster, Job, Runtime
from loco_hf.runs.cost.modes import ALL_MODES, MODES, WITHOUT_LOCO, Loss
from loco_hf.runs.cost.step import Cost, predict

# Of setups that are equally fast, the one with the earlier sharding is chosen.
SEARCHED_SHARDINGS = ("ddp", "hsdp", "full", "no-reshard", "optimizer")
# Above this many nodes, the counts that are tried grow by a tenth each, which keeps the search quick.
EVERY_NODE_COUNT_UP_TO, NODE_COUNT_GROWTH = 64, 1.1
# The 4-bit modes stay below this rise in loss on every seed.
SMALL_LOSS_PERCENT = 0.5


@dataclass(frozen=True)
class Limits:
    """What a setup may cost and what it must gain, in percent, to be recommended."""

    max_loss_percent: float = SMALL_LOSS_PERCENT
    min_gain_percent: float = 5.0  # about the mean error of the cost model


@dataclass(frozen=True)
class Setup:
    """One complete way to run the job, with the projected cost of its optimizer step."""

    job: Job
    cluster: Cluster
    mode: str  # a key of ALL_MODES
    cost: Cost

    @classmethod
    def project(cls, job: Job, cluster: Cluster, runtime: Runtime, mode: str) -> "Setup":
        """Run the cost model for `mode`, and return the setup with its result."""
        return cls(job, cluster, mode, predict(job, cluster, runtime, ALL_MODES[mode].config))

    @property
    def config(self) -> LoCoConfig | None:
        """Return LoCo's settings, or None if LoCo is off."""
        return ALL_MODES[self.mode].config

    @property
    def uses_loco(self) -> bool:
        """Return whether LoCo is on in this setup."""
        return self.mode != WITHOUT_LOCO

    @property
    def loss(self) -> Loss | None:
        """Return the mode's measured loss under this sharding, or None if LoCo is off or it was not measured."""
        return ALL_MODES[self.mode].loss_under(self.job.sharding)

    @property
    def global_batch(self) -> float:
        """Return the tokens in one optimizer step on all ranks, or the micro-batches if tokens are unknown."""
        return self.cluster.size * self.job.accumulation * (self.job.tokens or 1)

    @property
    def throughput(self) -> float:
        """Return the tokens trained on in a second, or the micro-batches if tokens are unknown."""
        return self.global_batch / self.cost.step_seconds

    def loss_is_within(self, percent: float) -> bool:
        """Return whether LoCo is off, or its loss was measured under this sharding and rose by at most `percent`."""
        return not self.uses_loco or (self.loss is not None and self.loss.mean_percent <= percent)


def search(job: Job, cluster: Cluster, runtime: Runtime) -> list[Setup]:
    """Return the setups that fit in memory and have a measured loss, the fastest first."""
    setups = (
        Setup.project(variant, part, runtime, mode)
        for part in (dataclasses.replace(cluster, nodes=nodes) for nodes in _node_counts(cluster.nodes))
        for variant in _variants(job, part, most_accumulation=job.accumulation * cluster.nodes // part.nodes)
        for mode in _measured_modes(variant, part)
    )
    return sorted((setup for setup in setups if setup.cost.fits), key=_fastest_first)


def choose(setups: Iterable[Setup], limits: Limits) -> Setup | None:
    """Return the setup to recommend, or None if none fits.

    It is the fastest one within the limit on loss. The one exception is that LoCo, a mode with more than a
    small loss, and DeepSpeed are each left out unless they gain the minimum.
    """
    allowed = [each for each in setups if each.cost.fits and each.loss_is_within(limits.max_loss_percent)]
    if not allowed:
        return None
    enough = max(each.throughput for each in allowed) / (1 + limits.min_gain_percent / 100)
    close = (each for each in allowed if each.throughput >= enough)
    return min(close, key=lambda each: (_extras(each), _fastest_first(each)))


def _node_counts(most: int) -> Iterator[int]:
    nodes = 1
    while nodes < most:
        yield nodes
        nodes = nodes + 1 if nodes < EVERY_NODE_COUNT_UP_TO else math.ceil(nodes * NODE_COUNT_GROWTH)
    yield most


def _variants(job: Job, cluster: Cluster, most_accumulation: int) -> Iterator[Job]:
    """Yield the job under each sharding and way of accumulating that could be the best on `cluster`."""
    micro_batch_seconds = job.compute_seconds / job.accumulation
    for sharding in SEARCHED_SHARDINGS if cluster.size > 1 else ("ddp",):
        if sharding == "hsdp" and 1 in (cluster.nodes, cluster.ranks_per_node):
            continue  # That would be FSDP, or DDP.
        # More accumulation is never slower, and two micro-batches need as much memory as many. One needs less.
        ways = [(1, False)]
        if most_accumulation > 1:
            ways.append((most_accumulation, False))
            if sharding not in ("ddp", "optimizer"):  # These two hold the whole gradient anyway.
                ways.append((most_accumulation, True))
        for accumulation, sync_each_batch in ways:
            yield dataclasses.replace(
                job,
                compute_seconds=micro_batch_seconds * accumulation,
                sharding=sharding,
                accumulation=accumulation,
                sync_each_batch=sync_each_batch,
            )


def _measured_modes(job: Job, cluster: Cluster) -> Iterator[str]:
    """Yield training without LoCo, and each mode whose loss was measured under the job's sharding."""
    yield WITHOUT_LOCO
    # Local steps are for several nodes, and their outer step was not measured on LoRA's matrices.
    suits_local_steps = cluster.nodes > 1 and job.trained == job.parameters
    for name, mode in (ALL_MODES if suits_local_steps else MODES).items():
        if cluster.size > 1 and mode.loss_under(job.sharding):
            yield name


def _fastest_first(setup: Setup) -> tuple[float, float]:
    """Order by throughput, rounded so that float error breaks no tie, and then by the larger batch."""
    return -float(f"{setup.throughput:.10g}"), -setup.global_batch


def _extras(setup: Setup) -> tuple[bool, bool, bool]:
    """Return what the setup asks the user to take on, beyond plain PyTorch."""
    return setup.uses_loco, not setup.loss_is_within(SMALL_LOSS_PERCENT), setup.job.sharding == "optimizer"
