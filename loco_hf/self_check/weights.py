"""A sample of the gathered weights. Each owner compares its part with its master, and all ranks with the owner."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from loco_hf.self_check.verdict import Findings
from loco_hf.self_check.windows import JUDGED, Windows

# A value is rounded by at most a level. At 8 bits, rounding the header to bf16 adds up to half of one.
MAX_LEVELS = 1.6
# The ranks must agree to the bit, which takes few entries to see.
SHARED = 16


class WeightSample:
    """It must see every gather that changes the weights, since a difference is rounded against the last one."""

    def __init__(self, windows: Windows, weight_bits: int | None, from_the_start: bool) -> None:
        self.windows, self._bits = windows, weight_bits
        self._gathered, self._master = windows.table(), windows.table()
        self._held = windows.table(dtype=torch.bool)
        self._excess, self._squares = windows.table(1).squeeze(1), windows.table(2)
        # A run's first gather is exact. How near any other is depends on the one before it.
        self._levels = windows.table(JUDGED).fill_(0 if from_the_start else math.inf)
        self._seen: set[str] = set()

    def note(self, name: str, gathered: Tensor, master: Tensor, offset: int) -> None:
        """`gathered` is the whole parameter, and `master` this rank's part of it, from `offset` on."""
        windows, row = self.windows, self.windows.rows.get(name)
        if row is None:
            return
        place, values = windows.cut(name, master, offset)
        held = self._held[row]
        held[place].fill_(True)
        true, now = torch.zeros_like(self._master[row]), windows.row(name, gathered)
        true[place] = values.to(gathered.dtype)

        if self._bits == 4 and name in self._seen:
            levels = windows.peaks((true - self._gathered[row]).where(held, 0)) / 8
            self._levels[row] = levels.where((true != self._master[row]).any(), self._levels[row])
        elif self._bits != 4:
            self._levels[row] = windows.peaks(true) / 128 if self._bits else 0
        precision = torch.finfo(gathered.dtype)
        allowed = MAX_LEVELS * self._levels[row] + precision.eps * windows.judged(true).abs() + precision.tiny
        if self._bits and not windows.covers_blocks:
            allowed = allowed + math.inf
        error = windows.judged((now - true).where(held, 0)).abs()
        # Weights that have diverged are the run's own business.
        error = error.nan_to_num(nan=math.inf).where(allowed.isfinite(), 0)
        excess = (error / allowed).nan_to_num(nan=0).amax()
        squares = torch.stack([error.square().sum(), windows.judged(true).square().sum()])
        self._squares[row] = squares.where(excess >= self._excess[row], self._squares[row])
        self._excess[row] = torch.maximum(excess, self._excess[row])
        self._gathered[row], self._master[row] = now, true
        self._seen.add(name)

    def lose_track(self, names: Iterable[str]) -> None:
        """For parameters whose copy may change unseen. Their next gather is only compared between the ranks."""
        if self._bits == 4:
            for name in names:
                self._seen.discard(name)
                self._levels[self.windows.rows[name]].fill_(math.inf)

    def compare(self) -> Findings:
        """All ranks must call it."""
        windows = self.windows
        own = windows.judged(self._gathered)[:, :SHARED]
        owners = windows.summed(own.where(windows.judged(self._held)[:, :SHARED], 0))
        apart = torch.stack([own - owners, owners], dim=1).double().square().sum(dim=2)
        differs = apart[:, 0] > 0
        return Findings(
            names=[f"the gathered copy of {name}" for name in windows.rows],
            excess=torch.maximum(self._excess.double(), 2 * differs),
            squares=apart.where((differs & (self._excess <= 1)).unsqueeze(1), self._squares),
        )
