"""Column scales in plain torch: how they are measured, and which record carries which."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from loco_hf.codec.format import BITS_OF_ONE, COLUMN_CODE_SHIFT, MAX_COLUMN_CODE, MIN_SCALE


class Bands(NamedTuple):
    """Consecutive bands of one segment. All but the last have `block_size` rows."""

    values: int
    row_length: int
    block_size: int

    def measure(self, g: Tensor) -> Tensor:
        """Return a `[blocks, 1]` tensor of the column code that each record carries, given the blocks of `g`.

        A column's scale is its root mean square, once each row has been divided by its own peak. Otherwise one large
        row would set all the scales.
        """
        band_values = self.row_length * self.block_size
        rows = F.pad(g.flatten()[: self.values], (0, -self.values % self.row_length)).view(
            -1, self.row_length
        )
        peaks = rows.abs().amax(dim=1, keepdim=True)
        squares = (rows * (1 / peaks)).square().where(peaks.isfinite() & (peaks >= MIN_SCALE), 0)
        sums = torch.cat([band.sum(dim=0) for band in squares.split(self.block_size)])

        last_band = (self.values - 1) // band_values
        carriers = self._carriers(g.device)
        first_rows = torch.cat(
            [carriers[band * band_values :][: self.row_length] for band in range(last_band + 1)]
        )
        largest = g.new_zeros(len(g)).scatter_reduce_(0, first_rows, sums[: len(first_rows)], "amax")
        # Halving the bits of a float takes its square root, nearly.
        below = g.new_full((), self.block_size).view(torch.int32) - largest.view(torch.int32)
        return (below >> (COLUMN_CODE_SHIFT + 1)).clamp(0, MAX_COLUMN_CODE).unsqueeze(1)

    def scales(self, codes: Tensor) -> Tensor:
        """Return each value's column scale as `[blocks, block_size]`, given the code that each record carries."""
        scales = (BITS_OF_ONE - (codes.flatten().int() << COLUMN_CODE_SHIFT)).view(torch.float32)
        padding = (0, -self.values % self.block_size)
        return F.pad(scales[self._carriers(codes.device)], padding, value=1).view(-1, self.block_size)

    def _carriers(self, device: torch.device) -> Tensor:
        """Return, for each value, the index of the record that carries its column's code.

        A band of few rows has fewer records than columns, so neighbouring columns share a code.
        """
        band_values = self.row_length * self.block_size
        positions = torch.arange(self.values, device=device)
        bands, columns = positions // band_values, positions % self.row_length
        whole_bands, rest = divmod(self.values, band_values)
        if rest:
            records = -(-rest // self.block_size)
            columns_per_code = -(-min(self.row_length, rest) // records)
            columns[whole_bands * band_values :] //= columns_per_code
        return bands * self.row_length + columns
