"""The codec: the wire format, and the kernels that encode and decode it.

A backend is a module with the functions of `Backend`. `reference.py` defines the results in plain torch, and
`numba/` and `triton/` have the fused kernels for CPUs and GPUs.
"""

import functools
import importlib
import logging
import os
from collections.abc import Sequence
from typing import Protocol, cast

import torch
from torch import Tensor

from loco_hf.codec.format import DTYPES, Feedback, Format, Segment, Segments, Tally
from loco_hf.errors import LoCoError

__all__ = ["DTYPES", "Backend", "Feedback", "Format", "Segment", "Segments", "Tally", "select_backend"]

logger = logging.getLogger(__name__)

_FUSED_BY_DEVICE = {"cpu": "numba", "cuda": "triton"}


class Backend(Protocol):
    """The kernels for one kind of device. They run on the current stream, and never wait for it."""

    NAME: str

    def __hash__(self) -> int: ...

    def encode(
        self,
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
        """Compress the `segments` of a flat tensor into `message`, and update the stored error.

        Args:
            source: The values, in fp32, bf16 or fp16.
            segments: Which of them to encode.
            wire: The format of `message`.
            message: The `[blocks, record_bytes]` bytes to write.
            feedback: The stored error, which is added before rounding, and updated with what rounding leaves out.
            base: Is subtracted from `source`, so that only the difference is sent.
            loss_scale: A scalar that the values are divided by.
            clip: A limit on each value's magnitude, after that division.
            tally: Gets the sums that `Tally` names added to it.
        """

    def decode(
        self,
        messages: Tensor,
        segments: Segments,
        wire: Format,
        out: Tensor,
        *,
        factor: float = 1.0,
        loss_scale: Tensor | None = None,
        accumulate: bool = False,
    ) -> None:
        """Write the fp32 sum of `messages`, times `factor` and `loss_scale`, to the `segments` of `out`.

        `messages` is `[senders, blocks, record_bytes]`. With `accumulate`, the result is added to what `out` holds.
        """

    def squared_norm(self, records: Tensor, segments: Segments, form: Format) -> Tensor:
        """Return the sum of the squares of the values of `segments` in their `records`, as a float64 scalar."""

    def fingerprint(self, tensors: Sequence[Tensor]) -> Tensor:
        """Hash each contiguous tensor's 16-bit words and their positions into one int64."""


@functools.cache
def select_backend(name: str, device: torch.device) -> Backend:
    """Import and return the named backend, or for "auto" the fastest one that runs on `device`.

    A backend that was named and cannot run raises `LoCoError`. "auto" falls back to the reference, with a warning.
    """
    fused = _FUSED_BY_DEVICE.get(device.type)
    if name == "triton" and device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1":
        fused = name
    if name not in ("auto", "reference", fused):
        raise LoCoError(f"backend={name!r} does not run on {device.type} tensors. Use backend='auto'.")
    if name != "reference":
        problem = f"there are no fused kernels for {device.type}"
        if fused is not None:
            try:
                return _load(f"{fused}.backend")
            except ModuleNotFoundError as error:
                problem = f"{fused} cannot be imported ({error}); run `pip install {fused}`"
            except ImportError as error:
                problem = f"the {fused} kernels cannot be loaded ({error})"
        if name != "auto":
            raise LoCoError(f"backend={name!r} was asked for, but {problem}.")
        logger.warning("LoCo falls back to its reference kernels, which are far slower: %s.", problem)
    return _load("reference")


def _load(module: str) -> Backend:
    return cast(Backend, importlib.import_module(f"{__name__}.{module}"))
