"""The self-check of a round, which follows a delta from the group that made it to the new common weights."""

import math
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor
from torch.profiler import record_function

from loco_hf.comm import world
from loco_hf.errors import LoCoError
from loco_hf.rounds.buffers import fingerprint
from loco_hf.rounds.fragment import Fragment
from loco_hf.rounds.gains import LARGEST_GAINS, Stage
from loco_hf.rounds.replica_group import ReplicaGroup
from loco_hf.rounds.reports import Reports
from loco_hf.self_check import verdict
from loco_hf.self_check.gradients import Conditions, GradientSample
from loco_hf.self_check.windows import ParameterInfo, Windows

# The first rounds are all checked, and then one in every `INTERVAL`.
FIRST_ROUNDS, INTERVAL = 3, 50
# Sampling a parameter costs the bytes of 3,000 compressed values, so this keeps the check to 1% of a round.
VALUES_PER_SAMPLE, FEWEST_SAMPLES = 300_000, 3
# About this many entries of each parameter's raw delta are kept. They never leave their rank.
KEPT_VALUES = 2048
# The outer step may be this many times longer than its settings allow, which leaves room for rounding to one bit.
LENGTH_MARGIN = 3.0
# Its least cosine with the mean of the raw deltas, and its least length as a fraction of theirs.
LEAST_COSINE, LEAST_LENGTH = 0.05, 0.2
# Orthogonalizing is warned of if it makes a matrix's median entry this many times larger.
SPREAD = 20.0


