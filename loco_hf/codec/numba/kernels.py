"""The fused CPU kernels. A block is read once, worked on in L1 cache and written once.

Dtypes and formats are run-time values, so each kernel has one signature. An address of 0 means no tensor.
"""

from typing import Any

import numpy as np
from numba import b1, f4, i8, types
from numpy import float32, uint32

from loco_hf.codec.format import HASH_MULTIPLIER, HASH_POSITION, HEADER_BYTES
from loco_hf.codec.numba import records, simd
from loco_hf.codec.numba.cache import kernel
from loco_hf.codec.numba.intrinsics import (
    add_unordered,
    bytes_at,
    floats_at,
    greater,
    halves_at,
    lesser,
    shift_right,
)
from loco_hf.codec.numba.records import FP32, NOT_FINITE, ONE, ROUNDER, ZERO, Floats, Form, inline
from loco_hf.codec.numba.simd import LANES

# Blocks that `_encode_batch` takes through each of its stages together.
BATCH = 8

Inputs = tuple[int, int, int, int, Any, Any]  # source, its dtype, base, its dtype, 1 / loss scale, clip or 0
Rule = tuple[Any, Any, Any, bool]  # 1 - beta, beta, and the wire's `error_fraction` and `caps_stored_error`

# The first arguments of a kernel: the segments' table, the thread's first and last block, the block size, the address
# of its scratch memory, and the bytes in a row of that.
_THREAD_ARGUMENTS = (i8[:, ::1], i8, i8, i8, i8, i8)
_FORM = types.NamedTuple((i8, i8, i8, f4, f4), Form)


def row_length(block_size: int) -> int:
    """Return the number of floats in a row of scratch memory.

    A row is made of whole cache lines, and has room for the padding codes that fill a block's last byte.
    """
    return (max(block_size, BATCH * LANES) + 23) // 16 * 16


@inline
def _read_gradient(inputs: Inputs, offset: int, n: int, g: Floats, spare: Floats) -> int:
    """Read `n` values into `g` as fp32, minus the base, unscaled and clipped. Return how many were clipped."""
    source, dtype, base, base_dtype, unscale, clip = inputs
    records.read(source, dtype, offset, n, g)
    if base:
        records.read(base, base_dtype, offset, n, spare)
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
def _limit_error(e: Floats, g: Floats, n: int, fraction: Any) -> None:
    """Clamp the error `e` to `fraction` of the peak of `g`, and drop entries above that peak."""
    key = uint32(0)
    for i in range(n):
        key = max(key, records.peak_key(g[i]))
    peak = records.peak_of(key)
    for i in range(n):
        e[i] = lesser(greater(e[i], -peak * fraction), peak * fraction) if abs(e[i]) <= peak else ZERO


@inline
def _encode_block(
    inputs: Inputs, offset: int, n: int, scratch: int, stride: int,
    record: int, wire: Form, error: int, stored: Form, rule: Rule,
) -> tuple[Any, Any, int, int]:  # fmt: skip
    """Encode one block of any format, and return its `Tally`."""
    keep, beta, fraction, capped = rule
    g, e = floats_at(scratch), floats_at(scratch + stride)
    h, q = floats_at(scratch + 2 * stride), floats_at(scratch + 3 * stride)
    clipped = _read_gradient(inputs, offset, n, g, h)
    if error:
        records.decompress(error, stored, e, False)
    if error and fraction:
        _limit_error(e, g, n, fraction)
    key = uint32(0)
    for i in range(n):
        value = ZERO if (fraction != 0) & (g[i] == 0) else g[i] + e[i]
        h[i] = value
        key = max(key, records.peak_key(value))

    if key >= NOT_FINITE:
        records.mark_overflow(h, n, wire, record, q)
        for i in range(stored.record_bytes if error else 0):
            bytes_at(error)[i] = 0
        return ZERO, ZERO, 0, 1
    if wire.bits == 1 and fraction and records.has_zero(h, n):
        step = records.compress_one_sided(h, n, key, wire, record, q)
    else:
        step = records.compress(h, n, key, wire, record, q)
    if wire.scale != 0 and wire.bits > 1:
        clipped += records.count_saturated(h, n, wire)

    bound = records.mean_magnitude(g, n, n) if capped else float32(np.inf)
    key, squared_error, squared_value = uint32(0), ZERO, ZERO
    for i in range(n):
        sent, given = (q[i] - ROUNDER) * step, g[i]
        squared_error = add_unordered(squared_error, (sent - given) * (sent - given))
        squared_value = add_unordered(squared_value, given * given)
        value = lesser(greater(keep * e[i] + beta * (given + e[i] - sent), -bound), bound)
        h[i] = value
        key = max(key, records.peak_key(value))
    if error and stored.bits == 32:
        records.write(error, FP32, 0, n, h, ONE)
    elif error:
        records.compress(h, n, key, stored, error, q)
    return squared_error, squared_value, clipped, 0


@inline
def _stored_error(record: int) -> Any:
    return simd.load_levels(record + HEADER_BYTES) * records.read_header(record)


