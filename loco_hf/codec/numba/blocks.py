"""Encoding one block of any format on the CPU. The variables are named as in `reference.encode`."""

from typing import Any

import numpy as np
from numpy import float32

from loco_hf.codec.format import MAX_MISFIT, MAX_SCALED_PEAK, MIN_SCALE, USES_COLUMNS
from loco_hf.codec.numba import records
from loco_hf.codec.numba.bands import Tables
from loco_hf.codec.numba.intrinsics import add_unordered, bytes_at, floats_at, greater, lesser
from loco_hf.codec.numba.records import (
    FP32,
    NOT_FINITE,
    ONE,
    ROUNDER,
    TWO,
    ZERO,
    Floats,
    Form,
    Inputs,
    Rule,
    inline,
)

# The `peak_key` of `MAX_SCALED_PEAK`.
OUT_OF_RANGE = int(float32(MAX_SCALED_PEAK).view(np.uint32)) << 1


@inline
def misfit_unit(peak: Any, wire: Form) -> Any:
    """Return the inverse of the level that a block with this peak has in the plain format, or 0 if that is tiny."""
    level = peak * (ONE / float32(1 << (wire.bits - 1)))
    return ONE / level if level >= float32(MIN_SCALE) else ZERO


@inline
def _limit_error(
    e: Floats, g: Floats, n: int, fraction: Any, tables: Tables, wire: Form, peaks: Floats
) -> None:
    """Clamp the error `e` to `fraction` of the peak of `g`, and drop entries above that peak."""
    peak = records.peak_of(records.largest_key(g, n))
    if wire.columns:
        scales, inverses = floats_at(tables[0]), floats_at(tables[1])
        for i in range(n):
            peaks[i] = g[i] * inverses[i]
        scaled_peak = records.peak_of(records.largest_key(peaks, n))
        for i in range(n):
            peaks[i] = lesser(scaled_peak * scales[i], peak)
    for i in range(n):
        own = peaks[i] if wire.columns else peak
        e[i] = lesser(greater(e[i], -own * fraction), own * fraction) if abs(e[i]) <= own else ZERO


@inline
def _compress_scaled(
    x: Floats, n: int, unit: Any, tables: Tables, wire: Form, record: int, q: Floats, d: Floats
) -> bool:  # fmt: skip
    """Write the record of `x` with column scales, and its decoded values to `d`. Return whether they fit."""
    scales, inverses, half = floats_at(tables[0]), floats_at(tables[1]), float32(1 << (wire.bits - 1))
    for i in range(n):
        d[i] = x[i] * inverses[i]
    key = records.largest_key(d, n)
    if key >= OUT_OF_RANGE:
        return False
    step = records.peak_scale(key, wire.peak_level)
    inverse, misfit = records.inverse_of(step), ZERO
    for i in range(n):
        level = d[i] * inverse
        root = (np.sqrt(abs(level) + float32(0.75)) + ROUNDER) - (ROUNDER + ONE)
        code = lesser(np.copysign(root, level), half - ONE)
        q[i], d[i] = code + ROUNDER, code * (abs(code) + TWO) * step * scales[i]
        misfit = add_unordered(misfit, ((d[i] - x[i]) * unit) * ((d[i] - x[i]) * unit))
    records.write_header(record, step)
    records.pack(q, wire, record)
    return bool(misfit <= float32(MAX_MISFIT * n))


@inline
def encode(
    inputs: Inputs, offset: int, n: int, scratch: int, stride: int,
    record: int, wire: Form, error: int, stored: Form, rule: Rule, tables: Tables,
) -> tuple[Any, Any, int, int]:  # fmt: skip
    """Encode one block, and return its `Tally`. The `tables` begin at the block's first column."""
    keep, beta, fraction, capped = rule
    g, e, x = floats_at(scratch), floats_at(scratch + stride), floats_at(scratch + 2 * stride)
    q, d = floats_at(scratch + 3 * stride), floats_at(scratch + 4 * stride)
    clipped = records.read_gradient(inputs, offset, n, g, x)
    if error:
        records.decompress(error, stored, n, floats_at(tables[2]), e)
    if error and fraction:
        _limit_error(e, g, n, fraction, tables, wire, x)
    for i in range(n):
        e[i] = e[i] if error else ZERO
        x[i] = ZERO if (fraction != 0) & (g[i] == 0) else g[i] + e[i]
    key, column_byte = records.largest_key(x, n), bytes_at(record + wire.record_bytes - 1)

    fits = False
    if wire.columns and key < NOT_FINITE:
        unit = misfit_unit(records.peak_of(records.largest_key(g, n)), wire)
        fits = _compress_scaled(x, n, unit, tables, wire, record, q, d)
    if fits:
        column_byte[0] |= USES_COLUMNS
    if error and stored.columns:
        bytes_at(error)[stored.record_bytes - 1] = column_byte[0]
    if key >= NOT_FINITE:
        records.mark_overflow(x, n, wire, record, q)
        for i in range(stored.record_bytes - stored.columns if error else 0):
            bytes_at(error)[i] = 0
        return ZERO, ZERO, 0, 1
    if not fits:
        if wire.bits == 1 and fraction and records.has_zero(x, n):
            step = records.compress_one_sided(x, n, key, wire, record, q)
        else:
            step = records.compress(x, n, key, wire, record, q)
        for i in range(n):
            d[i] = (q[i] - ROUNDER) * step
    if wire.scale != 0 and wire.bits > 1:
        clipped += records.count_saturated(x, n, wire)

    bound = records.mean_magnitude(g, n, n) if capped else float32(np.inf)
    squared_error = squared_value = ZERO
    for i in range(n):
        squared_error = add_unordered(squared_error, (d[i] - g[i]) * (d[i] - g[i]))
        squared_value = add_unordered(squared_value, g[i] * g[i])
        x[i] = lesser(greater(keep * e[i] + beta * (g[i] + e[i] - d[i]), -bound), bound)
    if error and fits and stored.columns:
        for i in range(n):
            x[i] *= floats_at(tables[1])[i]
    if error and stored.bits == 32:
        records.write(error, FP32, 0, n, x, ONE)
    elif error:
        records.compress(x, n, records.largest_key(x, n), stored, error, q)
    return squared_error, squared_value, clipped, 0
