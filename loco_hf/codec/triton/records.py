"""The building blocks of the GPU kernels, each of which reads or writes a tile of blocks.

A tile is `[rows, width]` with one block in each row, and `width` the block size rounded up to a power of two.
`records` is a column with a pointer to each row's record. `present` is false beyond a block's values, and `live`
is false on rows beyond the last block.
"""

import triton
import triton.language as tl

from loco_hf.codec import format as wire_format

HEADER_BYTES = tl.constexpr(wire_format.HEADER_BYTES)
LAST_HEADER_BIT = tl.constexpr(wire_format.LAST_HEADER_BIT)
INFINITY_BITS = tl.constexpr(0x7F800000)
MIN_SCALE, MAX_PEAK = tl.constexpr(wire_format.MIN_SCALE), tl.constexpr(wire_format.MAX_PEAK)
MAX_SCALED_PEAK, MAX_MISFIT = tl.constexpr(wire_format.MAX_SCALED_PEAK), tl.constexpr(wire_format.MAX_MISFIT)
USES_COLUMNS = tl.constexpr(wire_format.USES_COLUMNS)
# The 16-bit values in the widest load that a thread can make.
VECTOR = tl.constexpr(8)
# Adding and subtracting this rounds a small float to the nearest even integer.
ROUNDER = tl.constexpr(1.5 * 2**23)


@triton.jit
def is_finite(x: tl.tensor) -> tl.tensor:
    """Return where `x` is neither inf nor NaN, from its exponent bits."""
    return (x.to(tl.uint32, bitcast=True) & INFINITY_BITS) != INFINITY_BITS


