"""FSDP2's all-gather of weights: compressed for `weight_bits`, and otherwise exact."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule

from loco_hf.adapters.fsdp2.copies import UnitCopy, pieces_of
from loco_hf.adapters.fsdp2.refusals import check_gather
from loco_hf.adapters.fsdp2.samples import sample_gathers
from loco_hf.adapters.fsdp2.units import Allocating, Unit, collectives, find_units
from loco_hf.adapters.models import submodules
from loco_hf.adapters.outermost import Outermost
from loco_hf.adapters.private import in_backward
from loco_hf.adapters.refusals import refuse_reference, refuse_weight_bits
from loco_hf.comm import streams
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.weights.dirty_checks import DirtyChecks
from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.prefetch import WeightPrefetcher
from loco_hf.comm.weights.quantized import QuantizedGather
from loco_hf.self_check.schedule import SelfCheck


class WeightGathers:
    def __init__(self, units: list[Unit], exchange: Exchange, check: SelfCheck) -> None:
        config = exchange.config
        self._units = [unit for unit in units if unit.shards]
        if not self._units:
            refuse_weight_bits(config, "with a shard size of 1, FSDP2 gathers no weights. Shard the model")
        for unit in self._units:
            check_gather(unit, config)
        self._exchange, self._check = exchange, check
        self.feed: WeightPrefetcher | None = None
        self._copies: dict[Unit, UnitCopy] = {}
        if config.weight_bits == 4:
            groups = {tuple(dist.get_process_group_ranks(u.shards)): u.shards for u in units if u.shards}
            if len(groups) > 1:
                refuse_weight_bits(config, "the units are sharded over different groups. Use weight_bits=8")
            by_unit = {unit: pieces_of(unit) for unit in self._units}
            pieces = [piece for each in by_unit.values() for piece in each]
            names = [piece.name for piece in pieces]
            self.feed = WeightPrefetcher(
                exchange, groups.popitem()[1], names, lambda: [piece.master() for piece in pieces]
            )
            self._copies = {unit: UnitCopy(unit, own, exchange, self.feed) for unit, own in by_unit.items()}
            self._unit_of = {copy: unit for unit, own in self._copies.items() for copy in own.copies}
            self._looks = DirtyChecks(self.feed)
        self._changed: set[Unit] = set()
        self._gathers = [AllGather(unit, self._gather_for(unit), config.self_check) for unit in self._units]

    def round_alike(self, reference: Any) -> None:
        """Equal shards round to equal values."""
        units = find_units(reference) if submodules(reference, FSDPModule) else []
        if not units or {unit.shards and unit.shards.size() for unit in units}.isdisjoint(
            unit.shards and unit.shards.size() for unit in self._units
        ):
            raise refuse_reference()
        ours = {id(unit.group) for unit in self._units}
        for unit in units:
            if unit.shards and id(unit.group) not in ours:
                check_gather(unit, self._exchange.config)
                self._gathers.append(AllGather(unit, self._gather_for(unit), sampled=False))

    def attach(self, model: nn.Module, undo: ExitStack) -> None:
        for gather in self._gathers:
            # Weights that are gathered now came the other way, and would be used as they are.
            gather.unit.module.reshard()
            undo.callback(gather.unit.module.reshard)
            gather.attach(self._check, undo, functools.partial(self._take_changed, gather.unit))
        if self.feed:
            undo.callback(self.feed.close)
            self._follow_forward(model, undo)

    def _follow_forward(self, model: nn.Module, undo: ExitStack) -> None:
        paths = {module: path for path, module in model.named_modules()}
        inside: dict[str, list[NodeCopy]] = {}
        for unit in self._units:
            for module in unit.group.modules:
                parts = paths[module].split(".")
                for depth in range(len(parts) + 1):
                    inside.setdefault(".".join(parts[:depth]), []).extend(self._copies[unit].copies)
        outermost = Outermost(
            lambda module: self._looks.follow(() if module is None else inside[paths[module]])
        )
        outermost.attach((module for module, path in paths.items() if path in inside), undo)

    def _gather_for(self, unit: Unit) -> Callable[[Tensor, Tensor], None]:
        assert unit.shards is not None
        if self.feed:
            return lambda _, out: self._gather_from_copy(unit, out)
        exchange, layout = self._exchange, unit.sharded_layout(range(len(unit.params)))
        link = exchange.weight_link(unit.shards)
        quantized = QuantizedGather(link, layout, exchange.compressor.backend, exchange.config.block_size)
        return lambda shard, out: quantized.start(shard, out)()

    def _gather_from_copy(self, unit: Unit, out: Tensor) -> None:
        unused = self._looks.before_gather(self._copies[unit].copies, in_backward())
        if (sample := self._check.weights) is not None:
            sample.forget(name for copy in unused for name in self._unit_of[copy].names)
        if self._copies[unit].fill(out):
            self._changed.add(unit)

    def _take_changed(self, unit: Unit) -> bool:
        changed = unit in self._changed
        self._changed.discard(unit)
        return changed


def plain_gathers(units: list[Unit], exchange: Exchange) -> list["AllGather"]:
    """gloo's own all-gather holds a slow link 1.5 times as long as its bytes need, so there we do it."""
    return [
        AllGather(unit, exchange.weight_link(unit.shards).gather_rows, exchange.config.self_check)
        for unit in units
        if unit.shards
        and not unit.replicas
        and streams.current(exchange.device) is None
        and type(unit.group._all_gather_comm) is collectives.DefaultAllGather
    ]


class AllGather(Allocating):
    def __init__(self, unit: Unit, gather: Callable[[Tensor, Tensor], None], sampled: bool) -> None:
        self.unit, self._gather, self._stock, self._sampled = (
            unit,
            gather,
            unit.group._all_gather_comm,
            sampled,
        )

    def attach(
        self, check: SelfCheck, undo: ExitStack, has_changed: Callable[[], bool] = lambda: False
    ) -> None:
        self.unit.take_over(undo, "all_gather", self)
        if self._sampled:
            sample_gathers(self.unit, check, has_changed, undo)

    def __call__(
        self, output_tensor: Tensor, input_tensor: Tensor, group: dist.ProcessGroup, async_op: bool = False
    ) -> Any:
        if self.unit.group.is_sharded_post_forward:
            # With `reshard_after_forward=n`, this regathers weights that are already decoded.
            return self._stock(
                output_tensor=output_tensor, input_tensor=input_tensor, group=group, async_op=async_op
            )
        self._gather(input_tensor, output_tensor)
        return None
