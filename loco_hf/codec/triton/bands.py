"""Column scales on the GPU: the kernel that measures them, and how the other kernels look them up.

The kernels read the codes from an array with one for each block, since in the records they lie far apart.
"""

import triton
import triton.language as tl

from loco_hf.codec import format as wire_format
from loco_hf.codec.triton import records
from loco_hf.codec.triton import table as fields

BITS_OF_ONE, CODE_SHIFT = tl.constexpr(wire_format.BITS_OF_ONE), tl.constexpr(wire_format.COLUMN_CODE_SHIFT)
MAX_CODE = tl.constexpr(wire_format.MAX_COLUMN_CODE)


@triton.jit
def _shape(
    row: tl.tensor, first_block: tl.tensor, SIZE: tl.constexpr
) -> "tuple[tl.tensor, tl.tensor, tl.tensor]":
    """Return the values and records of the band at a segment's `first_block`, and the columns that share a code."""
    row_length = tl.load(row + fields.ROW_LENGTH)
    values = tl.maximum(tl.minimum(tl.load(row + fields.SIZE) - first_block * SIZE, row_length * SIZE), 1)
    blocks = tl.cdiv(values, SIZE)
    return values, blocks, tl.cdiv(tl.minimum(row_length, values), blocks).to(tl.int32)


@triton.jit
def carriers(row: tl.tensor, index: tl.tensor, SIZE: tl.constexpr, WIDTH: tl.constexpr) -> tl.tensor:
    """Return, for each value of a tile, the block of the message that carries its column's code."""
    row_length = tl.load(row + fields.ROW_LENGTH)
    first_block = index // row_length * row_length
    _, _, shared = _shape(row, first_block, SIZE)
    columns = ((index * SIZE % row_length).to(tl.int32) + tl.arange(0, WIDTH)[None, :]) % row_length.to(
        tl.int32
    )
    return tl.load(row + fields.BLOCK) + first_block + columns // shared


@triton.jit
def scales(codes: tl.tensor, present: tl.tensor) -> tl.tensor:
    """Load a tile of column codes, and return their scales."""
    code = tl.load(codes, present, 0).to(tl.int32) & MAX_CODE
    return (-(code << CODE_SHIFT) + BITS_OF_ONE).to(tl.float32, bitcast=True)


@triton.jit
def _count(lengths: tl.tensor, column: tl.tensor, COLUMNS: tl.constexpr) -> tl.tensor:
    return tl.maximum(tl.minimum(lengths - column, COLUMNS), 0).to(tl.int32)


@triton.jit(do_not_specialize=["segments", "first_stride"])
def measure(
    table: tl.tensor, segments: tl.tensor, first_stride: tl.tensor,
    source: tl.tensor, base: tl.tensor, loss_scale: tl.tensor, clip: tl.tensor,
    codes: tl.tensor, error: tl.tensor, error_column_codes: tl.tensor,
    SIZE: tl.constexpr, WIDTH: tl.constexpr, COLUMNS: tl.constexpr, ERROR_RECORD_BYTES: tl.constexpr,
) -> None:  # fmt: skip
    """Lower one band's `codes`, which start at their maximum, to those that `Bands.measure` defines.

    It also copies those of the stored `error` to `error_column_codes`, if given, since `encode` overwrites them.
    """
    row, band = fields.locate(table, segments, first_stride, tl.program_id(0).to(tl.int64), fields.BAND)
    row_length = tl.load(row + fields.ROW_LENGTH)
    first_block = band * row_length
    values, blocks, shared = _shape(row, first_block, SIZE)
    starts = tl.arange(0, WIDTH)[:, None] * row_length
    firsts, lengths = (
        tl.load(row + fields.START) + first_block * SIZE + starts,
        tl.minimum(values - starts, row_length),
    )
    columns, lane = tl.minimum(row_length, values), tl.arange(0, COLUMNS)
    in_message = tl.load(row + fields.BLOCK) + first_block

    peaks, column = tl.zeros((WIDTH, 1), tl.float32), tl.zeros_like(columns)
    while column < columns:
        count = _count(lengths, column, COLUMNS)
        g, _clipped = records.read_gradient(source, base, loss_scale, clip, firsts + column, count, COLUMNS)
        peaks = tl.maximum(peaks, records.magnitude_of(g))
        column += COLUMNS

    usable = records.is_finite(peaks) & (peaks >= records.MIN_SCALE)
    inverses, column = records.inverse_of(tl.where(usable, peaks, 1.0)), tl.zeros_like(columns)
    while column < columns:
        count = _count(lengths, column, COLUMNS)
        g, _clipped = records.read_gradient(source, base, loss_scale, clip, firsts + column, count, COLUMNS)
        g = tl.where(usable, g, 0.0) * inverses
        sums = tl.sum(g * g, axis=0).to(tl.int32, bitcast=True)
        below = (tl.full((COLUMNS,), SIZE, tl.float32).to(tl.int32, bitcast=True) - sums) >> (CODE_SHIFT + 1)
        own = column + lane
        tl.atomic_min(codes + in_message + own // shared, tl.maximum(below, 0), own < columns, sem="relaxed")
        if error_column_codes is not None:
            last_bytes = (
                error + (tl.load(row + fields.ERROR_BLOCK) + first_block + own + 1) * ERROR_RECORD_BYTES - 1
            )
            tl.store(
                error_column_codes + in_message + own, tl.load(last_bytes, own < blocks, 0), own < blocks
            )
        column += COLUMNS
