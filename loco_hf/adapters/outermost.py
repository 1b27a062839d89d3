"""Finding the module at which a forward pass began. That need not be the root: peft's `generate` starts below it."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack

import torch
from torch import nn

from loco_hf.adapters.private import in_backward


class Outermost:
    """Reports when a forward pass begins and ends.

    `on_change` is called with the outermost module as a pass begins, and with None as it ends. Recomputing
    activations during backward does not count as a pass.
    """

    def __init__(self, on_change: Callable[[nn.Module | None], None]) -> None:
        """Start with no module running."""
        self._on_change = on_change
        self._running: list[nn.Module] = []

    @property
    def is_running(self) -> bool:
        """Whether one of the modules is in its forward call."""
        return bool(self._running)

    def attach(self, modules: Iterable[nn.Module], undo: ExitStack) -> None:
        """Add forward hooks to the modules until `undo` is closed."""
        # A deep copy of a module would copy the owner of a bound method.
        enter, leave = (lambda module, _: self._enter(module)), (lambda *_: self._leave())
        for module in modules:
            undo.callback(module.register_forward_pre_hook(enter, prepend=True).remove)
            undo.callback(module.register_forward_hook(leave, always_call=True).remove)

    def forget(self) -> None:
        """Record that no module is running, in case an interrupt has skipped the hooks."""
        self._running.clear()
        self._on_change(None)

    @torch.compiler.disable
    def _enter(self, module: nn.Module) -> None:
        # An interrupt ends a pass without its hooks, and all later ones would count as part of it.
        if module in self._running:
            del self._running[self._running.index(module) :]
        self._running.append(module)
        if len(self._running) == 1 and not in_backward():
            self._on_change(module)

    @torch.compiler.disable
    def _leave(self) -> None:
        del self._running[-1:]
        if not self._running and not in_backward():
            self._on_change(None)
