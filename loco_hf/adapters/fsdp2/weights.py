"""FSDP2's all-gather of weights: compressed for `weight_bits`, and otherwise exact."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from loco_hf.adapters.base import refuse_weight_bits
from loco_hf.adapters.fsdp2.refusals import check_gather
from loco_hf.adapters.fsdp2.units import Allocating, Unit, collectives
from loco_hf.adapters.private import require
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.weight_watch import WeightWatch
from loco_hf.comm.weights import NodeCopy, QuantizedGather


class WeightGathers:
    def __init__(self, units: list[Unit], exchange: Exchange) -> None:
        config = exchange.config
        self._units = [unit for unit in units if unit.shards]
        if not self._units:
            refuse_weight_bits(config, "with a shard size of 1, FSDP2 gathers no weights. Shard the model")
        for unit in self._units:
            check_gather(unit, config)
        self._exchange = exchange
        self.watch: WeightWatch | None = None
        if config.weight_bits == 4:
            require(torch._C, "_current_graph_task_id")
            groups = {tuple(dist.get_process_group_ranks(u.shards)): u.shards for u in units if u.shards}
            if len(groups) > 1:
                refuse_weight_bits(config, "the units are sharded over different groups. Use weight_bits=8")
            params = [param for unit in self._units for param in unit.params]
            self.watch = WeightWatch(
                exchange.weight_link(groups.popitem()[1]),
                [name for unit in self._units for name in unit.names],
                lambda: [param._sharded_param_data for param in params],
                exchange.device,
            )
        self._forward_depth = 0
        self._checked = False

    def attach(self, model: nn.Module, undo: ExitStack) -> None:
        for unit in self._units:
            # Weights that are gathered now came the other way, and would be used as they are.
            unit.module.reshard()
            undo.callback(unit.module.reshard)
            unit.take_over(undo, "all_gather", _AllGather(unit, self._gather_for(unit)))
        if self.watch:
            undo.callback(model.register_forward_pre_hook(self._enter_forward, prepend=True).remove)
            undo.callback(model.register_forward_hook(self._leave_forward, always_call=True).remove)

    def _gather_for(self, unit: Unit) -> Callable[[Tensor, Tensor], None]:
        assert unit.shards is not None
        exchange, watch = self._exchange, self.watch
        layout = unit.sharded_layout(range(len(unit.params)))
        parts = (
            exchange.weight_link(unit.shards),
            layout,
            exchange.compressor.backend,
            exchange.config.block_size,
        )
        if watch is None:
            return QuantizedGather(*parts).gather
        node_copy = NodeCopy(*parts)

        def gather(shard: Tensor, out: Tensor) -> None:
            # Backward must see the weights that forward saw. A gather outside any forward is always checked.
            if not self._checked and torch._C._current_graph_task_id() == -1:
                watch.agree()
                self._checked = self._forward_depth > 0
            node_copy.gather(shard, out, *watch.take(unit.names))

        return gather

    @torch.compiler.disable
    def _enter_forward(self, *_: Any) -> None:
        self._forward_depth += 1
        self._checked = False

    @torch.compiler.disable
    def _leave_forward(self, *_: Any) -> None:
        self._forward_depth = max(0, self._forward_depth - 1)
        self._checked = False


def attach_plain_gathers(units: list[Unit], exchange: Exchange, undo: ExitStack) -> None:
    """gloo's own all-gather holds a slow link 1.5 times as long as its bytes need, so on CPU we do it."""
    for unit in units:
        group = unit.group
        if unit.shards and not unit.replicas and type(group._all_gather_comm) is collectives.DefaultAllGather:
            gather = exchange.weight_link(unit.shards).gather_rows
            unit.take_over(undo, "all_gather", _AllGather(unit, gather))


class _AllGather(Allocating):
    def __init__(self, unit: Unit, gather: Callable[[Tensor, Tensor], None]) -> None:
        self._unit, self._gather, self._stock = unit, gather, unit.group._all_gather_comm

    def __call__(
        self, output_tensor: Tensor, input_tensor: Tensor, group: dist.ProcessGroup, async_op: bool = False
    ) -> Any:
        if self._unit.group.is_sharded_post_forward:
            # With `reshard_after_forward=n`, this regathers weights that are already decoded.
            return self._stock(
                output_tensor=output_tensor, input_tensor=input_tensor, group=group, async_op=async_op
            )
        self._gather(input_tensor, output_tensor)
        return None
