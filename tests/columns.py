"""Gradients with a few large columns, as pretrained models have, and how true the other columns arrive."""

import torch

from tests.probe import noise

# A matrix whose shards begin inside a row, stacked experts, a convolution and a vector.
SHAPES = [(515, 72), (4, 128, 96), (512, 12, 3, 3), (70,)]


def column_factors(shape):
    """Some input channels are 100 times the rest."""
    channels = 1 if len(shape) == 4 else -1
    factors = torch.where(torch.arange(shape[channels]) % 40 == 7, 100.0, 1.0)
    return (factors.view(-1, 1, 1) if len(shape) == 4 else factors).expand(shape)


def with_large_columns(step=0):
    return [
        (each := noise(shape, 10 * step + index)) * column_factors(shape).to(each.device)
        for index, shape in enumerate(SHAPES)
    ]


def worst_small_error(ours, exact):
    """The largest relative error of the small entries, over this rank's parts of the matrices."""
    errors = [0.0]
    for received, wanted in zip(ours, exact, strict=True):
        if wanted.numel() > 1000:
            small = wanted.abs() < 3
            errors.append(((received - wanted)[small].norm() / wanted[small].norm()).item())
    return max(errors)