@inline
def _encode_batch(
    inputs: Inputs, offset: int, blocks: int, scratch: int, stride: int,
    message: int, wire: Form, error: int, stored: Form, rule: Rule,
) -> tuple[Any, Any, int, int]:  # fmt: skip
    """Encode whole blocks of 64 values in 4 or 8 bits, with an 8-bit error or none, and return their `Tally`.

    This is the fast path. At an overflow it gives up, and the caller encodes the blocks one by one. Finding a block's
    scale is a long chain of dependent instructions. So each stage ends with one, which the CPU overlaps with the next
    block.
    """
    keep, beta, fraction, _ = rule
    added, updated, inverses = scratch + stride, scratch + 2 * stride, floats_at(scratch + 3 * stride)
    half, row = float32(1 << (wire.bits - 1)), 4 * LANES
    clipped = _read_gradient(inputs, offset, blocks * LANES, floats_at(scratch), floats_at(updated))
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


@kernel(
    *_THREAD_ARGUMENTS,
    types.Tuple((i8, i8, i8, i8, f4, f4)),
    i8,
    _FORM,
    i8,
    _FORM,
    types.Tuple((f4, f4, f4, b1)),
)
def encode(
    table: Any, first: int, last: int, size: int, scratch: int, stride: int,
    inputs: Inputs, message: int, wire: Form, error: int, stored: Form, rule: Rule,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Encode blocks `first` to `last` and return their `Tally`. `scratch` is four zeroed rows of `stride` bytes."""
    has_fast_path = (
        size == LANES
        and wire.bits >= 4
        and wire.scale == 0
        and (not error or (stored.bits == 8 and stored.scale == 0))
    )
    squared_error = squared_value = 0.0
    clipped = overflows = 0
    for segment in range(len(table)):
        start, length, block, error_block = (
            table[segment, 0],
            table[segment, 1],
            table[segment, 2],
            table[segment, 3],
        )
        index, stop = max(0, first - block), min(-(-length // size), last - block)
        whole = min(length // size, stop) if has_fast_path else 0
        slow_path_until = 0
        while index < stop:
            offset, record = start + index * size, message + (block + index) * wire.record_bytes
            error_record = error + (error_block + index) * stored.record_bytes if error else 0
            if slow_path_until <= index < whole:
                blocks = min(BATCH, whole - index)
                tally = _encode_batch(
                    inputs, offset, blocks, scratch, stride, record, wire, error_record, stored, rule
                )
                if tally[3]:
                    slow_path_until = index + blocks
                    continue
            else:
                blocks, n = 1, min(size, length - index * size)
                for i in range(n, size):
                    floats_at(scratch + 3 * stride)[i] = ROUNDER
                tally = _encode_block(
                    inputs, offset, n, scratch, stride, record, wire, error_record, stored, rule
                )
            squared_error += tally[0]
            squared_value += tally[1]
            clipped += tally[2]
            overflows += tally[3]
            index += blocks
    return squared_error, squared_value, float(clipped), float(overflows)


@kernel(*_THREAD_ARGUMENTS, i8, i8, i8, _FORM, i8, i8, f4, b1)
def decode(
    table: Any, first: int, last: int, size: int, scratch: int, stride: int, messages: int, senders: int,
    message_bytes: int, wire: Form, out: int, dtype: int, factor: Any, accumulate: bool,
) -> None:  # fmt: skip
    """Sum blocks `first` to `last` of all senders' messages, and write them to `out`, times `factor`."""
    total, previous = floats_at(scratch), floats_at(scratch + stride)
    for segment in range(len(table)):
        start, length, block = table[segment, 0], table[segment, 1], table[segment, 2]
        for index in range(max(0, first - block), min(-(-length // size), last - block)):
            offset, n = start + index * size, min(size, length - index * size)
            record = messages + (block + index) * wire.record_bytes
            records.decompress(record, wire, total, False)
            for sender in range(1, senders):
                records.decompress(record + sender * message_bytes, wire, total, True)
            if accumulate:
                records.read(out, dtype, offset, n, previous)
                for i in range(n):
                    total[i] = total[i] * factor + previous[i]
            records.write(out, dtype, offset, n, total, ONE if accumulate else factor)


@kernel(*_THREAD_ARGUMENTS, i8, _FORM)
def squared_norm(
    table: Any, first: int, last: int, size: int, scratch: int, stride: int, stored: int, form: Form
) -> float:  # fmt: skip
    """Return the sum of the squares of the values in blocks `first` to `last` of the `stored` records."""
    values, total = floats_at(scratch), 0.0
    for block in range(first, last):
        records.decompress(stored + block * form.record_bytes, form, values, False)
        squares = ZERO
        for i in range(size):
            squares = add_unordered(squares, values[i] * values[i])
        total += float(squares)
    return total


@kernel(i8, i8)
def fingerprint(address: int, count: int) -> Any:
    """Return the hash of `count` 16-bit words at `address`."""
    words, total = halves_at(address), np.int64(0)
    for i in range(count):
        mixed = uint32(words[i] + uint32(i * HASH_POSITION))
        for _ in range(2):
            mixed = uint32(mixed * HASH_MULTIPLIER)
            mixed = uint32(mixed ^ shift_right(mixed, 16))
        total += np.int64(mixed)
    return total
