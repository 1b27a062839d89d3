"""FSDP2's units, each with a hook for its gradients and perhaps one for its weights."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch.distributed as dist
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.courier import Courier
from loco_hf.adapters.fsdp2.gradients import GradientHook
from loco_hf.adapters.fsdp2.samples import GradientSamples
from loco_hf.adapters.fsdp2.units import find_units
from loco_hf.adapters.fsdp2.weights import WeightGathers, plain_gathers
from loco_hf.adapters.models import submodules, trained_outside
from loco_hf.comm.exchange import Exchange
from loco_hf.config import LoCoConfig


class FSDP2Adapter(Adapter):
    keeps_sums = True

    @staticmethod
    def matches(model: Any) -> bool:
        return bool(submodules(model, FSDPModule))

    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None:
        self._model = model
        self._units = units = find_units(model)
        self.name = "FSDP2 (HSDP)" if any(unit.replicas for unit in units) else "FSDP2"
        self.exchange = Exchange(config, node_names, units[0].group.device)
        self._courier = Courier(self.exchange, self.self_check.discard_sample)
        self._hooks = [
            GradientHook(unit, self.exchange, self._courier) for unit in units if unit.replicas or unit.shards
        ]
        self._samples = GradientSamples(
            [hook.unit for hook in self._hooks], self.self_check, self.exchange, self._courier
        )
        self._gathers = WeightGathers(units, self.exchange, self.self_check) if config.weight_bits else None
        self._plain_gathers = [] if self._gathers else plain_gathers(units, self.exchange)
        self.weights = self._gathers.feed if self._gathers else None

    def not_averaged(self, model: Any, optimizer: Any) -> list[str]:
        served = [each for unit in self._units for each in unit.parameters_in_modules()]
        # A DTensor over all the ranks, as experts may be, gets its whole gradient without FSDP2.
        ranks = {rank for group in self.exchange.reducers for rank in dist.get_process_group_ranks(group)}
        served += [
            each
            for each in set(model.parameters()).difference(served)
            if isinstance(each, DTensor) and ranks <= set(each.device_mesh.mesh.flatten().tolist())
        ]
        return trained_outside(model, optimizer, served)

    def bytes_gathered_between_nodes(self) -> float:
        crossing = [unit for unit in self._units if unit.shards and self.exchange.spans_nodes(unit.shards)]
        return sum(unit.bytes_gathered() for unit in crossing)

    def match_reference(self, reference: Any) -> None:
        if self._gathers and self.exchange.config.weight_bits == 8:
            self._gathers.round_alike(reference)

    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        self._courier.attach(self._model, optimizer, undo)
        for hook in self._hooks:
            hook.attach(undo)
        self._samples.attach(undo)
        if self._gathers:
            self._gathers.attach(self._model, undo)
        for gather in self._plain_gathers:
            gather.attach(self.self_check, undo)

    def has_pending_gradients(self) -> bool:
        return self._courier.is_busy()
