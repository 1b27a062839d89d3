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
    """Tells from a few entries whether the loop has put other weights into the model since its last step."""

    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        self._optimizers = optimizers
        self._probed: list[Tensor] = []
        self._after_step: Tensor | None = None
        self._after_preview: Tensor | None = None
        self._has_moved: Tensor | None = None

    def note_step(self) -> None:
        """Take the present weights as those that training has made. It does not wait for the device."""
        before, now = self._after_step, self._read()
        if before is not None and before.shape == now.shape:
            self._has_moved = (
                (now != before) if self._has_moved is None else self._has_moved | (now != before)
            )
        else:
            self._has_moved = None
        self._after_step = now

    def note_preview(self, is_shown: bool) -> None:
        """Take the present weights as the one model that all ranks hold, or record that they no longer do."""
        self._after_preview = self._read() if is_shown else None

    def is_swapped(self) -> bool:
        """Return whether the weights have been replaced since `note_step`."""
        return self._differs_from(self._after_step)

    def is_as_trained(self) -> bool:
        """Return whether the weights are those of `note_step`, but for a few edits, and not those of a preview."""
        if self._after_step is None or self._after_preview is None or self.is_swapped():
            return False
        now = self._read()
        return bool((now != self._after_step).sum() <= (now != self._after_preview).sum())

    def is_preview_swapped(self) -> bool:
        """Return whether the weights have been replaced since `note_preview`."""
        return self._differs_from(self._after_preview)

    def _differs_from(self, before: Tensor | None) -> bool:
        """Return whether most probed entries have changed. Pruned ones, and those that never train, do not count."""
        if before is None or (now := self._read()).shape != before.shape:
            return False
        is_live = now != 0
        if self._has_moved is not None and self._has_moved.any():
            is_live &= self._has_moved
        return bool(((now != before) & is_live).sum() * 2 > is_live.sum())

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
