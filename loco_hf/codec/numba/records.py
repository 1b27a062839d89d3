"""The building blocks of the CPU kernels, each of which reads or writes one block of values.

Tensors are passed as addresses, and a format as a `Form`.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy import float32, int32, uint8, uint16, uint32

from loco_hf.codec.format import HEADER_BYTES, LAST_HEADER_BIT, MAX_PEAK, MIN_SCALE, USES_COLUMNS
from loco_hf.codec.numba.intrinsics import (
    add_unordered,
    bits_of,
    bytes_at,
    float_of,
    floats_at,
    from_fp16,
    greater,
    halves_at,
    lesser,
    shift_left,
    shift_right,
    shift_right_signed,
    to_fp16,
)

FP32, BF16 = 0, 1  # positions in `DTYPES`
ZERO, ONE, TWO = float32(0), float32(1), float32(2)
# Adding this rounds a small float to the nearest even integer, and leaves that integer in the low bits.
ROUNDER = float32(1.5 * 2**23)
# The least `peak_key` of an inf or a NaN.
NOT_FINITE = 0xFF000000

Floats = Any  # a pointer to float32
Inputs = tuple[int, int, int, int, Any, Any]  # source, its dtype, base, its dtype, 1 / loss scale, clip or 0
Rule = tuple[Any, Any, Any, bool]  # 1 - beta, beta, and the wire's `error_fraction` and `caps_stored_error`


class Form(NamedTuple):
    """A `Format` in the plain numbers that Numba can take."""

    bits: int
    code_bytes: int
    record_bytes: int
    scale: Any
    """The fixed scale as a float32, or 0 for a scale in each block."""
    step: Any
    """The inverse of the fixed scale, or 0."""
    columns: bool
    quadratic: bool
    peak_level: Any


_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inline: Any = njit(forceinline=True, error_model="numpy", **_NO_WRAPPERS)


@inline
def _to_bf16(x: Any) -> Any:
    bits = bits_of(x)
    rounded = shift_right(bits + 0x7FFF + (shift_right(bits, 16) & 1), 16)
    return uint16(rounded) if x == x else uint16(0x7FC0)


@inline
def read(address: int, dtype: int, start: int, n: int, x: Floats) -> None:
    """Read `n` values of `dtype` into the floats `x`, from index `start` of the tensor at `address`."""
    floats, halves = floats_at(address + 4 * start), halves_at(address + 2 * start)
    if dtype == FP32:
        for i in range(n):
            x[i] = floats[i]
    elif dtype == BF16:
        for i in range(n):
            x[i] = float_of(shift_left(halves[i], 16))
    else:
        for i in range(n):
            x[i] = from_fp16(halves[i])


@inline
def write(address: int, dtype: int, start: int, n: int, x: Floats, factor: Any) -> None:
    """Write `n` floats of `x`, times `factor`, to the tensor of `dtype` at `address`, from index `start`."""
    floats, halves = floats_at(address + 4 * start), halves_at(address + 2 * start)
    if dtype == FP32:
        for i in range(n):
            floats[i] = x[i] * factor
    elif dtype == BF16:
        for i in range(n):
            halves[i] = _to_bf16(x[i] * factor)
    else:
        for i in range(n):
            halves[i] = to_fp16(x[i] * factor)


@inline
def read_gradient(inputs: Inputs, offset: int, n: int, g: Floats, spare: Floats) -> int:
    """Read `n` values into `g` as fp32, minus the base, unscaled and clipped. Return how many were clipped."""
    source, dtype, base, base_dtype, unscale, clip = inputs
    read(source, dtype, offset, n, g)
    if base:
        read(base, base_dtype, offset, n, spare)
        for i in range(n):
            g[i] -= spare[i]
    if unscale != 1:
        for i in range(n):
            g[i] *= unscale
    clipped = 0
    if clip:
        for i in range(n):
            over = (abs(g[i]) > clip) & (abs(g[i]) < float32(np.inf))
            g[i] = np.copysign(clip, g[i]) if over else g[i]
            clipped += over
    return clipped


@inline
def peak_key(x: Any) -> Any:
    """Return a float's bits with the sign moved last, so that as integers they sort by magnitude, with NaN on top."""
    return uint32(shift_left(bits_of(x), 1) | shift_right(bits_of(x), 31))


