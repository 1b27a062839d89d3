"""The fused GPU kernels. A program takes `ROWS` consecutive blocks of the message, from whichever segments."""

import triton
import triton.language as tl

from loco_hf.codec import format as wire_format
from loco_hf.codec.triton import bands, records
from loco_hf.codec.triton import table as fields

HASH_POSITION = tl.constexpr(wire_format.HASH_POSITION)
HASH_MULTIPLIER = tl.constexpr(wire_format.HASH_MULTIPLIER)
TALLY_LENGTH = tl.constexpr(len(wire_format.Tally))

# These change from unit to unit, and must not cause a compilation each.
_COUNTS = ["segments", "first_stride", "blocks", "senders", "message_bytes"]


@triton.jit(do_not_specialize=_COUNTS)
def encode(
    table: tl.tensor, segments: tl.tensor, first_stride: tl.tensor, blocks: tl.tensor,
    source: tl.tensor, base: tl.tensor, loss_scale: tl.tensor, clip: tl.tensor,
    message: tl.tensor, scale: tl.tensor, step: tl.tensor,
    error: tl.tensor, error_scale: tl.tensor, error_step: tl.tensor, keep: tl.tensor, beta: tl.tensor,
    tallies: tl.tensor, column_codes: tl.tensor, error_column_codes: tl.tensor,
    SIZE: tl.constexpr, WIDTH: tl.constexpr, ROWS: tl.constexpr,
    BITS: tl.constexpr, RECORD_BYTES: tl.constexpr, FIXED: tl.constexpr,
    ERROR_FRACTION: tl.constexpr, CAPPED: tl.constexpr, PEAK_LEVEL: tl.constexpr,
    ERROR_BITS: tl.constexpr, ERROR_RECORD_BYTES: tl.constexpr, ERROR_FIXED: tl.constexpr,
) -> None:  # fmt: skip
    """Encode one tile of blocks, update their stored error, and write one row of `tallies`.

    `base`, `loss_scale`, `clip`, `error`, `tallies` and the codes from `bands.measure` may be None. The
    variables are named as in `reference.encode`.
    """
    program = tl.program_id(0).to(tl.int64)
    block = program * ROWS + tl.arange(0, ROWS)[:, None]
    live = block < blocks
    row, index = fields.locate(table, segments, first_stride, block, fields.BLOCK)
    first, count, present = fields.tile(row, index, SIZE, WIDTH)

    g, clipped = records.read_gradient(source, base, loss_scale, clip, first, count, WIDTH)
    peak = records.magnitude_of(g)
    if column_codes is not None:
        carriers = bands.carriers(row, index, SIZE, WIDTH)
        scales = bands.scales(column_codes + carriers, present)
        inverses = records.inverse_of(scales)
    h = g
    if error is not None:
        stored = error + (tl.load(row + fields.ERROR_BLOCK) + index) * ERROR_RECORD_BYTES
        e = records.load(
            stored, live, present, error_step,
            None if error_column_codes is None else bands.scales(error_column_codes + carriers, present),
            ERROR_BITS, SIZE, ERROR_RECORD_BYTES, ERROR_FIXED, False,
        )  # fmt: skip
        if column_codes is not None:
            e = records.limit_error(
                e, tl.minimum(peak, records.magnitude_of(g * inverses) * scales), ERROR_FRACTION
            )
        elif not FIXED:
            e = records.limit_error(e, peak, ERROR_FRACTION)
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
    if column_codes is not None:
        scaled_header, signed, scaled, fits = records.quantize_scaled(
            x, count, scales, inverses, peak, BITS, PEAK_LEVEL
        )
        fits = fits & finite
        header, d = tl.where(fits, scaled_header, header), tl.where(fits, scaled, d)
        codes = tl.where(fits, records.codes_of(signed, BITS), codes)
        column_byte = (tl.load(column_codes + block, live, 0) + tl.where(fits, records.USES_COLUMNS, 0)).to(
            tl.uint8
        )
        tl.store(message + (block + 1) * RECORD_BYTES - 1, column_byte, live)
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
        if error_column_codes is not None:
            e = tl.where(fits, e * inverses, e)
            tl.store(stored + ERROR_RECORD_BYTES - 1, column_byte, live)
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
    out: tl.tensor, factor: tl.tensor, loss_scale: tl.tensor, column_codes: tl.tensor, QUADRATIC: tl.constexpr,
    SIZE: tl.constexpr, WIDTH: tl.constexpr, ROWS: tl.constexpr,
    BITS: tl.constexpr, RECORD_BYTES: tl.constexpr, FIXED: tl.constexpr, ACCUMULATE: tl.constexpr,
) -> None:  # fmt: skip
    """Sum one tile of blocks over all senders' messages, and write it to `out`, times `factor`."""
    block = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    live = block < blocks
    row, index = fields.locate(table, segments, first_stride, block, fields.BLOCK)
    first, count, present = fields.tile(row, index, SIZE, WIDTH)

    record = messages + block * RECORD_BYTES
    # Negative zero is the one float whose addition changes no bit.
    total = (tl.full((ROWS, WIDTH), 1, tl.int32) << 31).to(tl.float32, bitcast=True)
    if column_codes is not None:
        codes = column_codes + bands.carriers(row, index, SIZE, WIDTH)
    for _sender in range(senders):
        total += records.load(
            record, live, present, step, None if column_codes is None else bands.scales(codes, present),
            BITS, SIZE, RECORD_BYTES, FIXED, QUADRATIC,
        )  # fmt: skip
        record += message_bytes
        if column_codes is not None:
            codes += blocks
    total *= factor if loss_scale is None else factor * tl.load(loss_scale).to(tl.float32)
    if ACCUMULATE:
        total += records.read(out, first, count, WIDTH)
    records.write(out, first, count, total)


