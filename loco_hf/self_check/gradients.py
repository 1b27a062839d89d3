"""The sample of one step's gradients, and the limits on how far rounding can take their mean from the exact one.

Errors are measured in levels. A level is the distance between two neighbouring values that a block's codes can have.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.comm.exact import is_small
from loco_hf.config import LoCoConfig
from loco_hf.self_check.verdict import CHANCE, Findings, count_signs, excess_bias, lost_fraction
from loco_hf.self_check.windows import JUDGED, Windows

# Wrappers add and store in bf16, so no finer level is expected, whatever `bits` is. Both are fractions of a value.
FINEST_LEVEL, BF16_ROUNDING = 2.0**-6, 2.0**-8
# Errors below these are always allowed: smaller squares vanish in fp32, and fp16 has no finer steps.
FLOOR, FP16_FLOOR = 1e-18, 2.0**-22
# The root-mean-square error that a parameter may have, in levels. Rounding gives 0.3, and error feedback up to 1.
MAX_SPREAD = 1.25


@dataclass(frozen=True)
class Conditions:
    """What the rounding in one step depends on, besides the settings."""

    loss_scale: Tensor | None
    error_was_empty: bool
    in_fp16: bool


class GradientSample:
    """Records a window of each gradient before and after the exchange, and compares the result with the exact mean.

    An adapter calls `record_existing` and `record_local` before each exchange, and `record_result` after the last.
    All tensors are flat, in the order in which the wrapper shards them. Unknown names are ignored.
    """

    def __init__(self, windows: Windows, config: LoCoConfig) -> None:
        self.windows, self._config = windows, config
        self._local, self._existing, self._result = (windows.table() for _ in range(3))
        self._has_result = windows.table(dtype=torch.bool)
        # For the judged entries, sums over the exchanges: their blocks' squared peaks, and their own magnitudes.
        self._peaks, self._magnitudes = windows.table(JUDGED), windows.table(JUDGED)
        self._exchanges = dict.fromkeys(windows.rows, 0)
        self._divisors = dict.fromkeys(windows.rows, 1.0)
        self._has_existing: set[str] = set()
        self._in_fp16 = self._discarded = False

    def record_existing(self, name: str, shard: Tensor | None, offset: int) -> None:
        """Record the gradient that the result will be added to, as when the user has not called `zero_grad()`.

        Only the first call for a parameter counts.
        """
        if name in self.windows.rows and name not in self._has_existing:
            self._has_existing.add(name)
            if shard is not None:
                with record_function("loco::self_check_sample"):
                    self._existing[self.windows.rows[name]] = self.windows.row(name, shard, offset)

    def record_local(self, name: str, gradient: Tensor | None, replace: bool = False) -> None:
        """Record the gradient that this rank contributes to one exchange.

        Contributions add up. With `replace`, `gradient` includes the earlier ones already.
        """
        row = self.windows.rows.get(name)
        if row is None:
            return
        if replace:
            self._exchanges[name] = 0
            for table in (self._local, self._peaks, self._magnitudes):
                table[row].zero_()
        self._exchanges[name] += 1
        if gradient is None or not len(gradient):
            return
        with record_function("loco::self_check_sample"):
            values = self.windows.row(name, gradient)
            self._local[row] += values
            self._magnitudes[row] += self.windows.judged(values).abs()
            if self.windows.covers_blocks:
                self._peaks[row] += self.windows.peaks(values).square()
            else:
                peak = torch.linalg.vector_norm(gradient.detach(), math.inf).float()
                self._peaks[row] += peak.square() * self._ranks(name)

    def record_result(self, name: str, shard: Tensor, offset: int, divisor: float) -> None:
        """Record this rank's shard of the result, which should be the sum over the ranks divided by `divisor`."""
        if (row := self.windows.rows.get(name)) is not None:
            with record_function("loco::self_check_sample"):
                places, values = self.windows.intersect(name, shard, offset)
                self._result[row, places] = values
                self._has_result[row, places].fill_(True)
            self._divisors[name] = divisor
            self._in_fp16 |= shard.dtype == torch.float16

    def rescale(self, factor: Tensor) -> None:
        """Multiply the recorded results by `factor`, for a divisor that is known only on the device."""
        self._result *= factor

    def discard(self) -> None:
        """Have all ranks skip this sample, because part of what this rank recorded was thrown away."""
        # It may be called on any stream, so it leaves the tables alone.
        self._discarded = True

    def compare(self, conditions: Conditions) -> Findings:
        """Compute the exact mean of the sampled entries, and measure this rank's results against it.

        All ranks must call it.
        """
        with record_function("loco::self_check_compare"):
            exact, peaks, level = self._exact_mean(conditions)
            windows, existing = self.windows, self.windows.judged(self._existing)
            usable = windows.judged(self._has_result) & peaks.isfinite() & existing.isfinite()
            if conditions.in_fp16 or self._in_fp16:
                # A sum of finite values may overflow in fp16, and takes the rest of its block along.
                usable = usable & self._result.isfinite().all(dim=1, keepdim=True)
            error = (windows.judged(self._result).double() - existing - exact).nan_to_num(
                nan=math.inf, posinf=math.inf
            )
            findings = self._findings(
                exact.where(usable, 0), error.where(usable, 0), peaks, level.where(usable, math.inf)
            )
            # Fewer bits, and the error of earlier steps, flip signs by design.
            can_tell = conditions.error_was_empty and self._config.bits >= 4
            return findings if can_tell else findings._replace(lost_signs=None)

    def _exact_mean(self, conditions: Conditions) -> tuple[Tensor, Tensor, Tensor]:
        """Return each judged entry's exact mean over the ranks, the peak of its block, and its level."""
        windows = self.windows
        if self._discarded:
            # The NaN reaches every rank through the sum, and entries that are not finite are not judged.
            self._local.fill_(math.nan)
        total = windows.all_reduce(
            torch.cat([self._local, self._own_squared_level(conditions)], dim=1)
        ).double()
        divisors = windows.column(list(self._divisors.values()))
        mean = total[:, : windows.width] / divisors
        peaks = windows.peaks(mean)
        level = self._level_of_mean(peaks, total[:, windows.width :].sqrt() / divisors, conditions)
        return windows.judged(mean), peaks, level

    def _findings(self, exact: Tensor, error: Tensor, peaks: Tensor, level: Tensor) -> Findings:
        """Apply two tests: noise above a level shows misplaced values, and a bias of large entries a wrong factor."""
        judged = level.isfinite()
        noise = (error / level).where(judged, 0).clamp(-1e9, 1e9)
        spread = noise.norm(dim=1) / (MAX_SPREAD * judged.sum(dim=1).sqrt() + CHANCE)
        # Small entries are left out: they may all round to zero, which is a bias too, but no fault.
        weight = (exact / level).where(judged & (2 * exact.abs() >= peaks), 0)
        bias = torch.stack([weight * noise, weight.abs(), weight.square()], dim=1).sum(dim=2)
        excess = torch.maximum(spread, excess_bias(bias))
        # Small parameters travel exactly, and would hide a bias of the codec's in the totals.
        sizes = [info.size for info in self.windows.parameters.values()]
        bias = bias * self.windows.column([not is_small(size) or is_small(max(sizes)) for size in sizes])
        # A bias on this rank alone would be diluted in the totals of all ranks, so its worst parameter reports it.
        excess = torch.maximum(excess, excess_bias(bias.sum(dim=0)) * (excess == excess.amax()))

        parameters = self.windows.parameters.values()
        copies = self.windows.column([info.copies for info in parameters])
        entries_per_sample = self.windows.column([max(1, info.size / JUDGED) for info in parameters])
        squares = torch.stack([error.square(), exact.square()], dim=1).sum(dim=2)
        # Adam gives small entries as long a step as large ones, so it feels each lost sign, which no norm shows.
        signs = count_signs(exact, error)
        pooled = torch.cat([squares, signs], dim=1) * entries_per_sample
        totals = torch.cat([bias / copies, pooled, judged.sum(dim=1, keepdim=True)], dim=1)
        names = [f"the gradient of {name}" for name in self.windows.rows]
        lost = lost_fraction(signs).where(_larger_half_is_lost(exact, error), 0)
        return Findings(names, excess, squares, totals.sum(dim=0), lost)

    def _own_squared_level(self, conditions: Conditions) -> Tensor:
        """Return the square of this rank's level at each judged entry, or inf where the settings allow any error."""
        config, squared = self._config, self._peaks * self._level_per_peak() ** 2
        if config.bits == 16 or (config.scale is None and config.clip_value is None):
            return squared
        loss_scale = 1.0 if conditions.loss_scale is None else conditions.loss_scale.reshape(())
        limit = math.inf if config.clip_value is None else config.clip_value
        if config.scale is not None:
            # What a fixed scale cuts off comes back in later steps, in any amount.
            nothing_comes_back = conditions.error_was_empty or not config.effective_beta
            limit = min(limit, (2 ** (config.bits - 1) - 1) / config.scale) if nothing_comes_back else -1
            counts = [self._ranks(name) * max(1, count) for name, count in self._exchanges.items()]
            squared = squared + self.windows.column(counts, torch.float32) * (loss_scale / config.scale) ** 2
        return squared.where(self._magnitudes <= limit * loss_scale, math.inf)

    def _level_of_mean(self, peaks: Tensor, independent: Tensor, conditions: Conditions) -> Tensor:
        """Return the error that one level of rounding on each rank can cause in the mean.

        Ranks with different gradients round independently, so their errors add as squares, which gives
        `independent`. As far as their gradients are alike, so are their errors, and then the mean's own peak counts.
        """
        config, windows = self._config, self.windows
        has_absolute_limit = config.bits < 16 and (config.scale is not None or config.clip_value is not None)
        roundings, additions, floors = [], [], []
        for name, info in windows.parameters.items():
            ranks, count, divisor = self._ranks(name), self._exchanges[name], self._divisors[name]
            # An all-reduce compresses the mean a second time.
            roundings.append(math.sqrt(2) if info.copies > 1 else 1.0)
            additions.append(BF16_ROUNDING * max(math.sqrt(count), count / 4))
            floor = FP16_FLOOR * ranks * max(1, count) if conditions.in_fp16 or self._in_fp16 else FLOOR
            # With a divisor of the user's own, we cannot tell at what scale such a limit was applied.
            floors.append(
                math.inf if has_absolute_limit and divisor != ranks else floor * max(1, ranks / divisor)
            )
        level = windows.column(roundings) * torch.maximum(peaks * self._level_per_peak(), independent)
        stored = peaks + 2 * windows.judged(self._existing).abs()
        return level + windows.column(additions) * stored + windows.column(floors)

    def _level_per_peak(self) -> float:
        """Return a level as a fraction of its block's peak."""
        if self._config.scale is not None:
            return FINEST_LEVEL
        return max(FINEST_LEVEL, 2.0 ** (1 - self._config.bits))

    def _ranks(self, name: str) -> int:
        return math.prod(group.size() for group in self.windows.parameters[name].groups)


def _larger_half_is_lost(exact: Tensor, error: Tensor) -> Tensor:
    """Return for each row whether most entries of its larger half have lost their sign.

    The smaller half alone proves no harm: a third of a fused QKV bias has no gradient but floating-point noise.
    """
    magnitudes = exact.abs().where(exact != 0, math.nan)
    # On a GPU, `nanmedian` along a dimension is refused when deterministic algorithms are on.
    larger = exact.where(magnitudes >= magnitudes.nanquantile(0.5, dim=1, keepdim=True), 0)
    lost, signed = count_signs(larger, error).unbind(dim=-1)
    return 2 * lost > signed