@inline
def largest_key(x: Floats, n: int) -> Any:
    """Return the largest `peak_key` of `n` values."""
    key = uint32(0)
    for i in range(n):
        key = max(key, peak_key(x[i]))
    return key


@inline
def _as_header(scale: Any) -> Any:
    return float_of(shift_left(_to_bf16(scale), 16)) if abs(scale) >= float32(MIN_SCALE) else ZERO


@inline
def peak_scale(key: Any, half: Any) -> Any:
    """Return the scale that maps the value behind a `peak_key` to `-half`, rounded to a bf16 header."""
    magnitude = lesser(float_of(shift_right(key, 1)), float32(MAX_PEAK))
    return _as_header(float_of(bits_of(magnitude * (ONE / half)) | shift_left(~key, 31)))


@inline
def peak_of(key: Any) -> Any:
    """Return the magnitude behind a `peak_key`, which is inf for a NaN."""
    return float_of(shift_right(min(key, uint32(NOT_FINITE)), 1))


@inline
def mean_magnitude(x: Floats, n: int, count: int) -> Any:
    """Return the sum of `n` magnitudes divided by `count`, rounded to a bf16 header."""
    mean, fraction = ZERO, ONE / float32(max(1, count))
    for i in range(n):
        mean = add_unordered(mean, abs(x[i]) * fraction)
    return _as_header(lesser(mean, float32(MAX_PEAK)))


@inline
def inverse_of(step: Any) -> Any:
    """Return `1 / step`, or 0 for a step of 0."""
    return ONE / step if step != 0 else ZERO


@inline
def write_header(record: int, value: Any) -> None:
    """Write `value` as a record's header. It must be rounded to bf16 already."""
    raw = bytes_at(record)
    raw[0], raw[1] = uint8(bits_of(value) >> 16), uint8(bits_of(value) >> 24)


@inline
def read_header(record: int) -> Any:
    """Return a record's bf16 header as a float32."""
    raw = bytes_at(record)
    return float_of(shift_left(raw[0], 16) | shift_left(raw[1], 24))


