"""The CUDA and ROCm backend. A call launches as many kernels for one segment as for all, on the current stream."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from loco_hf.codec.format import (
    MAX_COLUMN_CODE,
    Feedback,
    Format,
    Segment,
    Segments,
    Tally,
    check_buffers,
    check_records,
    words_of,
)
from loco_hf.codec.triton import bands, kernels

NAME = "triton"
TILE_VALUES, BAND_TILE_VALUES = 1024, 4096
FINGERPRINT_WORDS = 8192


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
    """Compress the `segments` of `source` into `message`, as `Backend.encode` describes."""
    check_buffers(segments, wire, message, source, base, feedback=feedback)
    stored, beta = (feedback.format, float(feedback.beta)) if feedback else (wire, 0.0)
    programs, tiling = _tiling(segments, wire)
    inputs = {
        "source": source,
        "base": base,
        "loss_scale": loss_scale,
        "clip": None if clip is None else float(clip),
        "error": feedback.records if feedback else None,
        "ERROR_RECORD_BYTES": stored.record_bytes,
    }
    codes = error_codes = None
    if wire.columns:
        codes = message.new_full((segments.blocks,), MAX_COLUMN_CODE, dtype=torch.int32)
        error_codes = message.new_empty(segments.blocks) if feedback and stored.columns else None
        shape = {
            "SIZE": wire.block_size,
            "WIDTH": tiling["WIDTH"],
            "COLUMNS": BAND_TILE_VALUES // tiling["WIDTH"],
        }
        _launch(
            bands.measure,
            segments.bands,
            segments,
            message.device,
            codes=codes,
            error_column_codes=error_codes,
            **inputs,
            **shape,
        )
    # A row for each program: atomic additions to one address would queue up, and sum in no fixed order.
    tallies = None if tally is None else message.new_empty(programs, len(Tally), dtype=torch.float32)
    _launch(
        kernels.encode,
        programs,
        segments,
        message.device,
        blocks=segments.blocks,
        message=message,
        scale=_scale(wire),
        step=1 / _scale(wire),
        error_scale=_scale(stored),
        error_step=1 / _scale(stored),
        keep=1 - beta,
        beta=beta,
        tallies=tallies,
        column_codes=codes,
        error_column_codes=error_codes,
        ERROR_FRACTION=wire.error_fraction,
        PEAK_LEVEL=wire.peak_level,
        CAPPED=wire.caps_stored_error,
        ERROR_BITS=stored.bits,
        ERROR_FIXED=stored.scale is not None,
        **inputs,
        **tiling,
    )
    if tally is not None and tallies is not None:
        tally += tallies.sum(dim=0, dtype=torch.float64)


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
    """Decode and sum `messages` into the `segments` of `out`, as `Backend.decode` describes."""
    check_buffers(segments, wire, messages, out, stacked=True)
    programs, tiling = _tiling(segments, wire)
    _launch(
        kernels.decode,
        programs,
        segments,
        out.device,
        blocks=segments.blocks,
        messages=messages,
        senders=len(messages),
        message_bytes=messages.stride(0),
        step=1 / _scale(wire),
        out=out,
        factor=float(factor),
        loss_scale=loss_scale,
        ACCUMULATE=accumulate,
        **_columns(messages, segments, wire),
        **tiling,
    )


def squared_norm(records: Tensor, segments: Segments, form: Format) -> Tensor:
    """Return the sum of the squares of all values in `records`, as a float64 scalar on their device."""
    check_records(records, form, segments.blocks, segments, records.device)
    programs, tiling = _tiling(segments, form)
    sums = records.new_empty(programs, dtype=torch.float32)
    arguments = {"blocks": segments.blocks, "stored": records, "step": 1 / _scale(form), "sums": sums}
    arguments |= _columns(records, segments, form)
    _launch(kernels.squared_norm, programs, segments, records.device, **arguments, **tiling)
    return sums.sum(dtype=torch.float64)


def fingerprint(tensors: Sequence[Tensor]) -> Tensor:
    """Return one int64 hash for each tensor, of its 16-bit words and their positions, in one launch."""
    device = tensors[0].device
    if any(tensor.device != device for tensor in tensors):
        raise ValueError(f"Tensors that are fingerprinted together must all be on {device}.")
    words = list(enumerate(map(words_of, tensors)))
    segments = Segments(
        (Segment(each.data_ptr(), len(each), index) for index, each in words), FINGERPRINT_WORDS
    )
    sums = torch.zeros(len(tensors), dtype=torch.int64, device=device)
    _launch(kernels.fingerprint, segments.blocks, segments, device, sums=sums, SIZE=FINGERPRINT_WORDS)
    return sums


def _scale(form: Format) -> float:
    return float(form.scale or 1)


def _columns(records: Tensor, segments: Segments, form: Format) -> dict[str, Any]:
    """Return the arguments with which a kernel reads the column scales of `records`."""
    codes = records[..., : segments.blocks, -1].contiguous() if form.columns else None
    return {"column_codes": codes, "QUADRATIC": form.quadratic}


def _tiling(segments: Segments, wire: Format) -> tuple[int, dict[str, Any]]:
    """Return the number of programs to launch, and the compile-time constants of their tiles."""
    # At least the 8 values that one byte can hold.
    width = max(8, triton.next_power_of_2(wire.block_size))
    rows = max(1, TILE_VALUES // width)
    return triton.cdiv(segments.blocks, rows), {
        "SIZE": wire.block_size,
        "WIDTH": width,
        "ROWS": rows,
        "BITS": wire.bits,
        "RECORD_BYTES": wire.record_bytes,
        "FIXED": wire.scale is not None,
        # 16 of AMD's 64-thread warps are the most that a program can have.
        "num_warps": min(16, max(4, width // 256)),
    }


def _launch(kernel: Any, programs: int, segments: Segments, device: torch.device, **arguments: Any) -> None:
    if not programs:
        return
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(programs,)](
            table=segments.table(device),
            segments=len(segments.array),
            first_stride=triton.next_power_of_2(len(segments.array)) // 2,
            # A fused multiply-add rounds once where the reference rounds twice.
            enable_fp_fusion=False,
            **arguments,
        )