@triton.jit
def _to_bf16(x: tl.tensor) -> tl.tensor:
    """Return the bits of `x` in bf16. Integer arithmetic rounds alike on every GPU and in Triton's interpreter."""
    bits = x.to(tl.uint32, bitcast=True)
    return tl.where(x == x, (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16, 0x7FC0)


@triton.jit
def _from_bf16(bits: tl.tensor) -> tl.tensor:
    return (bits.to(tl.uint32) << 16).to(tl.float32, bitcast=True)


@triton.jit
def _is_aligned(first: tl.tensor, count: tl.tensor) -> tl.tensor:
    """Return whether every row that has values begins and ends at a whole vector."""
    return tl.max(tl.where(count > 0, (first.to(tl.int32) | count) & (VECTOR - 1), 0)) == 0


@triton.jit
def _read(tensor: tl.tensor, first: tl.tensor, count: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    lane = tl.arange(0, WIDTH)[None, :]
    if tensor.dtype.element_ty == tl.bfloat16:
        x = _from_bf16(tl.load(tensor.to(tl.pointer_type(tl.uint16)) + first + lane, lane < count, 0))
    else:
        x = tl.load(tensor + first + lane, lane < count, 0.0).to(tl.float32)
    return x


@triton.jit
def read(tensor: tl.tensor, first: tl.tensor, count: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """Load a tile of fp32, bf16 or fp16 values as fp32. A row has `count` values from index `first`, and then zeros."""
    if _is_aligned(first, count):
        # This changes no number. It shows the compiler that it may load 16 bytes at a time.
        x = _read(tensor, first // VECTOR * VECTOR, count // VECTOR * VECTOR, WIDTH)
    else:
        x = _read(tensor, first, count, WIDTH)
    return x


@triton.jit
def _write(tensor: tl.tensor, first: tl.tensor, count: tl.tensor, x: tl.tensor) -> None:
    lane = tl.arange(0, x.shape[1])[None, :]
    if tensor.dtype.element_ty == tl.bfloat16:
        tl.store(
            tensor.to(tl.pointer_type(tl.uint16)) + first + lane, _to_bf16(x).to(tl.uint16), lane < count
        )
    else:
        tl.store(tensor + first + lane, x.to(tensor.dtype.element_ty), lane < count)


@triton.jit
def write(tensor: tl.tensor, first: tl.tensor, count: tl.tensor, x: tl.tensor) -> None:
    """Store a tile of fp32 values in the dtype of `tensor`, in the places that `read` would load."""
    if _is_aligned(first, count):
        _write(tensor, first // VECTOR * VECTOR, count // VECTOR * VECTOR, x)
    else:
        _write(tensor, first, count, x)


@triton.jit
def read_gradient(
    source: tl.tensor, base: tl.tensor, loss_scale: tl.tensor, clip: tl.tensor,
    first: tl.tensor, count: tl.tensor, WIDTH: tl.constexpr,
) -> "tuple[tl.tensor, tl.tensor]":  # fmt: skip
    """Read a tile of `source`, minus the base, unscaled and clipped. Also return 1 where it was clipped."""
    g = read(source, first, count, WIDTH)
    if base is not None:
        g -= read(base, first, count, WIDTH)
    if loss_scale is not None:
        g *= inverse_of(tl.load(loss_scale).to(tl.float32))
    clipped = tl.zeros_like(g)
    if clip is not None:
        over = (tl.abs(g) > clip) & is_finite(g)
        g, clipped = tl.where(over, tl.where(g < 0, -clip, clip), g), over.to(tl.float32)
    return g, clipped


@triton.jit
def _as_header(scale: tl.tensor) -> tl.tensor:
    return tl.where(tl.abs(scale) >= MIN_SCALE, _from_bf16(_to_bf16(scale)), 0.0)


@triton.jit
def inverse_of(x: tl.tensor) -> tl.tensor:
    """Return `1 / x`, correctly rounded, which the `/` operator is not on a GPU."""
    return tl.math.div_rn(tl.full(x.shape, 1.0, tl.float32), x)


@triton.jit
def mean_magnitude(x: tl.tensor, count: tl.tensor) -> tl.tensor:
    """Return each row's sum of magnitudes divided by `count`, rounded to a bf16 header."""
    fraction = inverse_of(tl.maximum(count, 1).to(tl.float32))
    return _as_header(tl.minimum(tl.sum(tl.abs(x) * fraction, axis=1, keep_dims=True), MAX_PEAK))


@triton.jit
def _peak_key(x: tl.tensor) -> tl.tensor:
    """Return each row's largest float bits with the sign moved last, which gives both its peak and that sign."""
    bits = x.to(tl.uint32, bitcast=True)
    return tl.max((bits << 1) | (bits >> 31), axis=1, keep_dims=True)


@triton.jit
def magnitude_of(x: tl.tensor) -> tl.tensor:
    """Return each row's largest magnitude, which is inf if it has a NaN."""
    return tl.minimum(_peak_key(x) >> 1, INFINITY_BITS).to(tl.float32, bitcast=True)


@triton.jit
def limit_error(e: tl.tensor, peak: tl.tensor, FRACTION: tl.constexpr) -> tl.tensor:
    """Clamp the error `e` to `FRACTION` of the gradient's `peak`, and drop entries above that peak."""
    return tl.where(tl.abs(e) <= peak, tl.minimum(tl.maximum(e, -peak * FRACTION), peak * FRACTION), 0.0)


@triton.jit
def one_sided(x: tl.tensor) -> "tuple[tl.tensor, tl.tensor]":
    """Encode 1-bit blocks that hold zeros, and return their headers and which values have the peak's sign."""
    negative = (_peak_key(x) & 1) == 1
    side = tl.where(negative, -x, x) > 0
    magnitude = mean_magnitude(tl.where(side, x, 0.0), tl.sum(side.to(tl.int32), axis=1, keep_dims=True))
    bits = magnitude.to(tl.int32, bitcast=True) | LAST_HEADER_BIT
    marked = tl.where(negative, bits, bits ^ LAST_HEADER_BIT).to(tl.float32, bitcast=True)
    return tl.where(magnitude != 0, -marked, 0.0), side


@triton.jit
def one_sided_value(header: tl.tensor) -> tl.tensor:
    """Return the value that code 1 stands for in a block with a `one_sided` header."""
    return tl.where((header.to(tl.int32, bitcast=True) & LAST_HEADER_BIT) != 0, header, -header)


@triton.jit
def _peak_scale(x: tl.tensor, LEVEL: tl.constexpr) -> tl.tensor:
    key = _peak_key(x)
    magnitude = tl.minimum((key >> 1).to(tl.float32, bitcast=True), MAX_PEAK) * (1.0 / LEVEL)
    return _as_header(tl.where((key & 1) == 1, magnitude, -magnitude))


@triton.jit
def quantize(
    x: tl.tensor, count: tl.tensor, scale: tl.tensor, BITS: tl.constexpr, FIXED: tl.constexpr
) -> "tuple[tl.tensor, tl.tensor, tl.tensor]":
    """Return the headers, the levels, and where the levels were cut off. `x` is finite, and 0 on the padding."""
    if FIXED:
        header = tl.full(count.shape, 1.0, tl.float32)
    elif BITS == 1:
        header = mean_magnitude(x, count)
    else:
        header = _peak_scale(x, 1 << (BITS - 1))
    if BITS == 1:
        levels = tl.where(x < 0, -1.0, 1.0)
        saturated = tl.full(x.shape, 0, tl.int1)
    else:
        half: tl.constexpr = 1 << (BITS - 1)
        scaled = x * (scale if FIXED else tl.where(header != 0, inverse_of(header), 0.0))
        levels = (tl.minimum(tl.maximum(scaled, -1.0 * half), half - 1.0) + ROUNDER) - ROUNDER
        # Ties round to the even level, and `half` is even.
        saturated = (scaled < -half - 0.5) | (scaled >= half - 0.5)
    return header, levels, saturated


@triton.jit
def quantize_scaled(
    x: tl.tensor, count: tl.tensor, scales: tl.tensor, inverses: tl.tensor, peak: tl.tensor,
    BITS: tl.constexpr, PEAK_LEVEL: tl.constexpr,
) -> "tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]":  # fmt: skip
    """Quantize with column scales. Return the headers, the signed codes, their values, and which blocks they fit."""
    half: tl.constexpr = 1 << (BITS - 1)
    scaled = x * inverses
    in_range = magnitude_of(scaled) < MAX_SCALED_PEAK
    scaled = tl.where(in_range, scaled, 0.0)
    header = _peak_scale(scaled, PEAK_LEVEL)
    levels = scaled * tl.where(header != 0, inverse_of(header), 0.0)
    roots = (tl.sqrt_rn(tl.abs(levels) + 0.75) + ROUNDER) - (ROUNDER + 1.0)
    codes = tl.minimum(tl.where(levels < 0, -roots, roots), half - 1.0)
    d = codes * (tl.abs(codes) + 2.0) * header * scales
    plain_level = peak * (1.0 / half)
    misfit = (d - x) * tl.where(plain_level >= MIN_SCALE, inverse_of(plain_level), 0.0)
    fits = in_range & (tl.sum(misfit * misfit, axis=1, keep_dims=True) <= MAX_MISFIT * count)
    return header, codes, d, fits


@triton.jit
def codes_of(levels: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    """Turn levels into unsigned codes: two's complement, or at 1 bit the sign."""
    return (levels < 0).to(tl.int32) if BITS == 1 else levels.to(tl.int32) & ((1 << BITS) - 1)


@triton.jit
def _pack(
    targets: tl.tensor, live: tl.tensor, fields: tl.tensor, BITS: tl.constexpr, SIZE: tl.constexpr
) -> None:
    rows: tl.constexpr = fields.shape[0]
    width: tl.constexpr = fields.shape[1]
    planes: tl.constexpr = 8 // BITS
    code_bytes: tl.constexpr = (SIZE * BITS + 7) // 8
    if code_bytes * planes == width:
        shifts = (tl.arange(0, planes) * BITS)[None, :, None]
        packed = tl.sum(tl.reshape(fields, (rows, planes, code_bytes)) << shifts, axis=1)
        tl.store(targets + tl.arange(0, code_bytes)[None, :], packed.to(tl.uint8), live)
    else:
        # The planes do not start at powers of two, so they meet in memory, one after the other.
        lane = tl.arange(0, width)[None, :]
        for plane in range(planes):
            inside = live & (lane // code_bytes == plane)
            lower = tl.load(targets + lane % code_bytes, inside & (plane > 0), 0).to(tl.int32)
            tl.store(targets + lane % code_bytes, (lower | (fields << (plane * BITS))).to(tl.uint8), inside)
            tl.debug_barrier()


@triton.jit
def store(
    records: tl.tensor, live: tl.tensor, header: tl.tensor, codes: tl.tensor, BITS: tl.constexpr, SIZE: tl.constexpr
) -> None:  # fmt: skip
    """Write the headers and codes of records. They go byte by byte, since a record may start at any address."""
    bits = _to_bf16(header)
    tl.store(records, bits.to(tl.uint8), live)
    tl.store(records + 1, (bits >> 8).to(tl.uint8), live)
    if BITS == 3:
        _pack(records + HEADER_BYTES, live, codes & 3, 2, SIZE)
        _pack(records + HEADER_BYTES + (SIZE + 3) // 4, live, codes >> 2, 1, SIZE)
    else:
        _pack(records + HEADER_BYTES, live, codes, BITS, SIZE)


@triton.jit
def _unpack(sources: tl.tensor, present: tl.tensor, BITS: tl.constexpr, SIZE: tl.constexpr) -> tl.tensor:
    lane = tl.arange(0, present.shape[1])[None, :]
    code_bytes: tl.constexpr = (SIZE * BITS + 7) // 8
    packed = tl.load(sources + lane % code_bytes, present, 0).to(tl.int32)
    return (packed >> tl.minimum(lane // code_bytes * BITS, 8)) & ((1 << BITS) - 1)


@triton.jit
def load(
    records: tl.tensor, live: tl.tensor, present: tl.tensor, fixed_step: tl.tensor, scales: tl.tensor,
    BITS: tl.constexpr, SIZE: tl.constexpr, RECORD_BYTES: tl.constexpr, FIXED: tl.constexpr, QUADRATIC: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Read records as fp32 values. `scales` is the tile of their column scales, or None if the format has none."""
    if BITS == 32:
        x = tl.load(
            records.to(tl.pointer_type(tl.float32)) + tl.arange(0, present.shape[1])[None, :], present, 0.0
        )
    else:
        half: tl.constexpr = 1 << (BITS - 1)
        low, high = tl.load(records, live, 0).to(tl.uint32), tl.load(records + 1, live, 0).to(tl.uint32)
        header = _from_bf16(low | (high << 8))
        if BITS == 3:
            codes = _unpack(records + HEADER_BYTES, present, 2, SIZE)
            codes |= _unpack(records + HEADER_BYTES + (SIZE + 3) // 4, present, 1, SIZE) << 2
        else:
            codes = _unpack(records + HEADER_BYTES, present, BITS, SIZE)
        levels = (1 - 2 * codes if BITS == 1 else (codes ^ half) - half).to(tl.float32)
        x = levels * (header * fixed_step if FIXED else header)
        if scales is not None:
            scaled = (levels * (tl.abs(levels) + 2.0) if QUADRATIC else levels) * header * scales
            x = tl.where(tl.load(records + RECORD_BYTES - 1, live, 0) >= USES_COLUMNS, scaled, x)
        if BITS == 1:
            x = tl.where(header < 0, tl.where(codes != 0, one_sided_value(header), 0.0), x)
        x = tl.where(is_finite(header), x, tl.where(codes != 0, header, 0.0))
    return x
