"""The codec in plain torch. It defines the result that the fused kernels must give."""

from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from loco_hf.codec.bands import Bands
from loco_hf.codec.format import (
    HASH_MULTIPLIER,
    HASH_POSITION,
    HEADER_BYTES,
    LAST_HEADER_BIT,
    MAX_COLUMN_CODE,
    MAX_MISFIT,
    MAX_PEAK,
    MAX_SCALED_PEAK,
    MIN_SCALE,
    USES_COLUMNS,
    Feedback,
    Format,
    Segments,
    check_buffers,
    words_of,
)

NAME = "reference"
# Values handled at a time, which bounds the fp32 temporaries.
CHUNK = 1 << 18


def encode(
    source: Tensor,
    segments: Segments,
    wire: Format,
    message: Tensor,
    *,
    feedback: Feedback | None = None,
    base: Tensor | None = None,
    loss_scale: Tensor | None = None,
    clip: float | None = None,
    tally: Tensor | None = None,
) -> None:
    """Add the stored error, quantize, and update the error: steps 1 and 2 of the paper's Algorithm 1.

    `Backend.encode` describes the arguments. As in the paper, `g` is the gradient, `e` the error, `h` their sum,
    and `d` what the receiver will decode.
    """
    check_buffers(segments, wire, message, source, base, feedback=feedback)
    for values, blocks, error_blocks, row_length in _chunks(segments, wire):
        raw = source[values].float()
        if base is not None:
            raw = raw - base[values].float()
        if loss_scale is not None:
            raw = raw * (1 / loss_scale)
        present = _as_blocks(torch.ones_like(raw, dtype=torch.bool), wire)
        raw = _as_blocks(raw, wire)
        g = raw if clip is None else raw.clamp(-clip, clip).where(raw.isfinite(), raw)
        bands = Bands(values.stop - values.start, row_length, wire.block_size)
        column_codes = bands.measure(g) if wire.columns else None
        scales = None if column_codes is None else bands.scales(column_codes)

        e = (
            decompress(feedback.records[error_blocks], feedback.format, bands)
            if feedback
            else torch.zeros_like(g)
        )
        if wire.error_fraction:
            e = _limit_error(e, g, wire.error_fraction, scales)
        h = g + e
        x = h.where(g != 0, 0) if wire.error_fraction else h
        if column_codes is None or scales is None:
            message[blocks] = compress(x, wire, present)
        else:
            scaled, fits = _compress_scaled(x, g, scales, wire, present)
            column_bytes = column_codes + fits * USES_COLUMNS
            records = scaled.where(fits, compress(x, wire, present))
            message[blocks] = torch.cat([records, column_bytes.to(torch.uint8)], dim=1)
        d = decompress(message[blocks], wire, bands).where(present, 0)
        finite = h.isfinite().all(dim=1, keepdim=True)
        if feedback:
            e = (1 - feedback.beta) * e + feedback.beta * (h - d)
            if wire.caps_stored_error:
                bound = _as_header(_mean_magnitude(g, present))
                e = e.clamp(-bound, bound)
            if scales is not None and feedback.format.columns:
                e = (e * (1 / scales)).where(fits, e)
                feedback.records[error_blocks, -1] = message[blocks, -1]
            records = compress(e, feedback.format, present)
            feedback.records[error_blocks, : records.shape[1]] = records.where(finite, 0)

        if tally is not None:
            clipped = (g != raw).double()
            if wire.scale is not None and wire.bits > 1:
                levels = (h * wire.scale).round()
                clipped += levels != _clamp(levels, wire.bits)
            sums = [(d - g).double().square(), g.double().square(), clipped]
            tally += torch.stack([*(each.where(finite, 0).sum() for each in sums), (~finite).double().sum()])


def decode(
    messages: Tensor,
    segments: Segments,
    wire: Format,
    out: Tensor,
    *,
    factor: float = 1.0,
    loss_scale: Tensor | None = None,
    accumulate: bool = False,
) -> None:
    """Decode and sum the senders' messages: step 3 of the paper's Algorithm 1, with `factor` as its `1 / N`."""
    check_buffers(segments, wire, messages, out, stacked=True)
    for values, blocks, _, row_length in _chunks(segments, wire):
        bands = Bands(values.stop - values.start, row_length, wire.block_size)
        total = decompress(messages[0, blocks], wire, bands)
        for message in messages[1:]:
            total = total + decompress(message[blocks], wire, bands)
        total = total.flatten()[: values.stop - values.start]
        total = total * (factor if loss_scale is None else factor * loss_scale)
        out[values] = total + out[values].float() if accumulate else total


