"""Evening out a node's change before it is sent: a matrix's strong directions shrink, and its weak ones grow.

Within a round, each node goes all the way in the few directions in which the loss is steep, so a longer step
overshoots there. It falls short in all the others. After this, one factor for each tensor suits both.

Only the mean of the results is applied, so nodes need not come to the same bits here.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Singular values well above this share of their root mean square come out equal. The rest grow in proportion.
KNEE = 0.7
# The work for a value grows with a block's shorter side. The product is made in runs, which bounds its memory.
MAX_SIDE, RUN_VALUES = 1024, 1 << 24
# A last dimension below this is a convolution's kernel.
FEWEST_COLUMNS = 16
# Below this length, squares begin to vanish in fp32.
SHORTEST = 1e-15


def columns_of(shape: Sequence[int]) -> int:
    """Of a tensor as a matrix. A vector is one column."""
    if len(shape) > 1 and shape[-1] >= FEWEST_COLUMNS:
        return shape[-1]
    return max(1, math.prod(shape[1:]))


def even_out(values: Tensor, columns: int, first: int) -> None:
    """In place, for the whole rows in a run of a matrix that begins at `first`. Its length and its zeros stay."""
    whole_rows = values[-first % columns :]
    matrix = whole_rows[: len(whole_rows) // columns * columns].view(-1, columns)
    wide = matrix if len(matrix) <= columns else matrix.T
    if len(wide) > 1:
        with torch.autocast(values.device.type, enabled=False):
            for block in wide.tensor_split(-(-len(wide) // MAX_SIDE)):
                _even_out_block(block)


def _even_out_block(block: Tensor) -> None:
    length = torch.linalg.vector_norm(block)
    block.div_(length.clamp(min=SHORTEST))
    root = _inverse_root(block @ block.T)
    for run in block.split(max(1, RUN_VALUES // len(block)), dim=1):
        run.copy_((root @ run).mul_(run != 0))
    block.mul_(length / torch.linalg.vector_norm(block).clamp(min=SHORTEST))


def _inverse_root(gram: Tensor) -> Tensor:
    """Of `gram`, whose trace is at most 1, with the knee added; to 10%, and but for a factor.

    This is the Newton-Schulz iteration, scaled for the least root that is left at each turn.
    """
    floor = KNEE**2 / len(gram)
    # Above 1 a direction would turn round, so there is a margin for TF32's rounding.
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