@inline
def _pack_planes(q: Floats, bits: int, width: int, codes: Any, skipped: int) -> None:
    """Pack `bits` bits of each code, above its `skipped` lowest ones."""
    for j in range(width):
        byte = uint32(0)
        for plane in range(8 // bits):
            field = shift_right(bits_of(q[plane * width + j]), skipped) & ((1 << bits) - 1)
            byte = uint32(byte | shift_left(field, plane * bits))
        codes[j] = uint8(byte)


@inline
def _low_bytes(code_bytes: int) -> int:
    """Return how many of a 3-bit record's code bytes hold the two low bits."""
    return code_bytes - (code_bytes + 2) // 3


@inline
def pack(q: Floats, form: Form, record: int) -> None:
    """Pack `q`, which holds each code plus `ROUNDER`. A constant `bits` unrolls the planes."""
    bits, width, codes = form.bits, form.code_bytes, bytes_at(record + HEADER_BYTES)
    if bits == 4:
        _pack_planes(q, 4, width, codes, 0)
    elif bits == 8:
        _pack_planes(q, 8, width, codes, 0)
    elif bits == 2:
        _pack_planes(q, 2, width, codes, 0)
    elif bits == 3:
        low = _low_bytes(width)
        _pack_planes(q, 2, low, codes, 0)
        _pack_planes(q, 1, width - low, bytes_at(record + HEADER_BYTES + low), 2)
    else:
        _pack_planes(q, 1, width, codes, 0)


@inline
def has_zero(x: Floats, n: int) -> bool:
    """Return whether any of the first `n` values is zero."""
    zeros = uint32(0)
    for i in range(n):
        zeros = uint32(zeros | (x[i] == 0))
    return bool(zeros)


@inline
def compress_one_sided(x: Floats, n: int, key: Any, form: Form, record: int, q: Floats) -> Any:
    """Do what `compress` does, for a 1-bit block with zeros. Only values with the peak's sign are sent."""
    sign, count = -ONE if key & 1 else ONE, 0
    for i in range(n):
        q[i] = greater(x[i] * sign, ZERO)
        count += q[i] > 0
    magnitude = mean_magnitude(q, n, count)
    if magnitude != 0:
        magnitude = float_of((bits_of(magnitude) & ~LAST_HEADER_BIT) | (key & 1) * LAST_HEADER_BIT)
    write_header(record, ZERO - magnitude)
    for i in range(n):
        q[i] = ROUNDER + ONE if q[i] > 0 else ROUNDER
    pack(q, form, record)
    return magnitude * sign


@inline
def compress(x: Floats, n: int, key: Any, form: Form, record: int, q: Floats) -> Any:
    """Write the record of `n` finite values, and return the value of one level.

    It leaves each value's level plus `ROUNDER` in `q`. `key` is the largest `peak_key` of the values.
    """
    bits, inverse, step = form.bits, form.scale, form.step
    half = float32(1 << (bits - 1))
    if inverse != 0:
        write_header(record, ONE)
    else:
        step = mean_magnitude(x, n, n) if bits == 1 else peak_scale(key, half)
        inverse = inverse_of(step)
        write_header(record, step)
    if bits == 1:
        for i in range(n):
            q[i] = ROUNDER + ONE if x[i] < 0 else ROUNDER
    else:
        for i in range(n):
            q[i] = lesser(greater(x[i] * inverse, -half), half - ONE) + ROUNDER
    pack(q, form, record)
    if bits == 1:
        for i in range(n):
            q[i] = ROUNDER - ONE if x[i] < 0 else ROUNDER + ONE
    return step


@inline
def mark_overflow(x: Floats, n: int, form: Form, record: int, q: Floats) -> None:
    """Write the record of a block with inf or NaN, whose header is their sum and whose codes mark them."""
    header = ZERO
    for i in range(n):
        q[i] = ROUNDER
        if not np.isfinite(x[i]):
            header += x[i]
            q[i] += ONE
    write_header(record, header if header == header else float32(np.nan))
    pack(q, form, record)


@inline
def _unpack_planes(codes: Any, bits: int, width: int, x: Floats) -> None:
    for plane in range(8 // bits):
        for j in range(width):
            level = shift_right_signed(shift_left(codes[j], 32 - (plane + 1) * bits), 32 - bits)
            x[plane * width + j] = float32(int32(level | 1) if bits == 1 else level)


@inline
def unpack_levels(record: int, form: Form, x: Floats) -> None:
    """Write a record's signed codes to `x`, as floats."""
    bits, width, codes = form.bits, form.code_bytes, bytes_at(record + HEADER_BYTES)
    if bits == 4:
        _unpack_planes(codes, 4, width, x)
    elif bits == 8:
        _unpack_planes(codes, 8, width, x)
    elif bits == 2:
        _unpack_planes(codes, 2, width, x)
    elif bits == 1:
        _unpack_planes(codes, 1, width, x)
    else:
        low = _low_bytes(width)
        for plane in range(4):
            for j in range(low):
                x[plane * low + j] = float32(shift_right(codes[j], 2 * plane) & 3)
        for plane in range(8):
            for j in range(width - low):
                x[plane * (width - low) + j] -= float32(4 * (shift_right(codes[low + j], plane) & 1))


@inline
def uses_columns(record: int, form: Form) -> bool:
    """Return whether a record's values are multiplied by their column scales."""
    return form.columns and bytes_at(record)[form.record_bytes - 1] >= USES_COLUMNS


@inline
def decompress(record: int, form: Form, n: int, scales: Floats, x: Floats) -> None:
    """Decode a record's first `n` values into `x`. `scales` has their column scales, if the format has any."""
    if form.bits == 32:
        read(record, FP32, 0, n, x)
        return
    header = read_header(record)
    unpack_levels(record, form, x)
    overflowed = peak_key(header) >= NOT_FINITE
    if overflowed or (form.bits == 1 and header < 0):
        value = header if overflowed or bits_of(header) & LAST_HEADER_BIT else -header
        code_0 = ONE if form.bits == 1 else ZERO
        for i in range(n):
            x[i] = ZERO if x[i] == code_0 else value
    elif uses_columns(record, form):
        for i in range(n):
            x[i] = (x[i] * (abs(x[i]) + TWO) if form.quadratic else x[i]) * header * scales[i]
    else:
        step = header if form.scale == 0 else header * form.step
        for i in range(n):
            x[i] *= step


@inline
def count_saturated(h: Floats, n: int, form: Form) -> int:
    """Count the values that lie beyond the codes of a format with a fixed scale."""
    half, count = float32(1 << (form.bits - 1)), 0
    for i in range(n):
        level = np.rint(h[i] * form.scale)
        count += (level < -half) | (level > half - ONE)
    return count