def squared_norm(records: Tensor, segments: Segments, form: Format) -> Tensor:
    """Return the sum of the squares of all values in `records`, as a float64 scalar."""
    total = records.new_zeros((), dtype=torch.float64)
    for values, blocks, _, row_length in _chunks(segments, form):
        bands = Bands(values.stop - values.start, row_length, form.block_size)
        total += decompress(records[blocks], form, bands).flatten()[: bands.values].double().square().sum()
    return total


def fingerprint(tensors: Sequence[Tensor]) -> Tensor:
    """Return one int64 hash for each tensor, of its 16-bit words and their positions."""
    sums = []
    for tensor in tensors:
        words = words_of(tensor)
        total = torch.zeros((), dtype=torch.int64, device=tensor.device)
        for start in range(0, len(words), CHUNK):
            chunk = words[start : start + CHUNK].long() & 0xFFFF
            positions = torch.arange(start, start + len(chunk), device=tensor.device)
            mixed = (chunk + positions * HASH_POSITION) & 0xFFFFFFFF
            for _ in range(2):
                mixed = (mixed * HASH_MULTIPLIER) & 0xFFFFFFFF
                mixed ^= mixed >> 16
            total += mixed.sum()
        sums.append(total)
    return torch.stack(sums)


def compress(x: Tensor, form: Format, present: Tensor) -> Tensor:
    """Turn rows of fp32 values into plain records, without a column byte.

    `present` is False on the padding of a segment's last block.
    """
    if form.bits == 32:
        return x.contiguous().view(torch.uint8)
    header = _block_scale(x, form.bits, present) if form.scale is None else torch.ones_like(x[:, :1])
    if form.bits == 1:
        codes = (x < 0).float()
        if form.scale is None:
            has_zero = ((x == 0) & present).any(dim=1, keepdim=True)
            one_sided_header, side = _one_sided(x)
            header, codes = one_sided_header.where(has_zero, header), side.float().where(has_zero, codes)
    else:
        inverse = (1 / header).where(header != 0, 0) if form.scale is None else form.scale
        codes = _clamp((x * inverse).round(), form.bits)

    bad = ~x.isfinite()
    overflowed = bad.any(dim=1, keepdim=True)
    header = x.where(bad, 0).sum(dim=1, keepdim=True).where(overflowed, header)
    codes = bad.float().where(overflowed, codes)
    return torch.cat([header.bfloat16().view(torch.uint8), _pack(codes.int(), form)], dim=1)


def decompress(records: Tensor, form: Format, bands: Bands | None = None) -> Tensor:
    """Turn records into rows of fp32 values. With column scales, `bands` must describe them."""
    if form.bits == 32:
        return records.view(torch.float32)
    header = records[:, :HEADER_BYTES].flatten().clone().view(torch.bfloat16).float().unsqueeze(1)
    fields = _unpack(records[:, HEADER_BYTES:], form)
    half = 1 << (form.bits - 1)
    levels = 1 - 2 * fields if form.bits == 1 else (fields ^ half) - half
    step = header if form.scale is None else header * (1 / form.scale)
    values = levels * step
    if form.columns:
        assert bands is not None
        scaled = (_quadratic(levels) if form.quadratic else levels) * header
        values = (scaled * bands.scales(records[:, -1:] & MAX_COLUMN_CODE)).where(
            records[:, -1:] >= USES_COLUMNS, values
        )
    if form.bits == 1:
        signed = header.where(header.view(torch.int32) & LAST_HEADER_BIT != 0, -header)
        values = (fields * signed).where(header < 0, values)
    return values.where(header.isfinite(), header.where(fields != 0, 0))


