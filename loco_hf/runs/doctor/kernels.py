"""The check of the compression kernels against the reference, and the timing of them and of the device."""

import dataclasses

import torch

from loco_hf.codec import Backend, Feedback, Format, Segment, Segments, select_backend
from loco_hf.codec.verify import check_kernels
from loco_hf.config import LoCoConfig
from loco_hf.runs.cost.modes import MODES
from loco_hf.runs.doctor.effort import Effort
from loco_hf.runs.doctor.results import Kernels
from loco_hf.runs.doctor.timing import best_seconds

TIMED_VALUES = {"cpu": 2**20, "cuda": 2**26}
TIMED_ROW_LENGTH = 1024
MATMUL_WIDTH = {"cpu": 512, "cuda": 8192}


def examine_kernels(name: str, device: torch.device, effort: Effort) -> Kernels:
    """Check the backend `name` against the reference in every mode, and time it.

    A failure is returned and not raised. No other rank takes part.
    """
    try:
        backend = select_backend(name, device)
        name = backend.NAME
        for mode in MODES.values():
            if mode.config is not None:
                check_kernels(backend, dataclasses.replace(mode.config, backend=name), device)
        return Kernels(device.type, name, values_per_second=_codec_speed(backend, device, effort))
    except Exception as error:
        # A compiler or driver may raise anything, and the other ranks must hear of it.
        return Kernels(device.type, name, failure=str(error) or type(error).__name__)


def matmul_flops(device: torch.device, effort: Effort) -> float:
    """Measure the operations a second that the device reaches in a large matrix product."""
    width = MATMUL_WIDTH[device.type]
    # Every GPU has fp16, at the speed of bf16 where it has that too.
    matrix = torch.randn(
        width, width, device=device, dtype=torch.half if device.type == "cuda" else torch.float
    )
    return 2 * width**3 / best_seconds(lambda: matrix @ matrix, device, effort.samples)


def _codec_speed(backend: Backend, device: torch.device, effort: Effort) -> float:
    """Measure the values a second that `backend` encodes with error feedback and then decodes."""
    config, count = LoCoConfig(), TIMED_VALUES[device.type]
    wire, stored = Format.of_gradients(config), Format.of_error(config)
    segments = Segments([Segment(0, count, row_length=TIMED_ROW_LENGTH)], config.block_size)
    values = torch.randn(count, device=device, dtype=torch.bfloat16)
    message, out = wire.empty(1, segments.blocks, device=device), torch.empty_like(values)
    feedback = Feedback(stored.empty(segments.blocks, device=device).zero_(), stored, config.effective_beta)

    def encode_and_decode() -> None:
        backend.encode(values, segments, wire, message[0], feedback=feedback)
        backend.decode(message, segments, wire, out)

    return count / best_seconds(encode_and_decode, device, effort.samples)
