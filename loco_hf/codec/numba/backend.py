"""The CPU backend, which passes tensors to the Numba kernels, on as many threads as torch may use."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from loco_hf.codec.format import DTYPES, Feedback, Format, Segments, check_buffers, check_records, words_of
from loco_hf.codec.numba import kernels
from loco_hf.codec.numba.records import Form

NAME = "numba"
# Below this, waking a thread costs more than it saves.
MIN_VALUES_PER_THREAD = 1 << 18

# Plain threads, since Numba's own pool is a second OpenMP beside torch's and is not safe across a fork.
_pool = functools.cache(lambda: ThreadPoolExecutor(max_workers=256, thread_name_prefix="loco-codec"))
if hasattr(os, "register_at_fork"):
    # A child would wait for ever on its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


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
    beta = feedback.beta if feedback else 0.0
    unscale = 1.0 if loss_scale is None else 1 / loss_scale.item()
    sums = _run(
        kernels.encode,
        segments,
        3 * wire.columns,
        (*_values(source), *_values(base), np.float32(unscale), np.float32(clip or 0)),
        message.data_ptr(),
        _form(wire),
        feedback.records.data_ptr() if feedback else 0,
        _form(feedback.format if feedback else wire),
        (np.float32(1 - beta), np.float32(beta), np.float32(wire.error_fraction), wire.caps_stored_error),
    )
    if tally is not None:
        tally += torch.from_numpy(np.sum(sums, axis=0))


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
    """Decode and sum `messages` into the `segments` of `out` in one pass, as `Backend.decode` describes."""
    check_buffers(segments, wire, messages, out, stacked=True)
    _run(
        kernels.decode,
        segments,
        len(messages) * wire.columns,
        messages.data_ptr(),
        len(messages),
        messages.stride(0),
        _form(wire),
        *_values(out),
        np.float32(factor) * np.float32(1 if loss_scale is None else loss_scale.item()),
        accumulate,
    )


def squared_norm(records: Tensor, segments: Segments, form: Format) -> Tensor:
    """Return the sum of the squares of all values in `records`, as a float64 scalar."""
    check_records(records, form, segments.blocks, segments, records.device)
    sums = _run(kernels.squared_norm, segments, int(form.columns), records.data_ptr(), _form(form))
    return torch.tensor(sum(sums), dtype=torch.float64, device="cpu")


def fingerprint(tensors: Sequence[Tensor]) -> Tensor:
    """Return one int64 hash for each tensor, of its 16-bit words and their positions."""
    words = [words_of(tensor) for tensor in tensors]
    return torch.tensor([kernels.fingerprint(each.data_ptr(), len(each)) for each in words], device="cpu")


def _values(tensor: Tensor | None) -> tuple[int, int]:
    return (0, 0) if tensor is None else (tensor.data_ptr(), DTYPES.index(tensor.dtype))


def _form(form: Format) -> Form:
    scale, step = (0, 0) if form.scale is None else (form.scale, 1 / form.scale)
    return Form(
        form.bits,
        form.code_bytes,
        form.record_bytes,
        np.float32(scale),
        np.float32(step),
        form.columns,
        form.quadratic,
        np.float32(form.peak_level),
    )


def _run(kernel: Callable[..., Any], segments: Segments, tables: int, *arguments: Any) -> list[Any]:
    """Split the blocks evenly over the threads, run `kernel` on each thread's, and return all of the results.

    Each thread gets scratch memory, and room for so many `tables` of column scales.
    """
    table = segments.table(torch.device("cpu")).numpy()
    threads = max(1, min(torch.get_num_threads(), segments.values // MIN_VALUES_PER_THREAD))

    def run_thread(thread: int) -> Any:
        size = segments.block_size
        scratch = torch.zeros(
            kernels.SCRATCH_ROWS, kernels.scratch_length(size), dtype=torch.float32, device="cpu"
        )
        scales = scratch.new_empty(tables, kernels.scratch_length(segments.most_columns + size))
        first, last = (segments.blocks * edge // threads for edge in (thread, thread + 1))
        memory = scratch.data_ptr(), scratch.stride(0) * 4, scales.data_ptr(), scales.stride(0) * 4
        return kernel(table, first, last, size, *memory, *arguments)

    others = [_pool().submit(run_thread, thread) for thread in range(1, threads)]
    return [run_thread(0), *(other.result() for other in others)]
