"""The codec with one rank's settings and memory: error feedback, the loss scale, and figures on the way."""

import math
import threading
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from loco_hf.codec import Feedback, Format, Segments, Tally, select_backend
from loco_hf.comm import streams
from loco_hf.comm.error_store import ErrorStore
from loco_hf.config import LoCoConfig


class Compressor:
    """Encodes and decodes gradients. The error is kept in unscaled units, so it holds at any loss scale.

    A pass is one exchange of each parameter. After a pass that overflowed, or that the loss scaler threw
    away, the error is cleared: it belongs to a gradient that was never applied, and may be huge.
    """

    def __init__(self, config: LoCoConfig, device: torch.device) -> None:
        self.config, self.device = config, device
        self.backend = select_backend(config.backend, device)
        self.wire = Format(config.bits, config.block_size, config.scale)
        stored = Format(config.error_bits, config.block_size, config.effective_error_scale)
        self.errors = ErrorStore(stored, device)
        self.read_loss_scale: Callable[[], Tensor | None] = lambda: None
        # Units may reduce on different streams, so the tensors here are never replaced, and are used in turn.
        self._turns = streams.StreamOrder(device)
        # On CPU, backward encodes while a thread encodes the means of earlier all-reduces.
        self._encoding = threading.Lock()
        self._scale_value = torch.ones((), dtype=torch.float32, device=device)
        self._loss_scale: Tensor | None = None
        self._tally = torch.zeros(len(Tally), dtype=torch.float64, device=device)
        self._values = 0
        self._seen: set[str] = set()

    def begin(self, names: Iterable[str]) -> None:
        """Announce an exchange. Skipped steps go unannounced, so a name seen again also starts a pass."""
        if not self._seen or not self._seen.isdisjoint(names):
            self.settle()
            self._tally.zero_()
            self._values = 0
        self._seen.update(names)

    def end_pass(self) -> None:
        self._seen.clear()

    def settle(self) -> None:
        """End the pass, and clear the error if the pass spoiled it."""
        self._turns.take()
        self.end_pass()
        spoiled = self._tally[Tally.OVERFLOWS] > 0
        self._tally[Tally.OVERFLOWS].zero_()
        scale = self.read_loss_scale()
        if scale is not None:
            streams.record_on_current(scale)
            scale = scale.to(self.device, torch.float32).reshape(())
            if self._loss_scale is not None:
                spoiled |= scale < self._loss_scale
        self._loss_scale = None if scale is None else self._scale_value.copy_(scale)
        self.errors.clear_if(spoiled)

    def clear(self) -> None:
        """Zero the error, and forget any pass that might yet spoil it."""
        self._turns.take()
        self.end_pass()
        self._tally[Tally.OVERFLOWS].zero_()
        self._loss_scale = None
        self.errors.clear()

    def encode(self, source: Tensor, segments: Segments, message: Tensor, unit: float, clip: bool) -> None:
        """`source` is the gradient times the loss scale and times `unit`."""
        self._turns.take()
        beta = self.config.effective_beta
        with self._encoding:
            self.backend.encode(
                source,
                segments,
                self.wire,
                message,
                feedback=Feedback(self.errors.records, self.errors.format, beta) if beta else None,
                loss_scale=self._scale(unit),
                clip=self.config.clip_value if clip else None,
                tally=self._tally,
            )
            self._values += segments.values

    def decode(self, messages: Tensor, segments: Segments, out: Tensor, unit: float, factor: float) -> None:
        """Write the mean of `messages`, in the units that `encode` was given, times `factor`."""
        self._turns.take()
        self.backend.decode(
            messages,
            segments,
            self.wire,
            out,
            factor=unit * factor / len(messages),
            loss_scale=self._loss_scale,
        )

    def _scale(self, unit: float) -> Tensor | None:
        if unit == 1:
            return self._loss_scale
        if self._loss_scale is None:
            return self._tally.new_full((), unit, dtype=torch.float32)
        return self._loss_scale * unit

    def last_pass(self) -> tuple[float, float]:
        """The relative L2 error of what was sent, and the share of values clipped. Waits for the device."""
        self._turns.take()
        tally = self._tally.tolist()
        value = tally[Tally.SQUARED_VALUE]
        error = math.sqrt(tally[Tally.SQUARED_ERROR] / value) if value else 0.0
        return error, tally[Tally.CLIPPED] / max(1, self._values)
