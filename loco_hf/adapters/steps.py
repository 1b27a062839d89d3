"""Telling `Steps` what a loop does with torch's optimizers, and noticing gradients that it throws away by hand."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from loco_hf.adapters.models import uncompiled
from loco_hf.adapters.optimizers import changes_weights, parameters_of, surround_step
from loco_hf.adapters.private import backward_pass_id, local_tensor, override, surround
from loco_hf.comm.compressor import Compressor
from loco_hf.comm.steps import Steps

# Whether gradients were zeroed in place is told from this many of them. In a step, only so many values are read.
PROBED_VALUES, PROBED_GRADIENTS = 4096, 8


def hook_optimizers(
    steps: Steps,
    optimizers: list[Optimizer],
    modules: Iterable[nn.Module],
    check: Callable[[int, bool], None],
    undo: ExitStack,
) -> None:
    """Report each optimizer's step, and `zero_grad()` on an optimizer or one of `modules`, until `undo` is closed.

    `check` gets the index of an optimizer that is about to step, and whether it has gradients to apply.
    """
    steps.follow(len(optimizers))

    def ready(index: int) -> None:
        try:
            check(index, changes_weights(optimizers[index]))
        except Exception:
            steps.cancel_step()
            raise

    def drop(indices: Iterable[int]) -> None:
        steps.drop(indices, lambda index: has_gradients([optimizers[index]]))

    for index, optimizer in enumerate(optimizers):
        after = functools.partial(steps.after_step, index)
        surround_step(optimizer, steps.before_step, functools.partial(ready, index), after, undo)
        surround(undo, optimizer, "zero_grad", before=functools.partial(drop, [index]))
    for module in set(map(uncompiled, modules)):
        surround(undo, module, "zero_grad", before=functools.partial(drop, range(len(optimizers))))


def hook_scaler(steps: Steps, optimizers: list[Optimizer], scaler: Any, undo: ExitStack) -> None:
    """Treat the loss scaler's `step()` as the end of an optimizer's step, even if it skips it."""
    original = scaler.step

    def step(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        result = original(optimizer, *args, **kwargs)
        steps.drop((index for index, each in enumerate(optimizers) if each is optimizer), is_step=True)
        return result

    override(undo, scaler, "step", step)


def has_gradients(optimizers: Iterable[Optimizer]) -> bool:
    """Return whether any of the optimizers' parameters has a gradient."""
    return any(each is not None for each in gradients_of(optimizers))


def gradients_of(optimizers: Iterable[Optimizer]) -> Iterator[Tensor | None]:
    """Iterate over the gradients of all of the optimizers' parameters."""
    return (each.grad for optimizer in optimizers for each in parameters_of(optimizer))


def discard_if_empty(compressor: Compressor, gradients: Iterable[Tensor | None]) -> None:
    """Clear the stored error if gradients that were averaged, and never applied, are now None or zero."""
    parts = [local_tensor(each) for each in gradients if each is not None and not each.is_sparse]
    if not parts:
        compressor.discard()
    elif filled := [each.any() for each in [part for part in parts if part.numel()][-PROBED_GRADIENTS:]]:
        # With CPU offload, the gradients may be on different devices.
        compressor.discard(~torch.stack([each.to(filled[0].device) for each in filled]).any())


def discard_if_step_is_empty(compressor: Compressor, optimizers: list[Optimizer], index: int) -> None:
    """Clear the stored error if the loop has emptied the gradients, and then steps all the same."""
    if not has_gradients(optimizers):
        compressor.discard()
    elif probes := list(islice(_probes(optimizers[index]), PROBED_GRADIENTS)):
        compressor.discard(~torch.cat([each.to(probes[0]) for each in probes]).any())


def before_backward(parameters: Iterable[Tensor], action: Callable[[], None], undo: ExitStack) -> None:
    """Call `action` once in each backward pass, before it adds to any of their gradients, until `undo` is closed."""
    last_pass = None

    def hook(_: Tensor) -> None:
        nonlocal last_pass
        if last_pass != (last_pass := backward_pass_id()):
            action()

    for parameter in parameters:
        if parameter.requires_grad:
            undo.callback(parameter.register_hook(hook).remove)


def _probes(optimizer: Optimizer) -> Iterator[Tensor]:
    """Yield the start of each gradient, the last layer's first. An embedding's may be zero for good reasons."""
    for parameter in reversed(list(parameters_of(optimizer))):
        if (
            parameter.grad is not None
            and not parameter.grad.is_sparse
            and local_tensor(parameter.grad).numel()
        ):
            yield local_tensor(parameter.grad).flatten()[:PROBED_VALUES]
