"""Where a step ends, even one that the optimizer never takes. Nodes must count alike to meet at one place."""

import functools
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

from torch import nn
from torch.optim import Optimizer

from loco_hf.adapters.optimizers import parameters_of
from loco_hf.adapters.private import in_backward, override, surround


class StepClock:
    """A step ends once each optimizer has applied a new gradient, or been skipped by the scaler, or dropped it."""

    def __init__(
        self, optimizers: list[Optimizer], reduces: Callable[[], int], on_end: Callable[[bool], None]
    ) -> None:
        """`reduces` grows in each backward pass. `on_end` is told whether the weights may change now."""
        self._optimizers, self._reduces, self._on_end = optimizers, reduces, on_end
        self._ended_at = 0
        self._forward_at = -1
        self._done_at = [0] * len(optimizers)
        self._stepping = False

    def watch_drops(self, modules: Iterable[nn.Module], undo: ExitStack) -> None:
        everyone = range(len(self._optimizers))
        for module in modules:
            surround(undo, module, "zero_grad", after=functools.partial(self._dropped, everyone))
        for index, optimizer in enumerate(self._optimizers):
            surround(undo, optimizer, "zero_grad", after=functools.partial(self._dropped, [index]))

    def watch_scaler(self, scaler: Any, undo: ExitStack) -> None:
        stock = scaler.step

        def step(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
            result = stock(optimizer, *args, **kwargs)
            self._done(index for index, each in enumerate(self._optimizers) if each is optimizer)
            return result

        override(undo, scaler, "step", step)

    def before_step(self) -> None:
        self._stepping = True

    def after_step(self, index: int) -> None:
        self._stepping = False
        self._done([index])

    def before_forward(self) -> None:
        """The last chance: some optimizers had no part in the step, or its gradient was dropped by hand."""
        if self._is_open() and (self._reduces() in self._done_at or not self._has_gradients()):
            self._end(may_change_weights=self._forward_at != self._reduces())
        self._forward_at = self._reduces()

    def _dropped(self, indices: Iterable[int]) -> None:
        # Some loops call zero_grad() between forward and backward, where the weights must hold still.
        self._done(indices, may_change_weights=self._forward_at != self._reduces())

    def _done(self, indices: Iterable[int], may_change_weights: bool = True) -> None:
        if self._stepping:
            return
        for index in indices:
            self._done_at[index] = self._reduces()
        if self._is_open() and min(self._done_at) == self._reduces():
            self._end(may_change_weights)

    def _is_open(self) -> bool:
        return self._reduces() != self._ended_at and not self._stepping and not in_backward()

    def _has_gradients(self) -> bool:
        return any(
            each.grad is not None for optimizer in self._optimizers for each in parameters_of(optimizer)
        )

    def _end(self, may_change_weights: bool) -> None:
        self._ended_at = self._reduces()
        self._on_end(may_change_weights)
