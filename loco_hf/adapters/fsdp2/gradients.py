"""FSDP2's reduce-scatter, or under HSDP its all-reduce across replicas."""

import functools
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.courier import Courier
from loco_hf.adapters.fsdp2.units import Allocating, Unit, without_padding
from loco_hf.adapters.private import override
from loco_hf.adapters.refusals import check_dtypes, refuse_second_hook
from loco_hf.adapters.replicas import factor_of
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction
from loco_hf.errors import LoCoError


class GradientHook(Allocating):
    """One unit's reduce. FSDP2 does not say which parameters a buffer holds, so we look just before it does."""

    def __init__(self, unit: Unit, exchange: Exchange, courier: Courier) -> None:
        self.unit, self._exchange, self._courier = unit, exchange, courier
        group = unit.group
        if (foreign := unit.foreign_reduce()) is not None:
            raise refuse_second_hook("FSDP2", foreign)
        trainable = tuple(i for i, param in enumerate(unit.params) if param.sharded_param.requires_grad)
        check_dtypes(map(unit.reduce_dtype, trainable))
        self._reducer = exchange.reducer(unit.replicas or group._reduce_scatter_process_group)
        if not unit.replicas:
            exchange.keep_several_under_way(self._reducer.link)
        self._layout = functools.lru_cache(maxsize=8)(self._make_layout)
        self._reducer.prepare(self._layout(trainable)[0], replicate=bool(unit.replicas))
        self._present = trainable
        self._recipient: _Gradients | None = None
        self._hooked_anywhere: bool | None = None

    def attach(self, undo: ExitStack) -> None:
        unit, group = self.unit, self.unit.group
        if unit.replicas:
            unit.take_over_replicas(undo, self._all_reduce)
        else:
            unit.take_over(undo, "reduce_scatter", self)
        post_backward, finalize_backward = group.post_backward, group.finalize_backward

        @torch.compiler.disable
        def post_backward_with_layout(*args: Any) -> None:
            self._present, self._recipient = unit.with_gradient(), None
            post_backward(*args)
            if self._recipient is not None:
                self._recipient.bind()
            self._recipient = None

        def finalize_with_late_gradients() -> None:
            finalize_backward()
            self._courier.finish(self)

        override(undo, group, "post_backward", post_backward_with_layout)
        override(undo, group, "finalize_backward", finalize_with_late_gradients)

    def __call__(
        self,
        output_tensor: Tensor,
        input_tensor: Tensor,
        group: dist.ProcessGroup,
        op: Any,
        async_op: bool = False,
    ) -> None:
        self._reducer = self._exchange.reducer(group)
        self._reduce(input_tensor, output_tensor, factor_of(op, group.size()))

    def _all_reduce(self, buffer: Tensor, factor: float) -> None:
        self._reduce(buffer, buffer, factor)

    def _reduce(self, source: Tensor, out: Tensor, factor: float) -> None:
        unit = self.unit
        layout, offsets = self._layout(self._present)
        if len(out) != offsets[-1]:
            raise LoCoError(
                f"FSDP2 is reducing {len(out)} values where LoCo expected {offsets[-1]}, so it cannot tell the "
                "parameters apart. This torch lays the buffer out differently; use a tested version."
            )
        before, after = unit.divisors(source.dtype)
        if not self._is_read_at_once():
            self._recipient = _Gradients([unit.params[i] for i in self._present], offsets, 1 / after)
        job = Reduction(layout, replicate=bool(unit.replicas), factor=factor, unit=before)
        self._courier.reduce(self, self._reducer, job, source, out, self._recipient)

    def _is_read_at_once(self) -> bool:
        """One rank alone may have a hook, for logging, yet all must hold a micro-batch or none. They agree once."""
        hooked = self.unit.has_gradient_hooks()
        if not self._exchange.should_sum_in_node(self._reducer):
            return hooked or self.unit.copies_gradients_to_host()
        if self._hooked_anywhere is None:
            flag = torch.full((1,), int(hooked), device=self._exchange.device)
            dist.all_reduce(flag, group=self.unit.replicas or self.unit.shards)
            self._hooked_anywhere = bool(flag)
        return self._hooked_anywhere

    def _make_layout(self, present: tuple[int, ...]) -> tuple[Layout, list[int]]:
        unit = self.unit
        offsets = unit.offsets(present)
        if not unit.replicas:
            return unit.sharded_layout(present), offsets
        sizes = map(unit.own_size, present)
        return self._reducer.all_reduce_layout(
            zip((unit.names[i] for i in present), offsets, sizes, strict=False)
        ), offsets


class _Gradients:
    """The `.grad` tensors that one reduce went into. A result never goes to any that replace them."""

    def __init__(self, params: list[Any], offsets: list[int], factor: float) -> None:
        self._params, self._offsets, self._factor = params, offsets, factor
        self._grads: list[Any] = []

    def bind(self) -> None:
        self._grads = [param.sharded_param.grad for param in self._params]

    def is_current(self) -> bool:
        return all(
            param.sharded_param.grad is grad for param, grad in zip(self._params, self._grads, strict=True)
        )

    def add(self, result: Tensor) -> None:
        for param, grad, offset in zip(self._params, self._grads, self._offsets, strict=False):
            local = grad.to_local()
            local.add_(without_padding(param, result, offset).to(local.device), alpha=self._factor)
