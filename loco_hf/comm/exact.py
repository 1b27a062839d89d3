"""Which tensors travel exactly: those too small to save anything, and weights that rounding would ruin."""

import torch
from torch import Tensor

# A tensor with fewer values fits in one packet even in fp32.
SMALL_VALUES = 256
# No learned weight is this large, so it is a mask.
MASK = 8192
# A smaller peak is a mask too if it is at least `LARGE`, and `MAX_RANGE` times a quarter of the values.
LARGE, MAX_RANGE = 64, 512


def is_small(size: int) -> bool:
    """Return whether a tensor with `size` values travels exactly."""
    return size < SMALL_VALUES


def has_mask(values: Tensor) -> Tensor:
    """Return whether some values, such as -1e9 or -inf, would drown the rest of their blocks.

    The answer stays on the device.
    """
    if not values.numel() or not values.is_floating_point() or values.element_size() == 1:
        return values.new_zeros((), dtype=torch.bool)
    magnitudes = values.detach().abs()
    peak = magnitudes.amax()
    drowned = (magnitudes < peak / MAX_RANGE).sum() * 4 > values.numel()
    return ~(peak < MASK) | ((peak >= LARGE) & drowned)


def is_table(values: Tensor) -> Tensor:
    """Return whether the values are whole numbers, as indices are, and not all zero. The answer stays on the device."""
    return (values == values.round()).all() & values.any()
