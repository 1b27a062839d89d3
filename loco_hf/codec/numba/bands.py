"""Column scales on the CPU: measuring those of a band, and laying them out for its blocks to read.

A table has a float for each of a band's columns, and then starts over for the length of a block. So the scales of
any block lie side by side, even if it runs from the end of one row into the next.
"""

from typing import Any

from numpy import float32, int64

from loco_hf.codec.format import BITS_OF_ONE, COLUMN_CODE_SHIFT, MAX_COLUMN_CODE, MIN_SCALE
from loco_hf.codec.numba import records
from loco_hf.codec.numba.intrinsics import bits_of, bytes_at, float_of, floats_at, greater
from loco_hf.codec.numba.records import NOT_FINITE, ONE, ZERO, Floats, Form, Inputs, inline

Band = tuple[int, int, int]  # its values, the row length, and the block size
# The addresses of three tables: the scales, their inverses, and the scales with which the error was stored.
Tables = tuple[int, int, int]


@inline
def own_blocks(segment: Any, first: int, last: int, size: int, form: Form) -> tuple[int, int]:
    """Return the range of a segment's blocks for the thread that was given blocks `first` to `last` of the message.

    With column scales, a band belongs as a whole to the thread that has its first block.
    """
    unit = segment[4] if form.columns else 1
    start, stop = max(0, first - segment[2]), max(0, last - segment[2])
    return -(-start // unit) * unit, min(-(-segment[1] // size), -(-stop // unit) * unit)


@inline
def band_at(segment: Any, index: int, size: int) -> Band:
    """Describe the band that begins with block `index` of a segment."""
    return min(segment[1] - index * size, segment[4] * size), segment[4], size


@inline
def next_column(column: int, size: int, row_length: int) -> int:
    """Return the column at which a block begins, given that of the block before it."""
    return column + size if column + size < row_length else (column + size) % row_length


@inline
def _shape(band: Band) -> tuple[int, int, int]:
    """Return a band's columns, its records, and how many neighbouring columns share one record's code."""
    values, row_length, size = band
    columns, blocks = min(row_length, values), -(-values // size)
    return columns, blocks, -(-columns // blocks)


@inline
def measure(inputs: Inputs, offset: int, band: Band, message: int, wire: Form, tables: Tables) -> None:
    """Write the column codes of the band at `offset` to its records, as `Bands.measure` defines them.

    The tables serve as scratch memory.
    """
    values, row_length, size = band
    columns, blocks, shared = _shape(band)
    sums, row, spare = floats_at(tables[0]), floats_at(tables[1]), floats_at(tables[2])
    for j in range(columns):
        sums[j] = ZERO
    for start in range(0, values, row_length):
        n = min(row_length, values - start)
        records.read_gradient(inputs, offset + start, n, row, spare)
        key = records.largest_key(row, n)
        if key < NOT_FINITE and records.peak_of(key) >= float32(MIN_SCALE):
            inverse = ONE / records.peak_of(key)
            for j in range(n):
                sums[j] += (row[j] * inverse) * (row[j] * inverse)

    column_bytes = bytes_at(message + wire.record_bytes - 1)
    for block in range(blocks):
        largest = sums[block] if shared == 1 and block < columns else ZERO
        for j in range(block * shared, min(columns, (block + 1) * shared) if shared > 1 else 0):
            largest = greater(largest, sums[j])
        below = (int64(bits_of(float32(size))) - int64(bits_of(largest))) >> (COLUMN_CODE_SHIFT + 1)
        column_bytes[block * wire.record_bytes] = min(max(below, 0), MAX_COLUMN_CODE)


@inline
def _scale(column_byte: Any) -> Any:
    return float_of(BITS_OF_ONE - ((column_byte & MAX_COLUMN_CODE) << COLUMN_CODE_SHIFT))


@inline
def read_scales(first_record: int, form: Form, band: Band, table: Floats) -> None:
    """Fill `table` with the column scales that a band's records carry."""
    columns, blocks, shared = _shape(band)
    column_bytes = bytes_at(first_record + form.record_bytes - 1)
    if shared == 1:
        for j in range(columns):
            table[j] = _scale(column_bytes[j * form.record_bytes])
    else:
        for block in range(blocks):
            scale = _scale(column_bytes[block * form.record_bytes])
            for j in range(block * shared, min(columns, (block + 1) * shared)):
                table[j] = scale
    for j in range(band[2]):
        table[columns + j] = table[j]


@inline
def prepare(
    inputs: Inputs, offset: int, band: Band, message: int, wire: Form, error: int, stored: Form, tables: Tables
) -> None:  # fmt: skip
    """Measure a band's column scales, and fill the tables that encoding its blocks takes."""
    measure(inputs, offset, band, message, wire, tables)
    scales, inverses = floats_at(tables[0]), floats_at(tables[1])
    read_scales(message, wire, band, scales)
    for j in range(min(band[0], band[1]) + band[2]):
        inverses[j] = ONE / scales[j]
    if error and stored.columns:
        read_scales(error, stored, band, floats_at(tables[2]))
