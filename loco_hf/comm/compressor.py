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
from loco_hf.comm.exact import is_small
from loco_hf.comm.steps import Steps
from loco_hf.config import LoCoConfig


class Compressor:
    """Encodes and decodes gradients, with error feedback.

    The error is kept without the loss scale, so it stays valid when that changes.

    The error is cleared after a pass that overflowed, that the loss scaler skipped, or that the loop threw away: it
    belongs to a gradient that was never applied, and may be huge.
    """

    def __init__(self, config: LoCoConfig, device: torch.device) -> None:
        self.config, self.device = config, device
        self.backend = select_backend(config.backend, device)
        self.wire = Format.of_gradients(config)
        self.errors = ErrorStore(Format.of_error(config), device)
        self.row_lengths: dict[str, int] = {}
        """Each parameter's row length, if the format has column scales."""
        self.sizes: dict[str, int] = {}
        """How many values each parameter has, over all of its shards."""
        self.rounds_own_share = not config.keeps_own_share_exact
        """Whether this rank rounds its gradient for the shard that it owns. A resume may set it until `clear`."""
        self.steps = Steps()
        self.read_loss_scale: Callable[[], Tensor | None] = lambda: None
        # Buffers may be reduced on different streams, so the tensors here are never replaced, and are used in order.
        self._stream_order = streams.StreamOrder(device)
        # On CPU, backward encodes while a thread encodes the means of earlier all-reduces.
        self._encoding = threading.Lock()
        self._scale_value = torch.ones((), dtype=torch.float32, device=device)
        self._loss_scale: Tensor | None = None
        self._tally = torch.zeros(len(Tally), dtype=torch.float64, device=device)
        self._values = 0

    def set_shape(self, name: str, shape: Sequence[int], size: int | None = None) -> None:
        """Say which shape a parameter's gradient has in memory, and its `size` if that shape is only a shard's.

        Call it before a layout with the parameter is prepared.
        """
        self.sizes[name] = math.prod(shape) if size is None else size
        if self.wire.columns:
            self.row_lengths[name] = row_length(shape) or self.wire.block_size

    def sends_exactly(self, name: str) -> bool:
        """Return whether a parameter's gradient travels without the codec.

        The paper's fixed `scale` also limits each value, so it applies to small tensors too.
        """
        if self.config.bits == 16:
            return True
        return self.config.scale is None and name in self.sizes and is_small(self.sizes[name])

    def begin(self, names: Collection[str]) -> None:
        """Announce an exchange of the parameters `names`."""
        if self.steps.begins_pass(names):
            self.settle()
            self._tally.zero_()
            self._values = 0

    def discard(self, condition: Tensor | None = None) -> None:
        """Have the error cleared before it is next used or saved, or only if `condition` is true on the device."""
        self._stream_order.enter()
        self._tally[Tally.OVERFLOWS].add_(1 if condition is None else condition.to(self.device))
        if condition is None:
            self.steps.end_pass()

    def clipped(self, values: Tensor, prescale: float) -> Tensor:
        """Return a copy of gradient values that travel exactly, limited to `clip_value` as `encode` would."""
        if self.config.clip_value is None:
            return values.clone()
        self._stream_order.enter()
        scale = self._scale(prescale)
        limit = values.new_full((), self.config.clip_value, dtype=torch.float32) * (
            1 if scale is None else scale
        )
        # An overflow must reach the loss scaler.
        return values.clamp(-limit, limit).where(values.isfinite(), values)

    def exact_share(self, own: Tensor, prescale: float, factor: float, dtype: torch.dtype) -> Tensor:
        """Return this rank's own share times `factor`, in `dtype` or a wider one. It may overwrite `own`.

        The share is clipped, counted and checked for overflow as in `encode`.
        """
        self._stream_order.enter()
        if len(own):
            overflowed, cut = ~torch.stack(own.aminmax()).isfinite().all(), None
            if self.config.clip_value is not None:
                raw, own = own, self.clipped(own, prescale)
                cut = (own.abs() < raw.abs()).sum()
            with self._encoding:
                self.discard(overflowed)
                self._values += len(own)
                if cut is not None:
                    self._tally[Tally.CLIPPED].add_(cut)
        return own.to(torch.promote_types(own.dtype, dtype)).mul_(factor)

    def settle(self) -> None:
        """Clear the error if its gradient was never applied, and read the next loss scale."""
        self._stream_order.enter()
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
        """Set the error to zero, forget any overflow that would clear it again, and reset `rounds_own_share`."""
        self._stream_order.enter()
        self.steps.end_pass()
        self._tally[Tally.OVERFLOWS].zero_()
        self._loss_scale = None
        self.errors.clear()
        self.rounds_own_share = not self.config.keeps_own_share_exact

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
        self,
        messages: Tensor,
        segments: Segments,
        out: Tensor,
        prescale: float,
        factor: float,
        has_own: bool = False,
    ) -> None:
        """Write the mean of `messages` times `factor` to the segments of `out`, scaled as `encode`'s source was.

        With `has_own`, this rank counts as one more sender, and `out` holds its term of the mean already.
        """
        self._stream_order.enter()
        factor = prescale * factor / (len(messages) + has_own)
        with record_function("loco::decode"):
            self.backend.decode(
                messages,
                segments,
                self.wire,
                out,
                factor=factor,
                loss_scale=self._loss_scale,
                accumulate=has_own,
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
