"""The fused CPU kernels. A block is read once, worked on in L1 cache and written once.

Each kernel has one signature, with dtypes and formats as run-time values. So it compiles once, and ranks that
fill Numba's cache at the same moment write the same thing. Tensors come as addresses, 0 for none, and a format
as `(bits, code_bytes, record_bytes, fixed scale or 0, its inverse)`.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy import float32, int32, uint8, uint16, uint32

from loco_hf.codec.format import HASH_MULTIPLIER, HASH_POSITION, HEADER_BYTES, MAX_PEAK, MIN_SCALE
from loco_hf.codec.numba_intrinsics import (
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
ZERO, ONE = float32(0), float32(1)
# Adding this rounds a small float to the nearest even integer, and leaves that integer in the low bits.
ROUNDER = float32(1.5 * 2**23)
# The least `_peak_key` of an inf or a NaN.
NOT_FINITE = 0xFF000000

Floats = Any  # a pointer to float32
Form = tuple[int, int, int, Any, Any]

kernel: Any = njit(nogil=True, cache=True, error_model="numpy")
inline: Any = njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@inline
def _to_bf16(x: Any) -> Any:
    bits = bits_of(x)
    rounded = shift_right(bits + 0x7FFF + (shift_right(bits, 16) & 1), 16)
    return uint16(rounded) if x == x else uint16(0x7FC0)


@inline
def _read(address: int, dtype: int, start: int, n: int, x: Floats) -> None:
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
def _write(address: int, dtype: int, start: int, n: int, x: Floats, factor: Any) -> None:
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
def _peak_key(x: Any) -> Any:
    """The float's bits with the sign moved last: as integers, keys sort by magnitude, and NaN comes on top."""
    return uint32(shift_left(bits_of(x), 1) | shift_right(bits_of(x), 31))


@inline
def _write_header(record: int, value: Any) -> Any:
    header, raw = _to_bf16(value), bytes_at(record)
    raw[0], raw[1] = uint8(header), uint8(header >> 8)
    return float_of(shift_left(header, 16))


