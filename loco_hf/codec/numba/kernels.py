"""The fused CPU kernels, which walk the segments, and work on each block while it is in the cache.

Dtypes and formats are run-time values, so each kernel has one signature. An address of 0 means no tensor.
"""

from typing import Any

import numpy as np
from numba import b1, f4, i8, types
from numpy import uint32

from loco_hf.codec.format import HASH_MULTIPLIER, HASH_POSITION, HEADER_BYTES
from loco_hf.codec.numba import bands, batches, blocks, records, simd
from loco_hf.codec.numba.batches import BATCH
from loco_hf.codec.numba.cache import kernel
from loco_hf.codec.numba.intrinsics import add_unordered, floats_at, halves_at, shift_right
from loco_hf.codec.numba.records import NOT_FINITE, ONE, ROUNDER, TWO, ZERO, Form, Inputs, Rule, inline
from loco_hf.codec.numba.simd import LANES

SCRATCH_ROWS = 5

# The first arguments of a kernel: the segments' table, the thread's first and last block, and the block size. Then the
# address of its scratch memory and the bytes in a row of that, and the same for its tables of column scales.
_THREAD_ARGUMENTS = (i8[:, ::1], i8, i8, i8, i8, i8, i8, i8)
_FORM = types.NamedTuple((i8, i8, i8, f4, f4, b1, b1, f4), Form)


def scratch_length(values: int) -> int:
    """Return the number of floats in a row of scratch memory that holds `values`.

    A row is made of whole cache lines, and has room for a batch, and for the padding that fills a block's last byte.
    """
    return (max(values, BATCH * LANES) + 23) // 16 * 16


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
    table: Any, first: int, last: int, size: int, scratch: int, stride: int, scales: int, pitch: int,
    inputs: Inputs, message: int, wire: Form, error: int, stored: Form, rule: Rule,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Encode blocks `first` to `last` and return their `Tally`. It takes three tables of column scales."""
    has_fast_path = (
        size == LANES
        and (wire.bits >= 4 or wire.columns)
        and wire.scale == 0
        and (not error or (stored.bits == 8 and stored.scale == 0 and stored.columns == wire.columns))
    )
    tables = scales, scales + pitch, scales + 2 * pitch
    squared_error = squared_value = 0.0
    clipped = overflows = 0
    for segment in table:
        start, length, block, error_block, row_length = (
            segment[0],
            segment[1],
            segment[2],
            segment[3],
            segment[4],
        )
        index, stop = bands.own_blocks(segment, first, last, size, wire)
        whole = min(length // size, stop) if has_fast_path else 0
        band_end, slow_path_until = index if wire.columns else stop, 0
        while index < stop:
            offset, record = start + index * size, message + (block + index) * wire.record_bytes
            error_record = error + (error_block + index) * stored.record_bytes if error else 0
            if index == band_end:
                band = bands.band_at(segment, index, size)
                bands.prepare(inputs, offset, band, record, wire, error_record, stored, tables)
                band_end += row_length
            column = index * size % row_length if wire.columns else 0
            if slow_path_until <= index < whole:
                count = min(BATCH, whole - index, band_end - index)
                if wire.columns:
                    tally = batches.encode_scaled(
                        inputs, offset, count, scratch, stride, record, wire,
                        error_record, stored, rule, tables, column, row_length,
                    )  # fmt: skip
                else:
                    tally = batches.encode_plain(
                        inputs, offset, count, scratch, stride, record, wire, error_record, stored, rule
                    )
                if tally[3]:
                    slow_path_until = index + count
                    continue
            else:
                count, n = 1, min(size, length - index * size)
                for i in range(n, size):
                    floats_at(scratch + 3 * stride)[i] = ROUNDER
                own = tables[0] + 4 * column, tables[1] + 4 * column, tables[2] + 4 * column
                tally = blocks.encode(
                    inputs, offset, n, scratch, stride, record, wire, error_record, stored, rule, own
                )
            squared_error += tally[0]
            squared_value += tally[1]
            clipped += tally[2]
            overflows += tally[3]
            index += count
    return squared_error, squared_value, float(clipped), float(overflows)


@inline
def _sum_4_bit_records(
    record: int, senders: int, message_bytes: int, wire: Form, scales: int, pitch: int, total: int
) -> bool:
    """Write the sum of the senders' records of 64 values to `total`, and return True. At an overflow, give up."""
    values = simd.load_floats(total)
    for sender in range(senders):
        own = record + sender * message_bytes
        header, levels = records.read_header(own), simd.load_4_bits(own + HEADER_BYTES)
        if records.peak_key(header) >= NOT_FINITE:
            return False
        if records.uses_columns(own, wire):
            levels = (
                levels * (simd.magnitude(levels) + TWO) * header * simd.load_floats(scales + sender * pitch)
            )
        else:
            levels = levels * header
        values = values + levels if sender else levels
    simd.store_floats(total, values)
    return True


