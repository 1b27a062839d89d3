"""Which of a model's modules a forward pass began at. It may be entered below its root, as by peft's `generate`."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack

import torch
from torch import nn

from loco_hf.adapters.private import in_backward


class Outermost:
    def __init__(self, on_change: Callable[[nn.Module | None], None]) -> None:
        """`on_change` gets the module as a forward pass begins, and None as it ends. Recomputing is no such pass."""
        self._on_change = on_change
        self._running: list[nn.Module] = []

    @property
    def is_running(self) -> bool:
        return bool(self._running)

    def attach(self, modules: Iterable[nn.Module], undo: ExitStack) -> None:
        # A deep copy of a module would copy the owner of a bound method.
        enter, leave = (lambda module, _: self._enter(module)), (lambda *_: self._leave())
        for module in modules:
            undo.callback(module.register_forward_pre_hook(enter, prepend=True).remove)
            undo.callback(module.register_forward_hook(leave, always_call=True).remove)

    def forget(self) -> None:
        """For when no module can be running."""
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
