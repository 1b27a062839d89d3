"""Replacing FSDP2's all-gather of weights."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule

from loco_hf.adapters.fsdp2.copies import UnitCopy, gather_inputs
from loco_hf.adapters.fsdp2.refusals import check_gather
from loco_hf.adapters.fsdp2.samples import sample_gathers
from loco_hf.adapters.fsdp2.units import Allocating, Unit, collectives, find_units
from loco_hf.adapters.models import submodules
from loco_hf.adapters.outermost import Outermost
from loco_hf.adapters.private import in_backward, surround
from loco_hf.adapters.refusals import refuse_reference, refuse_weight_bits
from loco_hf.comm import streams
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.weights.dirty_checks import DirtyChecks
from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.prefetch import WeightPrefetcher
from loco_hf.comm.weights.quantized import QuantizedGather
from loco_hf.self_check.schedule import SelfCheck


class WeightGathers:
    """Compresses the all-gathers of all units, as `weight_bits` says."""

    def __init__(self, units: list[Unit], exchange: Exchange, check: SelfCheck) -> None:
        config = exchange.config
        self._units = [unit for unit in units if unit.shards]
        if not self._units:
            refuse_weight_bits(config, "with a shard size of 1, FSDP2 gathers no weights. Shard the model")
        for unit in self._units:
            check_gather(unit, config)
        self._exchange, self._check = exchange, check
        self.prefetcher: WeightPrefetcher | None = None
        self._copies: dict[Unit, UnitCopy] = {}
        if config.weight_bits == 4:
            groups = {tuple(dist.get_process_group_ranks(u.shards)): u.shards for u in units if u.shards}
            if len(groups) > 1:
                refuse_weight_bits(config, "the units are sharded over different groups. Use weight_bits=8")
            by_unit = {unit: gather_inputs(unit) for unit in self._units}
            inputs = [item for each in by_unit.values() for item in each]
            names = [item.name for item in inputs]
            self.prefetcher = WeightPrefetcher(
                exchange, groups.popitem()[1], names, lambda: [item.master() for item in inputs]
            )
            self._copies = {
                unit: UnitCopy(unit, own, exchange, self.prefetcher) for unit, own in by_unit.items()
            }
            self._unit_of = {copy: unit for unit, own in self._copies.items() for copy in own.copies}
            self._dirty_checks = DirtyChecks(self.prefetcher)
        self._changed: set[Unit] = set()
        self._reference_units: list[Unit] = []
        self._gathers = [AllGather(unit, self._gather_for(unit), config.self_check) for unit in self._units]

    def round_alike(self, reference: Any) -> None:
        """Gather a reference model's weights in 8 bits too. If it is sharded alike, equal weights stay equal."""
        units = find_units(reference) if submodules(reference, FSDPModule) else []
        if not units or {unit.shards and unit.shards.size() for unit in units}.isdisjoint(
            unit.shards and unit.shards.size() for unit in self._units
        ):
            raise refuse_reference()
        ours = {id(unit.group) for unit in self._units}
        for unit in units:
            if unit.shards and id(unit.group) not in ours:
                check_gather(unit, self._exchange.config)
                self._reference_units.append(unit)
                self._gathers.append(AllGather(unit, self._gather_for(unit), sampled=False))

    def attach(self, model: nn.Module, undo: ExitStack) -> None:
        """Take over the all-gathers until `undo` is closed."""
        for gather in self._gathers:
            # Weights that are gathered now came the other way, and would be used as they are.
            gather.unit.forget_gathered()
            undo.callback(gather.unit.forget_gathered)
            gather.attach(self._check, undo, functools.partial(self._take_changed, gather.unit))
        for unit in self._reference_units:
            count_gathers(unit, self._exchange, undo)
        if self.prefetcher:
            undo.callback(self.prefetcher.close)
            self._follow_forward(model, undo)

    def _follow_forward(self, model: nn.Module, undo: ExitStack) -> None:
        """Tell the dirty checks which copies each forward pass may gather."""
        paths = {module: path for path, module in model.named_modules()}
        inside: dict[str, list[NodeCopy]] = {}
        for unit in self._units:
            for module in unit.group.modules:
                parts = paths[module].split(".")
                for depth in range(len(parts) + 1):
                    inside.setdefault(".".join(parts[:depth]), []).extend(self._copies[unit].copies)
        outermost = Outermost(
            lambda module: self._dirty_checks.set_forward_pass(
                () if module is None else inside[paths[module]]
            )
        )
        outermost.attach((module for module, path in paths.items() if path in inside), undo)

    def _gather_for(self, unit: Unit) -> Callable[[Tensor, Tensor], None]:
        assert unit.shards is not None
        if self.prefetcher:
            return lambda _, out: self._gather_from_copy(unit, out)
        exchange, layout = self._exchange, unit.sharded_layout(range(len(unit.params)))
        link = exchange.weight_link(unit.shards)
        vectors = [
            name for name, param in zip(unit.names, unit.params, strict=True) if len(param._orig_size) < 2
        ]
        quantized = QuantizedGather(
            link, layout, exchange.compressor.backend, exchange.config.block_size, vectors
        )
        return lambda shard, out: quantized.start(shard, out).wait()

    def _gather_from_copy(self, unit: Unit, out: Tensor) -> None:
        unused = self._dirty_checks.before_gather(self._copies[unit].copies, in_backward())
        if (sample := self._check.weights) is not None:
            sample.forget(name for copy in unused for name in self._unit_of[copy].names)
        if self._copies[unit].fill(out):
            self._changed.add(unit)

    def _take_changed(self, unit: Unit) -> bool:
        changed = unit in self._changed
        self._changed.discard(unit)
        return changed


