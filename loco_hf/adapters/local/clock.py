"""Detection of the end of each training step, including steps that the optimizer skips.

All replica groups must count steps alike, or they would come to a round at different times and hang.
"""

import functools
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

from torch import nn
from torch.optim import Optimizer

from loco_hf.adapters.optimizers import parameters_of
from loco_hf.adapters.private import in_backward, override, surround


class StepClock:
    """Calls `on_end` once for each training step.

    A step begins with a backward pass. It ends when each optimizer has stepped, or has been skipped by the loss
    scaler, or has had its gradients zeroed.
    """

    def __init__(
        self, optimizers: list[Optimizer], reduces: Callable[[], int], on_end: Callable[[bool], None]
    ) -> None:
        """Follow `optimizers`.

        Args:
            optimizers: All optimizers of the model.
            reduces: Returns a count that grows in each backward pass.
            on_end: Is called at the end of a step, with whether the weights may be changed at that moment.
        """
        self._optimizers, self._reduces, self._on_end = optimizers, reduces, on_end
        # These hold the value of `reduces()` at the last end of a step, forward pass, and step of each optimizer.
        self._ended_at = 0
        self._forward_at = -1
        self._done_at = [0] * len(optimizers)
        self._stepping = False

    def hook_zero_grad(self, modules: Iterable[nn.Module], undo: ExitStack) -> None:
        """Treat `zero_grad()` on an optimizer or on one of `modules` as the end of its step."""
        everyone = range(len(self._optimizers))
        for module in modules:
            surround(undo, module, "zero_grad", after=functools.partial(self._after_zero_grad, everyone))
        for index, optimizer in enumerate(self._optimizers):
            surround(undo, optimizer, "zero_grad", after=functools.partial(self._after_zero_grad, [index]))

    def hook_scaler(self, scaler: Any, undo: ExitStack) -> None:
        """Treat the loss scaler's `step()` as the end of an optimizer's step, even if it skips it."""
        original = scaler.step

        def step(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
            result = original(optimizer, *args, **kwargs)
            self._done(index for index, each in enumerate(self._optimizers) if each is optimizer)
            return result

        override(undo, scaler, "step", step)

    def before_step(self) -> None:
        """Note that an optimizer is stepping, so that what its closure does cannot end the step."""
        self._stepping = True

    def after_step(self, index: int) -> None:
        """Note that the optimizer at `index` has stepped."""
        self._stepping = False
        self._done([index])

    def before_forward(self) -> None:
        """End a step that is over, but that no hook has seen the end of.

        That happens if only some of the optimizers have stepped, or if the user has set the gradients to None.
        """
        if self._is_open() and (self._reduces() in self._done_at or not self._has_gradients()):
            self._end(may_change_weights=self._forward_at != self._reduces())
        self._forward_at = self._reduces()

    def _after_zero_grad(self, indices: Iterable[int]) -> None:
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
