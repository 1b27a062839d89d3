"""The fast path of encoding on the CPU, for several whole blocks of 64 values with an 8-bit error or none.

Finding a block's scale is a long chain of dependent instructions. So each stage ends with one, which the CPU overlaps
with the next block. At anything unusual, such as an overflow, a function reports an overflow and leaves the error as
it was. The caller then encodes the blocks one by one.
"""

from typing import Any

from numpy import float32

from loco_hf.codec.format import HEADER_BYTES, MAX_MISFIT, USES_COLUMNS
from loco_hf.codec.numba import blocks as one_block
from loco_hf.codec.numba import records, simd
from loco_hf.codec.numba.bands import Tables, next_column
from loco_hf.codec.numba.intrinsics import bytes_at, floats_at
from loco_hf.codec.numba.records import FP32, NOT_FINITE, ONE, ROUNDER, TWO, ZERO, Form, Inputs, Rule, inline
from loco_hf.codec.numba.simd import LANES

# Blocks that go through each stage together.
BATCH = 8


@inline
def _stored_error(record: int) -> Any:
    return simd.load_levels(record + HEADER_BYTES) * records.read_header(record)


@inline
def encode_plain(
    inputs: Inputs, offset: int, blocks: int, scratch: int, stride: int,
    message: int, wire: Form, error: int, stored: Form, rule: Rule,
) -> tuple[Any, Any, int, int]:  # fmt: skip
    """Encode blocks in 4 or 8 bits without column scales, and return their `Tally`."""
    keep, beta, fraction, _ = rule
    added, updated, inverses = scratch + stride, scratch + 2 * stride, floats_at(scratch + 3 * stride)
    half, row = float32(1 << (wire.bits - 1)), 4 * LANES
    clipped = records.read_gradient(inputs, offset, blocks * LANES, floats_at(scratch), floats_at(updated))
    for block in range(blocks if error else 0):
        peak = records.peak_of(simd.peak_key(simd.load_floats(scratch + block * row)))
        e = simd.zero_above(_stored_error(error + block * stored.record_bytes), peak)
        simd.store_floats(
            added + block * row, simd.at_least(simd.at_most(e, peak * fraction), -peak * fraction)
        )
    for block in range(blocks):
        g = simd.load_floats(scratch + block * row)
        key = simd.peak_key(simd.zero_with(g + simd.load_floats(added + block * row), g) if error else g)
        if key >= NOT_FINITE:
            return ZERO, ZERO, 0, 1
        step = records.peak_scale(key, half)
        records.write_header(message + block * wire.record_bytes, step)
        inverses[block] = records.inverse_of(step)

    squared_error = squared_value = ZERO
    value_bytes = 4 if inputs[1] == FP32 else 2
    for block in range(blocks):
        record, error_record = message + block * wire.record_bytes, error + block * stored.record_bytes
        # Memory is idle in this stage, and the next batch would otherwise wait for it.
        ahead = inputs[0] + (offset + (blocks + block) * LANES) * value_bytes
        for line in range(4):
            simd.prefetch(ahead + line * LANES * value_bytes // 4)
        g = simd.load_floats(scratch + block * row)
        e = simd.load_floats(added + block * row) if error else g * ZERO
        h = g + e
        # Nothing falls below the lowest code: the peak maps to it, give or take less than half a level.
        q = simd.at_most(simd.zero_with(h, g) * inverses[block], half - ONE) + ROUNDER
        if wire.bits == 4:
            simd.store_4_bits(record + HEADER_BYTES, q)
        else:
            simd.store_8_bits(record + HEADER_BYTES, q)
        d = (q - ROUNDER) * records.read_header(record)
        squared_error += simd.total((d - g) * (d - g))
        squared_value += simd.total(g * g)
        if error:
            e = e * keep + (h - d) * beta
            simd.store_floats(updated + block * row, e)
            step = records.peak_scale(simd.peak_key(e), float32(128))
            records.write_header(error_record, step)
            inverses[block] = records.inverse_of(step)

    for block in range(blocks if error else 0):
        q = simd.at_most(simd.load_floats(updated + block * row) * inverses[block], float32(127)) + ROUNDER
        simd.store_8_bits(error + block * stored.record_bytes + HEADER_BYTES, q)
    return squared_error, squared_value, clipped, 0


@inline
def encode_scaled(
    inputs: Inputs, offset: int, blocks: int, scratch: int, stride: int, message: int, wire: Form,
    error: int, stored: Form, rule: Rule, tables: Tables, first_column: int, row_length: int,
) -> tuple[Any, Any, int, int]:  # fmt: skip
    """Encode blocks of one band with column scales, and return their `Tally`. The first begins at `first_column`."""
    keep, beta, fraction, _ = rule
    added, updated, numbers = scratch + stride, scratch + 2 * stride, scratch + 3 * stride
    inverses, misfit_units, error_steps = (
        floats_at(numbers),
        floats_at(numbers + 64),
        floats_at(numbers + 128),
    )
    half, row, codes = float32(1 << (wire.bits - 1)), 4 * LANES, numbers + 256
    clipped = records.read_gradient(inputs, offset, blocks * LANES, floats_at(scratch), floats_at(updated))

    column = first_column
    for block in range(blocks):
        g, error_record = simd.load_floats(scratch + block * row), error + block * stored.record_bytes
        peak = records.peak_of(simd.peak_key(g))
        misfit_units[block] = one_block.misfit_unit(peak, wire)
        e = g * ZERO
        if error:
            scaled_peak = records.peak_of(simd.peak_key(g * simd.load_floats(tables[1] + 4 * column)))
            peaks = simd.at_most(simd.load_floats(tables[0] + 4 * column) * scaled_peak, peak)
            e = _stored_error(error_record)
            if records.uses_columns(error_record, stored):
                e = e * simd.load_floats(tables[2] + 4 * column)
            e = simd.zero_beyond(e, peaks)
            e = simd.with_sign_of(simd.lesser(simd.magnitude(e), peaks * fraction), e)
        simd.store_floats(added + block * row, e)
        column = next_column(column, LANES, row_length)

    column = first_column
    for block in range(blocks):
        g = simd.load_floats(scratch + block * row)
        scaled = simd.zero_with(g + simd.load_floats(added + block * row), g) * simd.load_floats(
            tables[1] + 4 * column
        )
        simd.store_floats(updated + block * row, scaled)
        key = simd.peak_key(scaled)
        if key >= one_block.OUT_OF_RANGE:
            return ZERO, ZERO, 0, 1
        step = records.peak_scale(key, wire.peak_level)
        records.write_header(message + block * wire.record_bytes, step)
        inverses[block] = records.inverse_of(step)
        column = next_column(column, LANES, row_length)

    column, value_bytes = first_column, 4 if inputs[1] == FP32 else 2
    squared_errors = squared_values = simd.load_floats(scratch) * ZERO
    for block in range(blocks):
        record = message + block * wire.record_bytes
        # Memory is idle in this stage, and measuring the next band would otherwise wait for it.
        ahead = inputs[0] + (offset + (row_length + block) * LANES) * value_bytes
        for line in range(4):
            simd.prefetch(ahead + line * LANES * value_bytes // 4)
        levels = simd.load_floats(updated + block * row) * inverses[block]
        roots = (simd.sqrt(simd.magnitude(levels) + float32(0.75)) + ROUNDER) - (ROUNDER + ONE)
        q = simd.at_most(simd.with_sign_of(roots, levels), half - ONE)
        if wire.bits == 4:
            simd.store_4_bits(record + HEADER_BYTES, q + ROUNDER)
        else:
            simd.store_floats(codes, q + ROUNDER)
            records.pack(floats_at(codes), wire, record)
        d = (
            q
            * (simd.magnitude(q) + TWO)
            * records.read_header(record)
            * simd.load_floats(tables[0] + 4 * column)
        )
        g, e = simd.load_floats(scratch + block * row), simd.load_floats(added + block * row)
        h = g + e
        misfit = simd.zero_with(d - h, g) * misfit_units[block]
        if not simd.total(misfit * misfit) <= float32(MAX_MISFIT * LANES):
            return ZERO, ZERO, 0, 1
        squared_errors = squared_errors + (d - g) * (d - g)
        squared_values = squared_values + g * g
        if error:
            e = (e * keep + (h - d) * beta) * simd.load_floats(tables[1] + 4 * column)
            simd.store_floats(updated + block * row, e)
            error_steps[block] = records.peak_scale(simd.peak_key(e), float32(128))
            inverses[block] = records.inverse_of(error_steps[block])
        column = next_column(column, LANES, row_length)

    for block in range(blocks):
        column_byte = bytes_at(message + (block + 1) * wire.record_bytes - 1)
        column_byte[0] |= USES_COLUMNS
        if error:
            error_record = error + block * stored.record_bytes
            records.write_header(error_record, error_steps[block])
            q = (
                simd.at_most(simd.load_floats(updated + block * row) * inverses[block], float32(127))
                + ROUNDER
            )
            simd.store_8_bits(error_record + HEADER_BYTES, q)
            bytes_at(error_record)[stored.record_bytes - 1] = column_byte[0]
    return simd.total(squared_errors), simd.total(squared_values), clipped, 0
