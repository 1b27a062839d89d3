"""The fused GPU kernels. A program takes `ROWS` consecutive blocks of the message, from whichever segments.

Every offset comes from the int64 table of `Segments`, so tensors may hold more than 2**31 values.
"""

import triton
import triton.language as tl

from loco_hf.codec import format as wire_format
from loco_hf.codec.triton import records

HASH_POSITION = tl.constexpr(wire_format.HASH_POSITION)
HASH_MULTIPLIER = tl.constexpr(wire_format.HASH_MULTIPLIER)
TALLY_LENGTH = tl.constexpr(len(wire_format.Tally))

# These change from unit to unit, and must not cause a compilation each.
_COUNTS = ["segments", "first_stride", "blocks", "senders", "message_bytes"]


@triton.jit
def _locate(
    table: tl.tensor, segments: tl.tensor, first_stride: tl.tensor, block: tl.tensor
) -> "tuple[tl.tensor, tl.tensor]":
    """Find each block's row of the table by bisection, and its index in that segment."""
    segment = tl.zeros_like(block)
    stride = first_stride
    while stride > 0:
        probe = segment + stride
        inside = probe < segments
        segment = tl.where(inside & (tl.load(table + 4 * probe + 2, inside, 0) <= block), probe, segment)
        stride = stride // 2
    row = table + 4 * segment
    return row, block - tl.load(row + 2)


@triton.jit
def _tile(
    row: tl.tensor, index: tl.tensor, SIZE: tl.constexpr, WIDTH: tl.constexpr
) -> "tuple[tl.tensor, tl.tensor, tl.tensor]":
    """Return the offsets of the blocks' values, a mask of those that exist, and how many each block has."""
    lane = tl.arange(0, WIDTH)[None, :]
    count = tl.minimum(tl.load(row + 1) - index * SIZE, SIZE).to(tl.int32)
    return tl.load(row) + index * SIZE + lane, lane < count, count


@triton.jit(do_not_specialize=_COUNTS)
def encode(
    table: tl.tensor, segments: tl.tensor, first_stride: tl.tensor, blocks: tl.tensor,
    source: tl.tensor, base: tl.tensor, loss_scale: tl.tensor, clip: tl.tensor,
    message: tl.tensor, scale: tl.tensor, step: tl.tensor,
    error: tl.tensor, error_scale: tl.tensor, error_step: tl.tensor, keep: tl.tensor, beta: tl.tensor,
    tallies: tl.tensor,
    SIZE: tl.constexpr, WIDTH: tl.constexpr, ROWS: tl.constexpr,
    BITS: tl.constexpr, RECORD_BYTES: tl.constexpr, FIXED: tl.constexpr,
    ERROR_FRACTION: tl.constexpr, CAPPED: tl.constexpr,
    ERROR_BITS: tl.constexpr, ERROR_RECORD_BYTES: tl.constexpr, ERROR_FIXED: tl.constexpr,
) -> None:  # fmt: skip
    """Encode one tile of blocks, update their stored error, and write one row of `tallies`.

    `base`, `loss_scale`, `clip`, `error` and `tallies` may be None. The variables are named as in `reference.encode`.
    """
    program = tl.program_id(0).to(tl.int64)
    block = program * ROWS + tl.arange(0, ROWS)[:, None]
    live = block < blocks
    row, index = _locate(table, segments, first_stride, block)
    offsets, present, count = _tile(row, index, SIZE, WIDTH)

    g = records.read(source + offsets, present)
    if base is not None:
        g -= records.read(base + offsets, present)
    if loss_scale is not None:
        g *= records.inverse_of(tl.load(loss_scale).to(tl.float32))
    clipped = tl.zeros((ROWS, WIDTH), tl.float32)
    if clip is not None:
        over = (tl.abs(g) > clip) & records.is_finite(g)
        g = tl.where(over, tl.where(g < 0, -clip, clip), g)
        clipped += over.to(tl.float32)
    h = g
    if error is not None:
        stored = error + (tl.load(row + 3) + index) * ERROR_RECORD_BYTES
        e = records.load(stored, live, present, error_step, ERROR_BITS, SIZE, ERROR_FIXED)
        if not FIXED:
            e = records.limit_error(e, g, ERROR_FRACTION)
        h = g + e

    # This sum is 0 in a finite block, and else what an overflowed block has for a header.
    bad = ~records.is_finite(h)
    overflow = tl.sum(tl.where(bad, h, 0.0), axis=1, keep_dims=True)
    finite = records.is_finite(overflow)
    counted = present & finite
    g, h = tl.where(counted, g, 0.0), tl.where(counted, h, 0.0)

    x = h if FIXED else tl.where(g == 0, 0.0, h)
    header, levels, saturated = records.quantize(x, count, scale, BITS, FIXED)
    codes, d = records.codes_of(levels, BITS), levels * (step if FIXED else header)
    if BITS == 1 and not FIXED:
        has_zero = tl.max((present & (x == 0)).to(tl.int32), axis=1, keep_dims=True) > 0
        marked, side = records.one_sided(x)
        header, codes = tl.where(has_zero, marked, header), tl.where(has_zero, side.to(tl.int32), codes)
        d = tl.where(has_zero, tl.where(side, records.one_sided_value(marked), 0.0), d)
    codes = tl.where(finite, codes, bad.to(tl.int32))
    records.store(message + block * RECORD_BYTES, live, tl.where(finite, header, overflow), codes, BITS, SIZE)
    d = tl.where(counted, d, 0.0)

    if error is not None:
        e = tl.where(counted, keep * e + beta * (h - d), 0.0)
        if CAPPED:
            bound = records.mean_magnitude(g, count)
            e = tl.minimum(tl.maximum(e, -bound), bound)
        # Threads overwrite bytes of the error that other threads read.
        tl.debug_barrier()
        if ERROR_BITS == 32:
            tl.store(stored.to(tl.pointer_type(tl.float32)) + tl.arange(0, WIDTH)[None, :], e, present)
        else:
            error_header, error_levels, _ = records.quantize(e, count, error_scale, ERROR_BITS, ERROR_FIXED)
            error_codes = records.codes_of(error_levels, ERROR_BITS)
            records.store(stored, live, tl.where(finite, error_header, 0.0), error_codes, ERROR_BITS, SIZE)

    if tallies is not None:
        if FIXED:
            clipped += saturated.to(tl.float32)
        tally = tallies + program * TALLY_LENGTH
        tl.store(tally, tl.sum((d - g) * (d - g)))
        tl.store(tally + 1, tl.sum(g * g))
        tl.store(tally + 2, tl.sum(tl.where(counted, clipped, 0.0)))
        tl.store(tally + 3, tl.sum(tl.where(finite, 0.0, 1.0)))