@inline
def _pack_planes(q: Floats, bits: int, width: int, codes: Any) -> None:
    for j in range(width):
        byte = uint32(0)
        for plane in range(8 // bits):
            field = bits_of(q[plane * width + j]) & ((1 << bits) - 1)
            byte = uint32(byte | shift_left(field, plane * bits))
        codes[j] = uint8(byte)


@inline
def _pack(q: Floats, form: Form, record: int) -> None:
    """Pack `q`, which holds each code plus `ROUNDER`. A constant `bits` unrolls the planes."""
    bits, width, codes = form[0], form[1], bytes_at(record + HEADER_BYTES)
    if bits == 4:
        _pack_planes(q, 4, width, codes)
    elif bits == 8:
        _pack_planes(q, 8, width, codes)
    elif bits == 2:
        _pack_planes(q, 2, width, codes)
    else:
        _pack_planes(q, 1, width, codes)


@inline
def _compress(x: Floats, n: int, key: Any, form: Form, record: int, q: Floats) -> Any:
    """Write the record of `n` finite values, leave level plus `ROUNDER` in `q`, and return a level's worth."""
    bits, _, _, inverse, step = form
    half = float32(1 << (bits - 1))
    if inverse != 0:
        _write_header(record, ONE)
    else:
        if bits == 1:
            scale, share = ZERO, ONE / float32(n)
            for i in range(n):
                scale = add_unordered(scale, abs(x[i]) * share)
            scale = lesser(scale, float32(MAX_PEAK))
        else:
            magnitude = lesser(float_of(shift_right(key, 1)), float32(MAX_PEAK))
            scale = magnitude * (ONE / half if key & 1 else -ONE / half)
        step = _write_header(record, scale if abs(scale) >= float32(MIN_SCALE) else ZERO)
        inverse = ONE / step if step != 0 else ZERO
    if bits == 1:
        for i in range(n):
            q[i] = ROUNDER + ONE if x[i] < 0 else ROUNDER
    else:
        for i in range(n):
            q[i] = lesser(greater(x[i] * inverse, -half), half - ONE) + ROUNDER
    _pack(q, form, record)
    if bits == 1:
        for i in range(n):
            q[i] = ROUNDER - ONE if x[i] < 0 else ROUNDER + ONE
    return step


@inline
def _mark_overflow(x: Floats, n: int, form: Form, record: int, q: Floats) -> None:
    header = ZERO
    for i in range(n):
        q[i] = ROUNDER
        if not np.isfinite(x[i]):
            header += x[i]
            q[i] += ONE
    _write_header(record, header)
    _pack(q, form, record)


@inline
def _unpack_planes(codes: Any, bits: int, width: int, step: Any, x: Floats, add: bool) -> None:
    for plane in range(8 // bits):
        for j in range(width):
            level = shift_right_signed(shift_left(codes[j], 32 - (plane + 1) * bits), 32 - bits)
            value = float32(int32(level | 1) if bits == 1 else level) * step
            x[plane * width + j] = x[plane * width + j] + value if add else value


@inline
def _decompress(record: int, form: Form, x: Floats, add: bool) -> None:
    """Write or add the record's values to `x`."""
    bits, width, _, fixed, fixed_step = form
    if bits == 32:
        values = floats_at(record)
        for i in range(width // 4):
            x[i] = x[i] + values[i] if add else values[i]
        return
    raw, codes = bytes_at(record), bytes_at(record + HEADER_BYTES)
    header = float_of(shift_left(raw[0], 16) | shift_left(raw[1], 24))
    step = header if fixed == 0 else header * fixed_step
    if _peak_key(header) >= NOT_FINITE:
        for i in range(width * (8 // bits)):
            marked = (codes[i % width] >> (i // width * bits)) & ((1 << bits) - 1)
            x[i] = (x[i] if add else ZERO) + (header if marked else ZERO)
    elif bits == 4:
        _unpack_planes(codes, 4, width, step, x, add)
    elif bits == 8:
        _unpack_planes(codes, 8, width, step, x, add)
    elif bits == 2:
        _unpack_planes(codes, 2, width, step, x, add)
    else:
        _unpack_planes(codes, 1, width, step, x, add)


@inline
def _count_saturated(h: Floats, n: int, form: Form) -> int:
    half, count = float32(1 << (form[0] - 1)), 0
    for i in range(n):
        level = np.rint(h[i] * form[3])
        count += (level < -half) | (level > half - ONE)
    return count


@kernel
def encode(
    table: Any, first: int, last: int, size: int, scratch: int, stride: int, source: int, dtype: int,
    base: int, base_dtype: int, message: int, wire: Form, error: int, stored: Form,
    keep: Any, beta: Any, unscale: Any, clip: Any,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Encode blocks `first` to `last` and return their `Tally`. `scratch` is four zeroed rows of `stride` bytes."""
    g, e = floats_at(scratch), floats_at(scratch + stride)
    h, q = floats_at(scratch + 2 * stride), floats_at(scratch + 3 * stride)
    squared_error = squared_value = 0.0
    clipped = overflows = 0
    for span in range(len(table)):
        start, length, block, error_block = table[span, 0], table[span, 1], table[span, 2], table[span, 3]
        for index in range(max(0, first - block), min(-(-length // size), last - block)):
            offset, n = start + index * size, min(size, length - index * size)
            record = message + (block + index) * wire[2]
            error_record = error + (error_block + index) * stored[2]
            for i in range(n, size):
                q[i] = ROUNDER

            _read(source, dtype, offset, n, g)
            if base:
                _read(base, base_dtype, offset, n, h)
                for i in range(n):
                    g[i] -= h[i]
            if unscale != 1:
                for i in range(n):
                    g[i] *= unscale
            cut = 0
            if clip:
                for i in range(n):
                    over = (abs(g[i]) > clip) & (abs(g[i]) < float32(np.inf))
                    g[i] = np.copysign(clip, g[i]) if over else g[i]
                    cut += over
            if error:
                _decompress(error_record, stored, e, False)
            key = uint32(0)
            for i in range(n):
                value = g[i] + e[i]
                h[i] = value
                key = max(key, _peak_key(value))

            if key >= NOT_FINITE:
                overflows += 1
                _mark_overflow(h, n, wire, record, q)
                for i in range(stored[2] if error else 0):
                    bytes_at(error_record)[i] = 0
                continue
            step = _compress(h, n, key, wire, record, q)
            clipped += cut + (_count_saturated(h, n, wire) if wire[3] != 0 and wire[0] > 1 else 0)

            key, block_error, block_value = uint32(0), ZERO, ZERO
            for i in range(n):
                sent, given = (q[i] - ROUNDER) * step, g[i]
                block_error = add_unordered(block_error, (sent - given) * (sent - given))
                block_value = add_unordered(block_value, given * given)
                value = keep * e[i] + beta * (h[i] - sent)
                h[i] = value
                key = max(key, _peak_key(value))
            squared_error += block_error
            squared_value += block_value
            if error and stored[0] == 32:
                _write(error_record, FP32, 0, n, h, ONE)
            elif error:
                _compress(h, n, key, stored, error_record, q)
    return squared_error, squared_value, float(clipped), float(overflows)


@kernel
def decode(
    table: Any, first: int, last: int, size: int, scratch: int, stride: int, messages: int, senders: int,
    message_bytes: int, wire: Form, out: int, dtype: int, factor: Any, accumulate: bool,
) -> None:  # fmt: skip
    total, previous = floats_at(scratch), floats_at(scratch + stride)
    for span in range(len(table)):
        start, length, block = table[span, 0], table[span, 1], table[span, 2]
        for index in range(max(0, first - block), min(-(-length // size), last - block)):
            offset, n = start + index * size, min(size, length - index * size)
            record = messages + (block + index) * wire[2]
            _decompress(record, wire, total, False)
            for sender in range(1, senders):
                _decompress(record + sender * message_bytes, wire, total, True)
            if accumulate:
                _read(out, dtype, offset, n, previous)
                for i in range(n):
                    total[i] = total[i] * factor + previous[i]
            _write(out, dtype, offset, n, total, ONE if accumulate else factor)


@kernel
def fingerprint(address: int, count: int) -> int:
    words, total = halves_at(address), 0
    for i in range(count):
        mixed = uint32(words[i] + uint32(i * HASH_POSITION))
        for _ in range(2):
            mixed = uint32(mixed * HASH_MULTIPLIER)
            mixed = uint32(mixed ^ shift_right(mixed, 16))
        total += np.int64(mixed)
    return total
