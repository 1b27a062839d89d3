"""Reading the table of `Segments` on the GPU. It is int64, so tensors may hold more than 2**31 values."""

import triton
import triton.language as tl

# The fields of a row.
START, SIZE, BLOCK, ERROR_BLOCK, ROW_LENGTH, BAND, FIELDS = map(tl.constexpr, range(7))


@triton.jit
def locate(
    table: tl.tensor, segments: tl.tensor, first_stride: tl.tensor, item: tl.tensor, FIELD: tl.constexpr
) -> "tuple[tl.tensor, tl.tensor]":
    """Find the row of each block or band by bisection, and its index in that segment. `FIELD` says which it is."""
    segment = tl.zeros_like(item)
    stride = first_stride
    while stride > 0:
        probe = segment + stride
        inside = probe < segments
        segment = tl.where(
            inside & (tl.load(table + FIELDS * probe + FIELD, inside, 0) <= item), probe, segment
        )
        stride = stride // 2
    row = table + FIELDS * segment
    return row, item - tl.load(row + FIELD)


@triton.jit
def tile(
    row: tl.tensor, index: tl.tensor, BLOCK_SIZE: tl.constexpr, WIDTH: tl.constexpr
) -> "tuple[tl.tensor, tl.tensor, tl.tensor]":
    """Return the offset of each block's first value, how many values it has, and a mask of those."""
    count = tl.maximum(tl.minimum(tl.load(row + SIZE) - index * BLOCK_SIZE, BLOCK_SIZE), 0).to(tl.int32)
    return tl.load(row + START) + index * BLOCK_SIZE, count, tl.arange(0, WIDTH)[None, :] < count
