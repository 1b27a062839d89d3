"""Noticing what a loop does past LoCo's hooks: swapping weights, evaluating a submodule, or sharing weights itself."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from loco_hf.adapters.models import uncompiled
from loco_hf.adapters.optimizers import parameters_of
from loco_hf.adapters.private import local_tensor, surround

PROBED_PARAMETERS, PROBED_VALUES = 8, 256


class SwapProbe:
    """Tells from a few entries whether the loop has put other weights into the model since a given moment."""

    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        self._optimizers = optimizers
        self._remembered: Tensor | None = None
        self._probed: list[Tensor] = []

    def remember(self) -> None:
        """Take the present weights as those to compare with. It does not wait for the device."""
        self._remembered = self._read()

    def forget(self) -> None:
        """Take no weights as swapped, until the next `remember`."""
        self._remembered = None

    def is_swapped(self) -> bool:
        """Return whether most of the probed entries have changed since `remember`. Pruned ones do not count."""
        if self._remembered is None or (now := self._read()).shape != self._remembered.shape:
            return False
        is_live = now != 0
        return bool(((now != self._remembered) & is_live).sum() * 2 > is_live.sum())

    def _read(self) -> Tensor:
        if not self._probed:
            trained = [each for one in self._optimizers for each in parameters_of(one) if each.requires_grad]
            self._probed = trained[:: max(1, len(trained) // PROBED_PARAMETERS)]
        parts = [local_tensor(each).flatten()[:PROBED_VALUES] for each in self._probed]
        return torch.cat([each.to(parts[0].device, torch.float32) for each in parts] or [torch.zeros(0)])


class EvaluationWatch:
    """Calls `action` when any part of `model` first runs without gradients after `model.eval()`.

    `generate()` and `unwrap_model()` go round the wrapper's forward hooks. A hook on each module would be copied and
    pickled with the model, so this uses a global one, and only for as long as it is needed.
    """

    def __init__(
        self, model: nn.Module, is_needed: Callable[[], bool], action: Callable[[], None], undo: ExitStack
    ) -> None:
        model = uncompiled(model)
        self._model, self._is_needed, self._action = model, is_needed, action
        self._handle: Any = None
        self._modules = set(map(id, model.modules()))
        # A module with its own `__deepcopy__` would hand its copies a `train` that acts on the original.
        if not hasattr(type(model), "__deepcopy__"):
            surround(undo, model, "train", after=self._follow_mode)
        undo.callback(self.stop)

    def stop(self) -> None:
        """Stop watching until the next `model.eval()`."""
        if self._handle is not None:
            self._handle.remove()
            self._handle = None

    def _follow_mode(self) -> None:
        self.stop()
        if not self._model.training and self._is_needed():
            hook = torch.compiler.disable(self._before_forward)
            self._handle = nn.modules.module.register_module_forward_pre_hook(hook)

    def _before_forward(self, module: nn.Module, _: Any) -> None:
        if id(module) in self._modules and not torch.is_grad_enabled():
            self.stop()
            self._action()


def collectives_beyond(ranks: Sequence[int]) -> int:
    """Count the collectives so far in those of this rank's process groups that reach beyond `ranks`."""
    total = 0
    groups: list[Any] = list(dist.distributed_c10d._world.pg_map)
    for group in groups:
        if not set(dist.get_process_group_ranks(group)) <= set(ranks):
            try:
                total += group._get_sequence_number_for_group()
            except (AttributeError, RuntimeError):
                continue  # Only gloo, NCCL and UCC keep a count.
    return total