class CheckSchedule:
    """Decides which rounds are checked, and keeps the last result."""

    def __init__(self, group: ReplicaGroup, values: int, versions: str) -> None:
        """Size the sample for a model with `values` trained values. `versions` goes into the error message."""
        self._group, self._versions = group, versions
        self._samples = max(FEWEST_SAMPLES, values // len(group.ranks) // VALUES_PER_SAMPLE)
        self._checked, self._warned_of_spread = 0, False
        self.error: float | None = None
        """The relative error of the mean delta, in the last scheduled check."""

    def start(self, index: int, fragment: Fragment, delta: Tensor) -> "RoundCheck | None":
        """Begin to check round `index` if that is due, with the `delta` that this group has made.

        The first rounds after a resume are checked too, since the machines or versions may have changed.
        """
        is_due = _is_scheduled(index) or self._checked < FIRST_ROUNDS
        if not (is_due and self._group.reducer.compressor.config.self_check):
            return None
        # Each check takes every `stride`-th parameter, and begins one further than the check before it.
        stride = -(-len(fragment.sharding.names) // self._samples)
        number = index if index < FIRST_ROUNDS else FIRST_ROUNDS + index // INTERVAL
        sampled = slice(number % stride, None, stride)
        return RoundCheck(self._group, fragment, index, sampled, delta, self._versions)

    def record(self, check: "RoundCheck") -> None:
        """Keep the results of a round that has been committed."""
        self._checked += 1
        # The extra checks after a resume stay out of the logs, which then match an unbroken run's.
        if check.error is not None and _is_scheduled(check.index):
            self.error = check.error
        if check.spread > SPREAD and not self._warned_of_spread:
            self._warned_of_spread = True
            world.warn(
                f"A few entries dwarf the rest of a matrix's delta, and orthogonalizing it has made the others "
                f"{check.spread:.0f} times larger. Use outer_step='adaptive', which limits that, or 'matched'."
            )


class RoundCheck:
    """The checks of one round, in the order of these methods. A failure raises `LoCoError`."""

    def __init__(
        self,
        group: ReplicaGroup,
        fragment: Fragment,
        index: int,
        sampled: slice,
        delta: Tensor,
        versions: str,
    ) -> None:
        """Keep some entries of the raw `delta`. Only the `sampled` parameters have their exchange checked."""
        self._group, self._fragment, self._sharding, self._versions = (
            group,
            fragment,
            fragment.sharding,
            versions,
        )
        self._config, self._backend = group.reducer.compressor.config, group.reducer.compressor.backend
        chosen = list(zip(self._sharding.names, self._sharding.sizes, strict=True))[sampled]
        parameters = {name: ParameterInfo(size, (group.peers,), group.num_groups) for name, size in chosen}
        windows = Windows(parameters, self._config.block_size, index, delta.device)
        self._sample, self._raw = GradientSample(windows, self._config), self._entries(delta)
        self.index = index
        self.error: float | None = None
        """The relative error of the mean delta."""
        self.spread = 1.0
        """The largest factor by which any rank's median entry of a parameter has grown before it was sent."""

    def record_sent(self, delta: Tensor) -> None:
        """Sample what this group is about to send."""
        for name, values in zip(self._sharding.names, self._sharding.by_parameter(delta), strict=True):
            self._sample.record_local(name, values)
        growths = [delta.new_ones(())]
        for raw, sent in zip(self._raw, self._entries(delta), strict=True):
            if len(raw):
                growths.append((sent / raw).abs().nanmedian())
        self._own_spread = torch.stack(growths).nan_to_num(1.0).max()

    def check_mean(self, mean: Tensor) -> None:
        """Raise if `mean` is further from the exact mean of what was sent than rounding explains."""
        group, sample = self._group, self._sample
        for name, values in zip(self._sharding.names, self._sharding.by_parameter(mean), strict=True):
            sample.record_result(name, values, 0, group.num_groups)
        findings = sample.compare(Conditions(None, error_was_empty=False, in_fp16=False))
        findings = findings._replace(names=[f"the mean delta of {name}" for name in sample.windows.rows])
        result = verdict.read(verdict.agree([findings], [group.process_group, group.peers]), "mean deltas")
        self.error = result.gradient_error
        if result.fault is not None:
            raise self._failure(result.fault)

    def check_step(self, step: Tensor, reports: Reports) -> None:
        """Raise if the outer `step` does not fit the deltas as the groups made them, in length or in direction."""
        with record_function("loco::self_check_outer_step"):
            raw, entries = torch.cat(self._raw).double(), torch.cat(self._entries(step)).double()
            sums = torch.stack([entries.dot(raw), entries.dot(entries), raw.dot(raw)])
            worst = torch.stack([self._last_too_long(step, reports), self._own_spread.double()])
            dist.all_reduce(worst, dist.ReduceOp.MAX, self._group.process_group)
            by_group = self._group.start_gather(torch.cat([self._group.all_reduce(sums), worst])).wait()
            too_long, self.spread = by_group[:, 3:].amax(dim=0).tolist()
        if too_long:
            name = self._sharding.names[int(too_long) - 1]
            raise self._failure(f"the outer step of {name} is longer than the groups' own deltas can explain")
        product, step_squares, raw_squares = by_group[:, :3].mean(dim=0).tolist()
        # Momentum may point anywhere, and so may the mean of deltas that cancel. A rewritten matrix distorts
        # the agreement.
        stage = Stage(self.index, reports.is_from_scratch)
        has_momentum = self.index > 0 and self._fragment.outer.decay_at(stage) > 0
        agreeing = (reports.healthy - 1) * reports.agreement
        if has_momentum or agreeing < -0.2 or raw_squares < 1e-20 or any(reports.is_rewritten):
            return
        mean_norm = math.sqrt(raw_squares * (1 + agreeing) / self._group.num_groups)
        if product <= LEAST_COSINE * math.sqrt(step_squares) * mean_norm:
            raise self._failure("the outer step does not point where the groups' own deltas do")
        if math.sqrt(step_squares) < LEAST_LENGTH * min(1.0, self._config.effective_outer[0]) * mean_norm:
            raise self._failure("the outer step is far shorter than the mean of the groups' own deltas")

    def check_common_weights(self, shard: Tensor) -> None:
        """Raise unless all groups have computed the same bits for the new common weights."""
        with record_function("loco::self_check_replicas"):
            if self._group.differs_from_peers(self._fragment.fingerprint(shard)):
                raise self._failure("the ranks ended it with different weights")

    def check_written(self, weights: Sequence[Tensor]) -> None:
        """Raise unless the replicas inside this group hold the same `weights`. Other groups take no part."""
        if (replicas := self._group.replicas) is not None:
            own = sum(fingerprint(self._backend, each.to(self._group.device)) for each in weights)
            extremes = torch.tensor([own, -own]).to(self._group.device)
            dist.all_reduce(extremes, dist.ReduceOp.MAX, replicas)
            if self._group.any(bool(extremes.sum())):
                raise self._failure("the ranks of a node ended it with different weights")

    def _entries(self, shard: Tensor) -> list[Tensor]:
        """Return copies of evenly spaced entries of each parameter. An odd stride meets all columns of most layers."""
        return [each[:: len(each) // KEPT_VALUES | 1].clone() for each in self._sharding.by_parameter(shard)]

    def _last_too_long(self, step: Tensor, reports: Reports) -> Tensor:
        """Return one more than the index of the last parameter whose step is too long or not finite, or zero."""
        momentum, (rate, decay) = self._fragment.outer.momentum, self._config.effective_outer
        squares = [self._sharding.squares(each) for each in (step, step if momentum is None else momentum)]
        length, momentum_length = self._group.all_reduce(torch.stack(squares)).sqrt()
        own = reports.squares[:, self._fragment.parameters].mean(dim=0).sqrt()
        if gain := LARGEST_GAINS.get(self._config.outer_step):
            limit = gain * own
        else:
            limit = (1 + decay) * own + decay**2 * momentum_length
        # Below this, squares vanish in fp32.
        fits = length <= LENGTH_MARGIN * max(1.0, rate) * limit + 1e-12
        return (torch.arange(1, len(own) + 1, device=own.device) * ~fits).max().double()

    def _failure(self, fault: str) -> LoCoError:
        return LoCoError(
            f"LoCo's self-check failed in a round of local steps: {fault}. This is with {self._versions} and the "
            f"{self._backend.NAME} kernels. Try backend='reference' to rule out the kernels, and bits=16 "
            "to rule out compression; if it still fails, use the tested versions, and please report it."
        )


def _is_scheduled(index: int) -> bool:
    return index < FIRST_ROUNDS or index % INTERVAL == 0
