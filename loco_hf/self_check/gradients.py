"""One pass's sample of the gradients, and how far rounding can take its mean from the exact one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from loco_hf.config import LoCoConfig
from loco_hf.self_check.verdict import CHANCE, Findings, excess_bias
from loco_hf.self_check.windows import JUDGED, Windows

# The finest level that we count on, whatever `bits` is: wrappers add and store in bf16.
FINEST_LEVEL, BF16_ROUNDING = 2.0**-6, 2.0**-8
# The squares of smaller values vanish in fp32, and fp16 has no finer steps than the second.
FLOOR, FP16_FLOOR = 1e-18, 2.0**-22
# The root-mean-square error that a parameter may have, in levels. Rounding gives 0.3, and feedback up to 1.
MAX_SPREAD = 1.25


@dataclass(frozen=True)
class Conditions:
    """What the rounding in one pass depends on, besides the settings."""

    loss_scale: Tensor | None
    error_was_empty: bool
    in_fp16: bool


class GradientSample:
    """All tensors are flat, in the order in which the wrapper shards them."""

    def __init__(self, windows: Windows, config: LoCoConfig) -> None:
        self.windows, self._config = windows, config
        self._local, self._before, self._after = (windows.table() for _ in range(3))
        self._held = windows.table(dtype=torch.bool)
        # For the judged entries, sums over the exchanges: their blocks' squared peaks, and their own magnitudes.
        self._peaks, self._extent = windows.table(JUDGED), windows.table(JUDGED)
        self._exchanges = dict.fromkeys(windows.rows, 0)
        self._divisors = dict.fromkeys(windows.rows, 1.0)
        self._started: set[str] = set()
        self._in_fp16 = self._spoiled = False

    def give(self, name: str, gradient: Tensor | None, replace: bool = False) -> None:
        """Note what this rank contributes. With `replace`, it holds the earlier contributions already."""
        row = self.windows.rows.get(name)
        if row is None:
            return
        if replace:
            self._exchanges[name] = 0
            for table in (self._local, self._peaks, self._extent):
                table[row].zero_()
        self._exchanges[name] += 1
        if gradient is None or not len(gradient):
            return
        values = self.windows.row(name, gradient)
        self._local[row] += values
        self._extent[row] += self.windows.judged(values).abs()
        if self.windows.covers_blocks:
            self._peaks[row] += self.windows.peaks(values).square()
        else:
            peak = torch.linalg.vector_norm(gradient.detach(), math.inf).float()
            self._peaks[row] += peak.square() * self._ranks(name)

    def start_from(self, name: str, part: Tensor | None, offset: int) -> None:
        """Note the gradient that the result will be added to. Only the first call in a pass counts."""
        if name in self.windows.rows and name not in self._started:
            self._started.add(name)
            if part is not None:
                self._before[self.windows.rows[name]] = self.windows.row(name, part, offset)

    def receive(self, name: str, part: Tensor, offset: int, divisor: float) -> None:
        """Note this rank's part of the result, which should be the ranks' sum over `divisor`."""
        if (row := self.windows.rows.get(name)) is not None:
            place, values = self.windows.cut(name, part, offset)
            self._after[row, place] = values
            self._held[row, place].fill_(True)
            self._divisors[name] = divisor
            self._in_fp16 |= part.dtype == torch.float16

    def rescale(self, factor: Tensor) -> None:
        """For a divisor that is known only on the device: multiply the results by `factor`."""
        self._after *= factor

    def spoil(self) -> None:
        """Part of what this rank was given has been thrown away, so nobody's result can be judged."""
        # It may be called on any stream, so it leaves the tables alone.
        self._spoiled = True

    def compare(self, conditions: Conditions) -> Findings:
        """All ranks must call it."""
        windows = self.windows
        if self._spoiled:
            self._local.fill_(math.nan)
        total = windows.summed(torch.cat([self._local, self._own_noise(conditions)], dim=1)).double()
        divisors = windows.column(list(self._divisors.values()))
        mean = total[:, : windows.width] / divisors
        exact, peaks = windows.judged(mean), windows.peaks(mean)
        level = self._level(peaks, total[:, windows.width :].sqrt() / divisors, conditions)

        held = windows.judged(self._held) & peaks.isfinite()
        if conditions.in_fp16 or self._in_fp16:
            # A sum of finite values may overflow here, and takes the rest of its block along.
            held = held & self._after.isfinite().all(dim=1, keepdim=True)
        before = windows.judged(self._before)
        held = held & before.isfinite()
        error = (windows.judged(self._after).double() - before - exact).nan_to_num(
            nan=math.inf, posinf=math.inf
        )
        return self._findings(exact.where(held, 0), error.where(held, 0), peaks, level.where(held, math.inf))

    def _findings(self, exact: Tensor, error: Tensor, peaks: Tensor, level: Tensor) -> Findings:
        """Two tests. Noise beyond a level shows misplaced values, and a bias of the large ones a wrong factor."""
        judged = level.isfinite()
        noise = (error / level).where(judged, 0).clamp(-1e9, 1e9)
        spread = noise.norm(dim=1) / (MAX_SPREAD * judged.sum(dim=1).sqrt() + CHANCE)
        # Small entries may all round to zero, which is a bias too.
        weight = (exact / level).where(judged & (2 * exact.abs() >= peaks), 0)
        bias = torch.stack([weight * noise, weight.abs(), weight.square()], dim=1).sum(dim=2)
        excess = torch.maximum(spread, excess_bias(bias))
        # A fault in this rank's parts alone would be diluted in the totals, so it goes on their worst one.
        excess = torch.maximum(excess, excess_bias(bias.sum(dim=0)) * (excess == excess.amax()))

        subjects = self.windows.subjects.values()
        copies = self.windows.column([subject.copies for subject in subjects])
        stands_for = self.windows.column([max(1, subject.size / JUDGED) for subject in subjects])
        squares = torch.stack([error.square(), exact.square()], dim=1).sum(dim=2)
        return Findings(
            names=[f"the gradient of {name}" for name in self.windows.rows],
            excess=excess,
            squares=squares,
            totals=torch.cat(
                [bias / copies, squares * stands_for, judged.sum(dim=1, keepdim=True)], dim=1
            ).sum(dim=0),
        )

    def _own_noise(self, conditions: Conditions) -> Tensor:
        """The square of this rank's level at each judged entry; inf where the settings allow any error."""
        config, noise = self._config, self._peaks * self._share() ** 2
        if config.bits == 16 or (config.scale is None and config.clip_value is None):
            return noise
        loss_scale = 1.0 if conditions.loss_scale is None else conditions.loss_scale.reshape(())
        limit = math.inf if config.clip_value is None else config.clip_value
        if config.scale is not None:
            # What a fixed scale cuts off comes back in later steps, in any amount.
            fits = conditions.error_was_empty or not config.effective_beta
            limit = min(limit, (2 ** (config.bits - 1) - 1) / config.scale) if fits else -1
            counts = [self._ranks(name) * max(1, count) for name, count in self._exchanges.items()]
            noise = noise + self.windows.column(counts, torch.float32) * (loss_scale / config.scale) ** 2
        return noise.where(self._extent <= limit * loss_scale, math.inf)

    def _level(self, peaks: Tensor, independent: Tensor, conditions: Conditions) -> Tensor:
        """What one code is worth in the mean.

        Senders with different gradients round independently, so their errors add as squares. As far as their
        gradients are alike, so are their errors, and then the mean's own peak gives the level.
        """
        config, windows = self._config, self.windows
        has_absolute_limit = config.bits < 16 and (config.scale is not None or config.clip_value is not None)
        roundings, additions, floors = [], [], []
        for name, subject in windows.subjects.items():
            ranks, count, divisor = self._ranks(name), self._exchanges[name], self._divisors[name]
            # An all-reduce compresses the mean again.
            roundings.append(math.sqrt(2) if subject.copies > 1 else 1.0)
            additions.append(BF16_ROUNDING * max(math.sqrt(count), count / 4))
            floor = FP16_FLOOR * ranks * max(1, count) if conditions.in_fp16 or self._in_fp16 else FLOOR
            # With a divisor of the user's own, we cannot tell what such a limit was applied to.
            floors.append(
                math.inf if has_absolute_limit and divisor != ranks else floor * max(1, ranks / divisor)
            )
        level = windows.column(roundings) * torch.maximum(peaks * self._share(), independent)
        stored = peaks + 2 * windows.judged(self._before).abs()
        return level + windows.column(additions) * stored + windows.column(floors)

    def _share(self) -> float:
        """A level, as a share of its block's peak."""
        return (
            FINEST_LEVEL
            if self._config.scale is not None
            else max(FINEST_LEVEL, 2.0 ** (1 - self._config.bits))
        )

    def _ranks(self, name: str) -> int:
        return math.prod(group.size() for group in self.windows.subjects[name].groups)