def plain_gathers(units: list[Unit], exchange: Exchange) -> list["AllGather"]:
    """Return uncompressed all-gathers to use on the CPU.

    gloo's own all-gather occupies a slow link 1.5 times as long as its bytes need.
    """
    return [
        AllGather(unit, exchange.weight_link(unit.shards).all_gather_uncompressed, exchange.config.self_check)
        for unit in units
        if unit.shards
        and not unit.replicas
        and streams.current(exchange.device) is None
        and type(unit.group._all_gather_comm) is collectives.DefaultAllGather
    ]


def count_gathers(unit: Unit, exchange: Exchange, undo: ExitStack) -> None:
    """Add each of the unit's all-gathers to the traffic figures, until `undo` is closed."""
    group = unit.group

    @torch.compiler.disable
    def count() -> None:
        if group._all_gather_result is None or unit.shards is None:
            return
        size = group._all_gather_result.all_gather_output.nbytes
        if group.is_sharded_post_forward:
            exchange.count_collective(group.post_forward_mesh_info.shard_process_group, size)
        else:
            exchange.count_collective(unit.shards, size, compressed=bool(exchange.config.weight_bits))

    surround(undo, group, "wait_for_unshard", before=count)


class AllGather(Allocating):
    """The custom all-gather of one unit. `gather` takes this rank's shard and the output."""

    def __init__(self, unit: Unit, gather: Callable[[Tensor, Tensor], None], sampled: bool) -> None:
        self.unit, self._gather, self._sampled = unit, gather, sampled
        self._original = unit.group._all_gather_comm

    def attach(
        self, check: SelfCheck, undo: ExitStack, has_changed: Callable[[], bool] = lambda: False
    ) -> None:
        """Take over the unit's all-gather until `undo` is closed.

        `has_changed` tells the self-check that a gather has brought new weights.
        """
        self.unit.take_over(undo, "all_gather", self)
        if self._sampled:
            sample_gathers(self.unit, check, has_changed, undo)

    def __call__(
        self, output_tensor: Tensor, input_tensor: Tensor, group: dist.ProcessGroup, async_op: bool = False
    ) -> Any:
        """Gather the unit's weights. FSDP2 calls it to unshard."""
        if self.unit.group.is_sharded_post_forward:
            # With `reshard_after_forward=n`, this regathers weights that are already decoded.
            return self._original(
                output_tensor=output_tensor, input_tensor=input_tensor, group=group, async_op=async_op
            )
        self._gather(input_tensor, output_tensor)
        return None
