"""Gradients with a few large columns, as pretrained models have, and how true the other columns arrive."""

import torch

from tests.probe import noise
from tests.workers import device

# A matrix whose shards begin inside a row, stacked experts, a convolution and a vector.
SHAPES = [(515, 72), (4, 128, 96), (512, 12, 3, 3), (70,)]


def column_factors(shape):
    """Some input channels are 100 times the rest."""
    channels = 1 if len(shape) == 4 else -1
    factors = torch.where(torch.arange(shape[channels]) % 40 == 7, 100.0, 1.0)
    return (factors.view(-1, 1, 1) if len(shape) == 4 else factors).expand(shape)


def with_large_columns(step=0):
    return [noise(each.shape, 10 * step + index) * each for index, each in enumerate(factors())]


def factors():
    """As gradients, these show where the large columns lie in whatever a wrapper makes of them."""
    return [column_factors(shape).to(device()) for shape in SHAPES]


def worst_small_error(ours, exact, factors):
    """The largest relative error outside the large columns, over this rank's parts of the matrices."""
    errors = []
    for received, wanted, factor in zip(ours, exact, factors, strict=True):
        if wanted.numel() > 1000:
            small = (factor > 0) & (factor < 10)
            errors.append(((received - wanted)[small].norm() / wanted[small].norm()).item())
    return max(errors)
