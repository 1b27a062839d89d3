"""Giving each FSDP2 unit a hook for its gradients, and with `weight_bits` one for its weights."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch.distributed as dist
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.fsdp2.gradients import GradientHook
from loco_hf.adapters.fsdp2.samples import GradientSamples
from loco_hf.adapters.fsdp2.units import find_units
from loco_hf.adapters.fsdp2.weights import WeightGathers, count_gathers, plain_gathers
from loco_hf.adapters.models import submodules, trained_outside
from loco_hf.adapters.optimizers import discard_on_zero_grad
from loco_hf.comm.deferred import DeferredReduce
from loco_hf.comm.exchange import Exchange
from loco_hf.config import LoCoConfig


class FSDP2Adapter(Adapter):
    """Connects FSDP2 to LoCo through its custom collectives."""

    keeps_sums = True

    @staticmethod
    def matches(model: Any) -> bool:
        """Return whether `fully_shard` was applied to the model or to a part of it."""
        return bool(submodules(model, FSDPModule))

    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None:
        self._model = model
        self._units = units = find_units(model)
        self.name = "FSDP2 (HSDP)" if any(unit.replicas for unit in units) else "FSDP2"
        self.exchange = Exchange(config, node_names, units[0].group.device)
        self._deferred = DeferredReduce(self.exchange, on_discard=self.self_check.discard_sample)
        self._hooks = [
            GradientHook(unit, self.exchange, self._deferred)
            for unit in units
            if unit.replicas or unit.shards
        ]
        self._samples = GradientSamples(
            [hook.unit for hook in self._hooks], self.self_check, self.exchange, self._deferred
        )
        self._gathers = WeightGathers(units, self.exchange, self.self_check) if config.weight_bits else None
        self._plain_gathers = [] if self._gathers else plain_gathers(units, self.exchange)
        self.weights = self._gathers.prefetcher if self._gathers else None

    def not_averaged(self, model: Any, optimizer: Any) -> list[str]:
        """Return the names of the trained parameters that are outside every unit."""
        averaged = [each for unit in self._units for each in unit.parameters_in_modules()]
        # A DTensor over all the ranks, as experts may be, gets its whole gradient without FSDP2.
        ranks = {rank for group in self.exchange.reducers for rank in dist.get_process_group_ranks(group)}
        averaged += [
            each
            for each in set(model.parameters()).difference(averaged)
            if isinstance(each, DTensor) and ranks <= set(each.device_mesh.mesh.flatten().tolist())
        ]
        return trained_outside(model, optimizer, averaged)

    def bytes_gathered_between_nodes(self) -> float:
        """Return what forward and backward gather, for the units whose shards span nodes."""
        crossing = [unit for unit in self._units if unit.shards and self.exchange.spans_nodes(unit.shards)]
        return sum(unit.bytes_gathered() for unit in crossing)

    def match_reference(self, reference: Any) -> None:
        """With `weight_bits=8`, also gather the reference model's weights in 8 bits."""
        if self._gathers and self.exchange.config.weight_bits == 8:
            self._gathers.round_alike(reference)

    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        """Take over each unit's collectives until `undo` is closed."""
        undo.callback(self._deferred.close)
        discard_on_zero_grad(self._deferred, self.exchange, [self._model, *optimizer], undo)
        for hook in self._hooks:
            hook.attach(self._hooks, undo)
        self._samples.attach(undo)
        if self._gathers:
            self._gathers.attach(self._model, undo)
        for gather in self._plain_gathers:
            gather.attach(self.self_check, undo)
        for unit in self._units:
            count_gathers(unit, self.exchange, undo)

    def has_pending_gradients(self) -> bool:
        """Return whether a gradient is still in flight, or summed inside the node."""
        return self._deferred.has_pending_gradients()
