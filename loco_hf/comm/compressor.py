"""Encoding and decoding gradients with one rank's settings, stored error and loss scale."""

import math
import threading
from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.codec import Feedback, Format, Segments, Tally, select_backend
from loco_hf.codec.format import row_length
from loco_hf.comm import streams
from loco_hf.comm.error_store import ErrorStore
from loco_hf.config import LoCoConfig


class Compressor:
    """Encodes and decodes gradients, with error feedback.

    The error is kept without the loss scale, so it stays valid when that changes.

    A pass is one exchange of each parameter. The error is cleared after a pass that overflowed or that the loss
    scaler skipped: it belongs to a gradient that was never applied, and may be huge.
    """

    def __init__(self, config: LoCoConfig, device: torch.device) -> None:
        self.config, self.device = config, device
        self.backend = select_backend(config.backend, device)
        self.wire = Format.of_gradients(config)
        self.errors = ErrorStore(Format.of_error(config), device)
        self.row_lengths: dict[str, int] = {}
        """Each parameter's row length, if the format has column scales."""
        self.read_loss_scale: Callable[[], Tensor | None] = lambda: None
        # Buffers may be reduced on different streams, so the tensors here are never replaced, and are used in order.
        self._stream_order = streams.StreamOrder(device)
        # On CPU, backward encodes while a thread encodes the means of earlier all-reduces.
        self._encoding = threading.Lock()
        self._scale_value = torch.ones((), dtype=torch.float32, device=device)
        self._loss_scale: Tensor | None = None
        self._tally = torch.zeros(len(Tally), dtype=torch.float64, device=device)
        self._values = 0
        self._seen: set[str] = set()

    def set_shape(self, name: str, shape: Sequence[int]) -> None:
        """Say which shape a parameter's gradient has in memory. Call it before a layout with it is prepared."""
        if self.wire.columns:
            self.row_lengths[name] = row_length(shape) or self.wire.block_size

    def begin(self, names: Collection[str]) -> None:
        """Announce an exchange of the parameters `names`.

        A parameter that comes a second time starts a new pass, since nothing tells us of a step that was skipped.
        """
        if not self._seen or not self._seen.isdisjoint(names):
            self.settle()
            self._tally.zero_()
            self._values = 0
        self._seen.update(names)

    def end_pass(self) -> None:
        """Have the next exchange start a new pass."""
        self._seen.clear()

    def settle(self) -> None:
        """End the pass, clear the error if the pass overflowed or was skipped, and read the next loss scale."""
        self._stream_order.enter()
        self.end_pass()
        is_invalid = self._tally[Tally.OVERFLOWS] > 0
        self._tally[Tally.OVERFLOWS].zero_()
        scale = self.read_loss_scale()
        if scale is not None:
            streams.record_on_current(scale)
            scale = scale.to(self.device, torch.float32).reshape(())
            if self._loss_scale is not None:
                is_invalid |= scale < self._loss_scale
        self._loss_scale = None if scale is None else self._scale_value.copy_(scale)
        self.errors.clear_if(is_invalid)

    def clear(self) -> None:
        """Set the error to zero, and forget any overflow that would clear it again."""
        self._stream_order.enter()
        self.end_pass()
        self._tally[Tally.OVERFLOWS].zero_()
        self._loss_scale = None
        self.errors.clear()

    def encode(
        self, source: Tensor, segments: Segments, message: Tensor, prescale: float, clip: bool
    ) -> None:
        """Add the stored error to the segments of `source`, quantize them into `message`, and update the error.

        `source` is the gradient times the loss scale and times `prescale`. `clip` says whether `clip_value`
        applies.
        """
        self._stream_order.enter()
        beta = self.config.effective_beta
        with self._encoding, record_function("loco::encode"):
            self.backend.encode(
                source,
                segments,
                self.wire,
                message,
                feedback=Feedback(self.errors.records, self.errors.format, beta) if beta else None,
                loss_scale=self._scale(prescale),
                clip=self.config.clip_value if clip else None,
                tally=self._tally,
            )
            self._values += segments.values

    def decode(
        self, messages: Tensor, segments: Segments, out: Tensor, prescale: float, factor: float
    ) -> None:
        """Write the mean of `messages` times `factor` to the segments of `out`, scaled as `encode`'s source was."""
        self._stream_order.enter()
        factor = prescale * factor / len(messages)
        with record_function("loco::decode"):
            self.backend.decode(
                messages, segments, self.wire, out, factor=factor, loss_scale=self._loss_scale
            )

    def _scale(self, prescale: float) -> Tensor | None:
        if prescale == 1:
            return self._loss_scale
        if self._loss_scale is None:
            return self._tally.new_full((), prescale, dtype=torch.float32)
        return self._loss_scale * prescale

    def last_pass(self) -> tuple[float, float]:
        """Return the relative L2 error of what the last pass sent, and the fraction of its values that were clipped.

        It waits for the device.
        """
        self._stream_order.enter()
        tally = self._tally.tolist()
        value = tally[Tally.SQUARED_VALUE]
        error = math.sqrt(tally[Tally.SQUARED_ERROR] / value) if value else 0.0
        return error, tally[Tally.CLIPPED] / max(1, self._values)