def _compress_scaled(
    x: Tensor, g: Tensor, scales: Tensor, form: Format, present: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the records of `x` with column scales and quadratic levels, and which blocks those fit.

    The levels lie closest together near zero, where Adam magnifies an error most.
    """
    scaled = x * (1 / scales)
    in_range = (scaled.abs() < MAX_SCALED_PEAK).all(dim=1, keepdim=True)
    scaled = scaled.where(in_range, 0)
    header = _as_header(_peak(scaled) * (-1 / form.peak_level))
    levels = scaled * (1 / header).where(header != 0, 0)
    # This finds the nearest level. The root is taken in fp64, since torch's fp32 one may be off by a digit.
    codes = _clamp(((levels.abs() + 0.75).double().sqrt().float().round() - 1) * levels.sign(), form.bits)

    plain_level = _magnitude(g) * 2.0 ** (1 - form.bits)
    misfit = (_quadratic(codes) * header * scales - x) * (1 / plain_level).where(plain_level >= MIN_SCALE, 0)
    fits = in_range & (
        misfit.square().sum(dim=1, keepdim=True) <= MAX_MISFIT * present.sum(dim=1, keepdim=True)
    )
    return torch.cat([header.bfloat16().view(torch.uint8), _pack(codes.int(), form)], dim=1), fits


def _quadratic(codes: Tensor) -> Tensor:
    return codes * (codes.abs() + 2)


def _limit_error(e: Tensor, g: Tensor, fraction: float, scales: Tensor | None) -> Tensor:
    """Clamp the error to `fraction` of its block's peak in `g`. In a small column, that peak is scaled down too.

    An entry that is larger than the peak itself was left by a spike, and is dropped.
    """
    peak = _magnitude(g)
    if scales is not None:
        peak = torch.minimum(peak, _magnitude(g * (1 / scales)) * scales)
    return e.clamp(-peak * fraction, peak * fraction).where(e.abs() <= peak, 0)


def _magnitude(x: Tensor) -> Tensor:
    """Return each row's largest magnitude, which is inf if it has a NaN."""
    return x.abs().amax(dim=1, keepdim=True).nan_to_num(nan=torch.inf, posinf=torch.inf)


def _one_sided(x: Tensor) -> tuple[Tensor, Tensor]:
    """Encode 1-bit blocks that hold zeros, and return their headers and which entries get code 1.

    If code 0 stands for zero, code 1 can stand for only one sign. That is the sign of the block's peak.
    """
    negative = _peak(x) < 0
    side = (x < 0).where(negative, x > 0)
    magnitude = _as_header(_mean_magnitude(x.where(side, 0), side))
    marked = (magnitude.view(torch.int32) & ~LAST_HEADER_BIT) | (negative.int() * LAST_HEADER_BIT)
    return (-marked.view(torch.float32)).where(magnitude != 0, 0), side


def _block_scale(x: Tensor, bits: int, present: Tensor) -> Tensor:
    if bits == 1:
        return _as_header(_mean_magnitude(x, present))
    # The largest magnitude, sign included, maps to the lowest code: all levels get used, and zero is exact.
    return _as_header(_peak(x).clamp(-MAX_PEAK, MAX_PEAK) / -(1 << (bits - 1)))


def _peak(x: Tensor) -> Tensor:
    low, high = x.aminmax(dim=1, keepdim=True)
    return low.where(-low >= high, high)


def _mean_magnitude(x: Tensor, present: Tensor) -> Tensor:
    fraction = 1 / present.sum(dim=1, keepdim=True).clamp(min=1).float()
    return (x.abs() * fraction).sum(dim=1, keepdim=True).clamp(max=MAX_PEAK)


def _as_header(scale: Tensor) -> Tensor:
    return scale.where(scale.abs() >= MIN_SCALE, 0).bfloat16().float()


def _clamp(levels: Tensor, bits: int) -> Tensor:
    half = 1 << (bits - 1)
    return levels.clamp(-half, half - 1)


def _pack(codes: Tensor, form: Format) -> Tensor:
    parts = []
    for bits in form.field_bits:
        fields = F.pad(codes & ((1 << bits) - 1), (0, -form.block_size % (8 // bits)))
        shifts = torch.arange(0, 8, bits, device=codes.device, dtype=torch.int32).unsqueeze(1)
        parts.append((fields.unflatten(1, (8 // bits, -1)) << shifts).sum(dim=1, dtype=torch.uint8))
        codes = codes >> bits
    return torch.cat(parts, dim=1)


def _unpack(packed: Tensor, form: Format) -> Tensor:
    codes, low_bits = torch.zeros((), dtype=torch.int32, device=packed.device), 0
    for bits in form.field_bits:
        width = -(-form.block_size * bits // 8)
        shifts = torch.arange(0, 8, bits, device=packed.device, dtype=torch.int32).unsqueeze(1)
        fields = (packed[:, :width].int().unsqueeze(1) >> shifts) & ((1 << bits) - 1)
        codes = codes | (fields.flatten(1)[:, : form.block_size] << low_bits)
        packed, low_bits = packed[:, width:], low_bits + bits
    return codes


def _as_blocks(values: Tensor, form: Format) -> Tensor:
    return F.pad(values, (0, -len(values) % form.block_size)).view(-1, form.block_size)


def _chunks(segments: Segments, form: Format) -> Iterator[tuple[slice, slice, slice, int]]:
    """Yield matching slices of the values, the message and the stored error, in whole bands, and their row length."""
    for start, size, block, error_block, row_length, _ in segments.rows:
        unit = row_length if form.columns else 1
        step = max(1, CHUNK // segments.block_size // unit) * unit
        blocks = -(-size // segments.block_size)
        for first in range(0, blocks, step):
            last = min(first + step, blocks)
            yield (
                slice(start + first * segments.block_size, start + min(last * segments.block_size, size)),
                slice(block + first, block + last),
                slice(error_block + first, error_block + last),
                row_length,
            )
