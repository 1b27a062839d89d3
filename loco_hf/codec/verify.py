"""A trial run of the kernels against the reference, so that they compile, or fail, before training starts."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from loco_hf.codec import DTYPES, Backend, Feedback, Format, Segment, Segments, Tally, reference
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError

# Below 4 bits the order of a sum can move a header by a digit, and with it a few codes.
MAX_DISTANCE, MAX_DISTANCE_BELOW_4_BITS = 1e-5, 0.05


@functools.cache
def check_kernels(backend: Backend, config: LoCoConfig, device: torch.device) -> None:
    """Raise `LoCoError` if `backend` cannot run the formats of `config`, or gives other results than the reference."""
    if backend.NAME == reference.NAME:
        return
    try:
        actual = [(label, result.cpu()) for label, result in _results(backend, config, device)]
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[-1]
        raise LoCoError(
            f"LoCo's {backend.NAME} kernels cannot run on {device}: {cause} Triton needs a C compiler, such as gcc, "
            "and Python's headers. backend='reference' needs neither, but is far slower."
        ) from error
    limit = MAX_DISTANCE if config.bits >= 4 else MAX_DISTANCE_BELOW_4_BITS
    for (label, got), (_, wanted) in zip(
        actual, _results(reference, config, torch.device("cpu")), strict=True
    ):
        exact = not got.is_floating_point()
        if not (
            torch.equal(got, wanted)
            if exact
            else (got - wanted).double().norm() <= limit * wanted.double().norm()
        ):
            raise LoCoError(
                f"LoCo's {backend.NAME} kernels disagree with the reference on {device}, in {label}. Use "
                "backend='reference', and please report it with the output of `loco doctor --json`."
            )


def _results(backend: Backend, config: LoCoConfig, device: torch.device) -> Iterator[tuple[str, Tensor]]:
    size = config.block_size
    # Whole blocks and a part of one, in two segments. Rows of 9 values make a whole band and a thin one.
    first = max(1, 1024 // size) * size + size // 2 + 1
    segments = Segments([Segment(0, first, 0, 9), Segment(first, 3, -(-first // size))], size)
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(2, segments.extent, generator=generator, device="cpu", dtype=torch.float32)
    inputs[:, ::97] = 0
    for dtype in DTYPES:
        steps = inputs.to(device, dtype)
        if config.bits < 16:
            yield from _gradients(backend, config, segments, steps)
        if config.fixed_weight_bits:
            wire, base = Format(config.fixed_weight_bits, size), steps[1].clone()
            message, is_difference = wire.empty(1, segments.blocks, device=device), config.weight_bits == 4
            backend.encode(steps[0], segments, wire, message[0], base=base if is_difference else None)
            backend.decode(message, segments, wire, base, accumulate=is_difference)
            yield f"{dtype} weights", base
            yield f"the hash of {dtype} weights", backend.fingerprint([steps])


def _gradients(
    backend: Backend, config: LoCoConfig, segments: Segments, steps: Tensor
) -> Iterator[tuple[str, Tensor]]:
    device, beta = steps.device, config.effective_beta
    wire, stored = Format.of_gradients(config), Format.of_error(config)
    error, messages = (
        stored.empty(segments.blocks, device=device).zero_(),
        wire.empty(2, segments.blocks, device=device),
    )
    tally = torch.zeros(len(Tally), dtype=torch.float64, device=device)
    for values, message in zip(steps, messages, strict=True):
        feedback = Feedback(error, stored, beta) if beta else None
        backend.encode(
            values, segments, wire, message, feedback=feedback, clip=config.clip_value, tally=tally
        )
    mean = torch.empty_like(steps[0])
    backend.decode(messages, segments, wire, mean, factor=0.5)
    yield f"{steps.dtype} gradients", mean
    if config.keeps_own_share_exact:
        own_share = steps[0] / 2
        backend.decode(messages[1:], segments, wire, own_share, factor=0.5, accumulate=True)
        yield f"{steps.dtype} gradients that are added to the own share", own_share
    yield "the error's norm", backend.squared_norm(error, segments, stored)
