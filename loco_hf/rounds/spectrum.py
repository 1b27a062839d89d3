"""Approximate orthogonalization of a delta, which shrinks its large singular values and grows its small ones.

Within a round, each replica group goes all the way in the few directions in which the loss is steep, so a longer
step overshoots there. It falls short in all the others. After orthogonalization, as in Muon, one factor for each
tensor suits both.

Each group does this before it sends its delta. Only the mean of the results is applied, so it does no harm that
matrix products differ between GPUs in their last bits.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Singular values well above this fraction of their root mean square come out equal. Smaller ones grow in proportion.
KNEE = 0.7
# The work for each value grows with a matrix's shorter side, so a larger matrix is done in blocks.
MAX_SIDE = 1024
# The last product is made this many values at a time, which bounds its memory.
CHUNK_VALUES = 1 << 24
# A shorter last dimension is taken to be a convolution's kernel.
FEWEST_COLUMNS = 16
# Below this norm, squares begin to vanish in fp32.
SMALLEST_NORM = 1e-15


def columns_of(shape: Sequence[int]) -> int:
    """Return the number of columns of a tensor when it is viewed as a matrix. A vector has one."""
    if len(shape) > 1 and shape[-1] >= FEWEST_COLUMNS:
        return shape[-1]
    return max(1, math.prod(shape[1:]))


def orthogonalize(
    values: Tensor, columns: int, offset: int, raw_share: float = 0.0, max_growth: float = math.inf
) -> None:
    """Orthogonalize a flat segment of a matrix in place, keeping its norm and its zeros.

    The segment begins `offset` values into a matrix with `columns` columns. Partial rows at its ends stay as they are.
    The result is mixed with the matrix as it was, which gets the weight `raw_share`. It gets more if the weakest
    directions would otherwise grow by more than about `max_growth`, as when a few entries dwarf the rest.
    """
    whole_rows = values[-offset % columns :]
    matrix = whole_rows[: len(whole_rows) // columns * columns].view(-1, columns)
    wide = matrix if len(matrix) <= columns else matrix.T
    if len(wide) > 1:
        with torch.autocast(values.device.type, enabled=False):
            for block in wide.tensor_split(-(-len(wide) // MAX_SIDE)):
                _orthogonalize_block(block, raw_share, max_growth)


def _orthogonalize_block(block: Tensor, raw_share: float, max_growth: float) -> None:
    norm = torch.linalg.vector_norm(block)
    block.div_(norm.clamp(min=SMALLEST_NORM))
    gram = block @ block.T
    root = _inverse_root(gram.clone())
    if raw_share or max_growth < math.inf:
        # `root` gives the block this norm, and multiplies its weakest directions by `weakest`.
        length, weakest = (root @ gram).mul_(root).sum().clamp(min=0).sqrt(), math.sqrt(len(gram)) / KNEE
        root.diagonal().add_(
            torch.maximum(length * raw_share / (1 - raw_share), weakest / max_growth - length)
        )
    for chunk in block.split(max(1, CHUNK_VALUES // len(block)), dim=1):
        chunk.copy_((root @ chunk).mul_(chunk != 0))
    block.mul_(norm / torch.linalg.vector_norm(block).clamp(min=SMALLEST_NORM))


def _inverse_root(gram: Tensor) -> Tensor:
    """Return about the inverse square root of `gram` plus the knee. The factors on its directions are right to 10%.

    `gram` must have a trace of at most 1, and is overwritten. This is the Newton-Schulz iteration, with each
    iteration scaled for the least singular value that is left.
    """
    floor = KNEE**2 / len(gram)
    # An eigenvalue above 1 would flip its direction, so there is a margin for TF32's rounding.
    top = 1.05 + floor
    gram.diagonal().add_(floor)
    gram, root, least = gram.div_(top), None, math.sqrt(floor / top)
    while True:
        stretch = math.sqrt(3 / (1 + least + least**2))
        step = gram * (-(stretch**3) / 2)
        step.diagonal().add_(1.5 * stretch)
        root = step if root is None else step @ root
        least *= stretch * (3 - (stretch * least) ** 2) / 2
        if least > 0.8:
            return root
        gram = step @ gram @ step
