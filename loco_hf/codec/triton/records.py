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
def read(pointers: tl.tensor, present: tl.tensor) -> tl.tensor:
    """Load fp32, bf16 or fp16 values as fp32, with zeros where they are not `present`."""
    if pointers.dtype.element_ty == tl.bfloat16:
        x = _from_bf16(tl.load(pointers.to(tl.pointer_type(tl.uint16)), present, 0))
    else:
        x = tl.load(pointers, present, 0.0).to(tl.float32)
    return x


@triton.jit
def write(pointers: tl.tensor, x: tl.tensor, present: tl.tensor) -> None:
    """Store fp32 values in the dtype of `pointers`, where they are `present`."""
    if pointers.dtype.element_ty == tl.bfloat16:
        tl.store(pointers.to(tl.pointer_type(tl.uint16)), _to_bf16(x).to(tl.uint16), present)
    else:
        tl.store(pointers, x.to(pointers.dtype.element_ty), present)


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
def limit_error(e: tl.tensor, g: tl.tensor, FRACTION: tl.constexpr) -> tl.tensor:
    """Clamp the error `e` to `FRACTION` of its row's peak in `g`, and drop entries above that peak."""
    peak = tl.minimum(_peak_key(g) >> 1, INFINITY_BITS).to(tl.float32, bitcast=True)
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
def _peak_scale(x: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    key = _peak_key(x)
    magnitude = tl.minimum((key >> 1).to(tl.float32, bitcast=True), MAX_PEAK) * (1.0 / (1 << (BITS - 1)))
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
        header = _peak_scale(x, BITS)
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
def codes_of(levels: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    """Turn levels into unsigned codes: two's complement, or at 1 bit the sign."""
    return (levels < 0).to(tl.int32) if BITS == 1 else levels.to(tl.int32) & ((1 << BITS) - 1)


@triton.jit
def store(
    records: tl.tensor, live: tl.tensor, header: tl.tensor, codes: tl.tensor, BITS: tl.constexpr, SIZE: tl.constexpr
) -> None:  # fmt: skip
    """Write records. The header goes byte by byte, since a record may start at an odd address."""
    bits = _to_bf16(header)
    tl.store(records, bits.to(tl.uint8), live)
    tl.store(records + 1, (bits >> 8).to(tl.uint8), live)

    rows: tl.constexpr = codes.shape[0]
    width: tl.constexpr = codes.shape[1]
    planes: tl.constexpr = 8 // BITS
    code_bytes: tl.constexpr = (SIZE * BITS + 7) // 8
    if code_bytes * planes == width:
        shifts = (tl.arange(0, planes) * BITS)[None, :, None]
        packed = tl.sum(tl.reshape(codes, (rows, planes, code_bytes)) << shifts, axis=1)
        tl.store(records + HEADER_BYTES + tl.arange(0, code_bytes)[None, :], packed.to(tl.uint8), live)
    else:
        # The planes do not start at powers of two, so they meet in memory, one after the other.
        lane = tl.arange(0, width)[None, :]
        targets = records + HEADER_BYTES + lane % code_bytes
        for plane in range(planes):
            inside = live & (lane // code_bytes == plane)
            lower = tl.load(targets, inside & (plane > 0), 0).to(tl.int32)
            tl.store(targets, (lower | (codes << (plane * BITS))).to(tl.uint8), inside)
            tl.debug_barrier()


@triton.jit
def load(
    records: tl.tensor, live: tl.tensor, present: tl.tensor, fixed_step: tl.tensor,
    BITS: tl.constexpr, SIZE: tl.constexpr, FIXED: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Read records as fp32 values."""
    lane = tl.arange(0, present.shape[1])[None, :]
    if BITS == 32:
        x = tl.load(records.to(tl.pointer_type(tl.float32)) + lane, present, 0.0)
    else:
        code_bytes: tl.constexpr = (SIZE * BITS + 7) // 8
        half: tl.constexpr = 1 << (BITS - 1)
        low, high = tl.load(records, live, 0).to(tl.uint32), tl.load(records + 1, live, 0).to(tl.uint32)
        header = _from_bf16(low | (high << 8))
        packed = tl.load(records + HEADER_BYTES + lane % code_bytes, present, 0).to(tl.int32)
        codes = (packed >> tl.minimum(lane // code_bytes * BITS, 8)) & ((1 << BITS) - 1)
        levels = 1 - 2 * codes if BITS == 1 else (codes ^ half) - half
        x = levels.to(tl.float32) * (header * fixed_step if FIXED else header)
        if BITS == 1:
            x = tl.where(header < 0, tl.where(codes != 0, one_sided_value(header), 0.0), x)
        x = tl.where(is_finite(header), x, tl.where(codes != 0, header, 0.0))
    return x
