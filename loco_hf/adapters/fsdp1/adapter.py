"""Giving each of FSDP1's flat parameters a hook for its gradient."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch.distributed.fsdp import FlatParameter, FullyShardedDataParallel

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.fsdp1.gradients import GradientHook
from loco_hf.adapters.fsdp1.samples import GradientSamples
from loco_hf.adapters.models import submodules, trained_outside
from loco_hf.adapters.optimizers import discard_on_zero_grad
from loco_hf.adapters.private import after_backward, missing, override, require
from loco_hf.adapters.refusals import refuse_weight_bits
from loco_hf.adapters.steps import before_backward
from loco_hf.comm.deferred import DeferredReduce
from loco_hf.comm.exchange import Exchange
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError


class FSDP1Adapter(Adapter):
    """Connects FSDP1 to LoCo. It compresses gradients only, since FSDP1's all-gather cannot be replaced."""

    keeps_sums = True

    @staticmethod
    def matches(model: Any) -> bool:
        """Return whether the model has an FSDP1 wrapper."""
        return bool(submodules(model, FullyShardedDataParallel))

    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None:
        refuse_weight_bits(
            config, "FSDP1 has no all-gather that can be replaced. Use FSDP2 (fsdp_version: 2)"
        )
        # It exists only during backward, so only its declaration can be checked.
        if "_saved_grad_shard" not in FlatParameter.__annotations__:
            raise missing("FlatParameter._saved_grad_shard")
        self._model = model
        wrappers = submodules(model, FullyShardedDataParallel)
        for _, wrapper in wrappers:
            require(wrapper, "_handle", "_comm_hook", "_exec_order_data", "_ignored_params")
            require(wrapper._exec_order_data, "next_iter")
        self._root = wrappers[0][1]
        if len(submodules(self._root, FullyShardedDataParallel)) != len(wrappers):
            raise LoCoError("The model has several FSDP1 roots. Wrap the whole model too, or use FSDP2.")
        self.name = f"FSDP1 ({self._root.sharding_strategy.name})"
        self.exchange = Exchange(config, node_names, self._root.compute_device)
        self._deferred = DeferredReduce(self.exchange, on_discard=self.self_check.discard_sample)
        self._hooks = [
            GradientHook(path, wrapper, self.exchange, self._deferred)
            for path, wrapper in wrappers
            if wrapper._handle
        ]
        self._wrappers = [wrapper for _, wrapper in wrappers]
        self._samples = GradientSamples(wrappers, self.self_check, self.exchange, self._deferred)

    def not_averaged(self, model: Any, optimizer: Any) -> list[str]:
        """Return the names of the trained parameters that FSDP1 neither manages nor was told to ignore."""
        flats = [wrapper._handle.flat_param for wrapper in self._wrappers if wrapper._handle]
        averaged = [*flats, *(param for flat in flats for param in flat._params or ())]
        # What FSDP1 was told to ignore is the user's to average.
        averaged += [param for wrapper in self._wrappers for param in wrapper._ignored_params]
        return trained_outside(model, optimizer, averaged)

    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        """Take over each flat parameter's reduce, and wrap the end of backward, until `undo` is closed."""
        undo.callback(self._deferred.close)
        discard_on_zero_grad(self._deferred, self.exchange, [self._model, *optimizer], undo)
        for hook in self._hooks:
            hook.attach(self._hooks, undo)
        for wrapper in self._wrappers:
            if wrapper._handle:
                self._count_gathers(wrapper._handle, undo)
        self._samples.attach(undo)
        flats = [wrapper._handle.flat_param for wrapper in self._wrappers if wrapper._handle]
        before_backward(flats, self._discard_sums_if_gradients_are_gone, undo)
        # The root calls this once its streams are done, just before it moves the gradients to `.grad`.
        order = self._root._exec_order_data
        next_iter = order.next_iter

        def finish_backward() -> None:
            for hook in self._hooks:
                hook.finish_backward()
            next_iter()
            after_backward(self._after_backward)

        override(undo, order, "next_iter", finish_backward)

    def has_pending_gradients(self) -> bool:
        """Return whether a gradient is still in flight, or summed inside the node."""
        return self._deferred.has_pending_gradients()

    def _after_backward(self) -> None:
        for hook in self._hooks:
            hook.note_visibility()
        self._samples.end_pass()

    def _discard_sums_if_gradients_are_gone(self) -> None:
        """Throw away every unit's sum in the node, if the loop has set all of this rank's gradients to None."""
        visible = [hook for hook in self._hooks if hook.has_visible_gradient]
        if visible and all(hook.has_lost_gradient() for hook in visible):
            for hook in self._hooks:
                hook.discard_sum()

    def _count_gathers(self, handle: Any, undo: ExitStack) -> None:
        original = handle._all_gather_flat_param

        @torch.compiler.disable
        def all_gather(padded: Any) -> Any:
            self.exchange.count_collective(handle.process_group, padded.nbytes)
            return original(padded)

        override(undo, handle, "_all_gather_flat_param", all_gather)
