"""The sample of gathered weights, which the self-check takes with `weight_bits`."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.self_check.verdict import Findings, count_signs, lost_fraction
from loco_hf.self_check.windows import JUDGED, Windows

# A value is rounded by at most one quantization level. At 8 bits, rounding the header to bf16 adds up to half of one.
MAX_LEVELS = 1.6
# How many entries are compared between the ranks. They must agree to the bit, which takes few entries to see.
COMPARED_BETWEEN_RANKS = 16


class WeightSample:
    """Compares gathered weights with their owner's master shard, and each rank's gathered copy with the owner's.

    It must record every gather that changes the weights, since at 4 bits each delta is rounded against the last copy.
    """

    def __init__(self, windows: Windows, weight_bits: int | None, from_the_start: bool) -> None:
        """Start an empty sample. `from_the_start` says that no weights have been gathered since install."""
        self.windows, self._bits = windows, weight_bits
        self._gathered, self._master = windows.table(), windows.table()
        self._owned = windows.table(dtype=torch.bool)
        self._excess, self._squares = windows.table(1).squeeze(1), windows.table(2)
        # A run's first gather is exact. How close any other is depends on the one before it.
        self._levels = windows.table(JUDGED).fill_(0 if from_the_start else math.inf)
        self._lost_signs = torch.zeros_like(self._excess)
        self._seen: set[str] = set()

    def record(self, name: str, gathered: Tensor, master: Tensor, offset: int) -> None:
        """Compare a `gathered` parameter with this rank's `master` shard of it, which begins at `offset`."""
        if name in self.windows.rows:
            with record_function("loco::self_check_sample"):
                self._record(name, gathered, master, offset)

    def _record(self, name: str, gathered: Tensor, master: Tensor, offset: int) -> None:
        windows, row = self.windows, self.windows.rows[name]
        places, values = windows.intersect(name, master, offset)
        owned = self._owned[row]
        owned[places].fill_(True)
        exact, actual = torch.zeros_like(self._master[row]), windows.row(name, gathered)
        exact[places] = values.to(gathered.dtype)

        if self._bits == 4 and name in self._seen:
            levels = windows.peaks((exact - self._gathered[row]).where(owned, 0)) / 8
            # If the master has not changed, nothing was sent, and the last gather's levels still hold.
            self._levels[row] = levels.where((exact != self._master[row]).any(), self._levels[row])
        elif self._bits != 4:
            self._levels[row] = windows.peaks(exact) / 128 if self._bits else 0
        precision = torch.finfo(gathered.dtype)
        allowed = (
            MAX_LEVELS * self._levels[row] + precision.eps * windows.judged(exact).abs() + precision.tiny
        )
        if self._bits and not windows.covers_blocks:
            allowed = allowed + math.inf
        error = windows.judged((actual - exact).where(owned, 0)).abs()
        # Master weights that have diverged to inf or NaN are no fault of the gather.
        error = error.nan_to_num(nan=math.inf).where(allowed.isfinite(), 0)
        excess = (error / allowed).nan_to_num(nan=0).amax()
        squares = torch.stack([error.square().sum(), windows.judged(exact).square().sum()])
        self._squares[row] = squares.where(excess >= self._excess[row], self._squares[row])
        self._excess[row] = torch.maximum(excess, self._excess[row])
        if self._bits == 8:
            signs = count_signs(windows.judged(exact), windows.judged(actual - exact))
            self._lost_signs[row] = lost_fraction(signs)
        self._gathered[row], self._master[row] = actual, exact
        self._seen.add(name)

    def forget(self, names: Iterable[str]) -> None:
        """Forget the last gather of parameters whose copy may change without being recorded.

        Their next gather is only compared between the ranks.
        """
        if self._bits == 4:
            for name in names:
                self._seen.discard(name)
                self._levels[self.windows.rows[name]].fill_(math.inf)

    def compare(self) -> Findings:
        """Compare this rank's gathered values with the owners', and return all that has been found.

        All ranks must call it.
        """
        windows, count = self.windows, COMPARED_BETWEEN_RANKS
        with record_function("loco::self_check_compare"):
            own = windows.judged(self._gathered)[:, :count]
            owners = windows.all_reduce(own.where(windows.judged(self._owned)[:, :count], 0))
            squares = torch.stack([own - owners, owners], dim=1).double().square().sum(dim=2)
            differs = squares[:, 0] > 0
            return Findings(
                names=[f"the gathered copy of {name}" for name in windows.rows],
                # Any difference between the ranks is a fault, so it counts as an excess above 1.
                excess=torch.maximum(self._excess.double(), 2 * differs),
                squares=squares.where((differs & (self._excess <= 1)).unsqueeze(1), self._squares),
                lost_signs=self._lost_signs,
            )