@triton.jit(do_not_specialize=_COUNTS)
def decode(
    table: tl.tensor, segments: tl.tensor, first_stride: tl.tensor, blocks: tl.tensor,
    messages: tl.tensor, senders: tl.tensor, message_bytes: tl.tensor, step: tl.tensor,
    out: tl.tensor, factor: tl.tensor, loss_scale: tl.tensor,
    SIZE: tl.constexpr, WIDTH: tl.constexpr, ROWS: tl.constexpr,
    BITS: tl.constexpr, RECORD_BYTES: tl.constexpr, FIXED: tl.constexpr, ACCUMULATE: tl.constexpr,
) -> None:  # fmt: skip
    """Sum one tile of blocks over all senders' messages, and write it to `out`, times `factor`."""
    block = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    live = block < blocks
    row, index = _locate(table, segments, first_stride, block)
    offsets, present, _ = _tile(row, index, SIZE, WIDTH)

    record = messages + block * RECORD_BYTES
    total = records.load(record, live, present, step, BITS, SIZE, FIXED)
    for _sender in range(1, senders):
        record += message_bytes
        total += records.load(record, live, present, step, BITS, SIZE, FIXED)
    total *= factor if loss_scale is None else factor * tl.load(loss_scale).to(tl.float32)
    if ACCUMULATE:
        total += records.read(out + offsets, present)
    records.write(out + offsets, total, present)


@triton.jit(do_not_specialize=_COUNTS)
def squared_norm(
    table: tl.tensor, segments: tl.tensor, first_stride: tl.tensor, blocks: tl.tensor,
    stored: tl.tensor, step: tl.tensor, sums: tl.tensor,
    SIZE: tl.constexpr, WIDTH: tl.constexpr, ROWS: tl.constexpr,
    BITS: tl.constexpr, RECORD_BYTES: tl.constexpr, FIXED: tl.constexpr,
) -> None:  # fmt: skip
    """Write the sum of the squares of one tile of blocks to this program's place in `sums`."""
    program = tl.program_id(0).to(tl.int64)
    block = program * ROWS + tl.arange(0, ROWS)[:, None]
    row, index = _locate(table, segments, first_stride, block)
    _, present, _ = _tile(row, index, SIZE, WIDTH)
    x = records.load(stored + block * RECORD_BYTES, block < blocks, present, step, BITS, SIZE, FIXED)
    tl.store(sums + program, tl.sum(tl.where(present, x * x, 0.0)))


@triton.jit(do_not_specialize=_COUNTS)
def fingerprint(
    table: tl.tensor, segments: tl.tensor, first_stride: tl.tensor, sums: tl.tensor, SIZE: tl.constexpr
) -> None:
    """Add the hash of `SIZE` 16-bit words of one tensor to that tensor's place in `sums`.

    Here a row of the table is a tensor: its address, its count of words, its first program, and its place in `sums`.
    """
    row, index = _locate(table, segments, first_stride, tl.program_id(0).to(tl.int64))
    positions = index * SIZE + tl.arange(0, SIZE)
    present = positions < tl.load(row + 1)
    words = tl.load(tl.load(row).to(tl.pointer_type(tl.uint16)) + positions, present, 0)
    mixed = words.to(tl.uint32) + positions.to(tl.uint32) * HASH_POSITION
    for _ in tl.static_range(2):
        mixed *= HASH_MULTIPLIER
        mixed ^= mixed >> 16
    tl.atomic_add(sums + tl.load(row + 3), tl.sum(tl.where(present, mixed, 0).to(tl.int64)), sem="relaxed")
