"""FSDP1's flat parameters, each with a hook for its gradient."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from torch.distributed.fsdp import FlatParameter, FullyShardedDataParallel

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.courier import Courier
from loco_hf.adapters.fsdp1.gradients import Unit
from loco_hf.adapters.fsdp1.samples import GradientSamples
from loco_hf.adapters.models import submodules, trained_outside
from loco_hf.adapters.private import after_backward, missing, override, require
from loco_hf.adapters.refusals import refuse_weight_bits
from loco_hf.comm.exchange import Exchange
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError


class FSDP1Adapter(Adapter):
    keeps_sums = True

    @staticmethod
    def matches(model: Any) -> bool:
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
        self._courier = Courier(self.exchange, self.self_check.discard_sample)
        self._units = [
            Unit(path, wrapper, self.exchange, self._courier) for path, wrapper in wrappers if wrapper._handle
        ]
        self._wrappers = [wrapper for _, wrapper in wrappers]
        self._samples = GradientSamples(wrappers, self.self_check, self.exchange, self._courier)

    def not_averaged(self, model: Any, optimizer: Any) -> list[str]:
        flats = [wrapper._handle.flat_param for wrapper in self._wrappers if wrapper._handle]
        served = [*flats, *(param for flat in flats for param in flat._params or ())]
        # What FSDP1 was told to ignore is the user's to average.
        served += [param for wrapper in self._wrappers for param in wrapper._ignored_params]
        return trained_outside(model, optimizer, served)

    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        self._courier.attach(self._model, optimizer, undo)
        for unit in self._units:
            unit.attach(undo)
        self._samples.attach(undo)
        # The root calls this once its streams are done, just before it moves the gradients to `.grad`.
        order = self._root._exec_order_data
        next_iter = order.next_iter

        def finish_backward() -> None:
            for unit in self._units:
                self._courier.finish(unit)
            next_iter()
            after_backward(self._samples.end_pass)

        override(undo, order, "next_iter", finish_backward)

    def has_pending_gradients(self) -> bool:
        return self._courier.is_busy()