@kernel(*_THREAD_ARGUMENTS, i8, i8, i8, _FORM, i8, i8, f4, b1)
def decode(
    table: Any, first: int, last: int, size: int, scratch: int, stride: int, scales: int, pitch: int, messages: int,
    senders: int, message_bytes: int, wire: Form, out: int, dtype: int, factor: Any, accumulate: bool,
) -> None:  # fmt: skip
    """Sum blocks `first` to `last` of all senders' messages, and write them to `out`, times `factor`.

    It takes a table of column scales for each sender.
    """
    total, other = floats_at(scratch), floats_at(scratch + stride)
    has_fast_path = size == LANES and wire.bits == 4 and wire.scale == 0 and wire.columns == wire.quadratic
    for segment in table:
        start, length, block, row_length = segment[0], segment[1], segment[2], segment[4]
        begin, stop = bands.own_blocks(segment, first, last, size, wire)
        band_end, column = begin if wire.columns else stop, 0
        for index in range(begin, stop):
            offset, n = start + index * size, min(size, length - index * size)
            record = messages + (block + index) * wire.record_bytes
            if index == band_end:
                band, band_end = bands.band_at(segment, index, size), band_end + row_length
                for sender in range(senders):
                    bands.read_scales(
                        record + sender * message_bytes, wire, band, floats_at(scales + sender * pitch)
                    )
            own = scales + 4 * column
            if not (
                has_fast_path
                and _sum_4_bit_records(record, senders, message_bytes, wire, own, pitch, scratch)
            ):
                for sender in range(senders):
                    into = other if sender else total
                    records.decompress(
                        record + sender * message_bytes, wire, n, floats_at(own + sender * pitch), into
                    )
                    for i in range(n if sender else 0):
                        total[i] += other[i]
            if accumulate:
                records.read(out, dtype, offset, n, other)
                for i in range(n):
                    total[i] = total[i] * factor + other[i]
            records.write(out, dtype, offset, n, total, ONE if accumulate else factor)
            if wire.columns:
                column = bands.next_column(column, size, row_length)


@kernel(*_THREAD_ARGUMENTS, i8, _FORM)
def squared_norm(
    table: Any, first: int, last: int, size: int, scratch: int, stride: int, scales: int, pitch: int,
    stored: int, form: Form,
) -> float:  # fmt: skip
    """Return the sum of the squares of the values in blocks `first` to `last` of the `stored` records."""
    values, total = floats_at(scratch), 0.0
    for segment in table:
        begin, stop = bands.own_blocks(segment, first, last, size, form)
        for index in range(begin, stop):
            record, n = (
                stored + (segment[2] + index) * form.record_bytes,
                min(size, segment[1] - index * size),
            )
            if form.columns and index % segment[4] == 0:
                bands.read_scales(record, form, bands.band_at(segment, index, size), floats_at(scales))
            column = index * size % segment[4] if form.columns else 0
            records.decompress(record, form, n, floats_at(scales + 4 * column), values)
            squares = ZERO
            for i in range(n):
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