@triton.jit(do_not_specialize=_COUNTS)
def squared_norm(
    table: tl.tensor, segments: tl.tensor, first_stride: tl.tensor, blocks: tl.tensor,
    stored: tl.tensor, step: tl.tensor, sums: tl.tensor, column_codes: tl.tensor, QUADRATIC: tl.constexpr,
    SIZE: tl.constexpr, WIDTH: tl.constexpr, ROWS: tl.constexpr,
    BITS: tl.constexpr, RECORD_BYTES: tl.constexpr, FIXED: tl.constexpr,
) -> None:  # fmt: skip
    """Write the sum of the squares of one tile of blocks to this program's place in `sums`."""
    program = tl.program_id(0).to(tl.int64)
    block = program * ROWS + tl.arange(0, ROWS)[:, None]
    row, index = fields.locate(table, segments, first_stride, block, fields.BLOCK)
    _, _, present = fields.tile(row, index, SIZE, WIDTH)
    x = records.load(
        stored + block * RECORD_BYTES, block < blocks, present, step,
        None if column_codes is None else bands.scales(column_codes + bands.carriers(row, index, SIZE, WIDTH), present),
        BITS, SIZE, RECORD_BYTES, FIXED, QUADRATIC,
    )  # fmt: skip
    tl.store(sums + program, tl.sum(tl.where(present, x * x, 0.0)))


@triton.jit(do_not_specialize=_COUNTS)
def fingerprint(
    table: tl.tensor, segments: tl.tensor, first_stride: tl.tensor, sums: tl.tensor, SIZE: tl.constexpr
) -> None:
    """Add the hash of `SIZE` 16-bit words of one tensor to that tensor's place in `sums`.

    Here a row of the table is a tensor: its address, its count of words, its first program, and its place in `sums`.
    """
    row, index = fields.locate(table, segments, first_stride, tl.program_id(0).to(tl.int64), fields.BLOCK)
    positions, address, count = index * SIZE + tl.arange(0, SIZE), tl.load(row), tl.load(row + fields.SIZE)
    present = positions < count
    if (address % 16 == 0) & ((index + 1) * SIZE <= count):
        words = tl.load(tl.multiple_of(address.to(tl.pointer_type(tl.uint16)), 16) + positions)
    else:
        words = tl.load(address.to(tl.pointer_type(tl.uint16)) + positions, present, 0)
    mixed = words.to(tl.uint32) + positions.to(tl.uint32) * HASH_POSITION
    for _ in tl.static_range(2):
        mixed *= HASH_MULTIPLIER
        mixed ^= mixed >> 16
    tl.atomic_add(
        sums + tl.load(row + fields.ERROR_BLOCK),
        tl.sum(tl.where(present, mixed, 0).to(tl.int64)),
        sem="relaxed",
    )
