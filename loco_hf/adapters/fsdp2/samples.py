"""Showing the self-check FSDP2's gradients and weights, read from each parameter and not from LoCo's layouts."""

import functools
import math
import operator
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from loco_hf.adapters.fsdp2.units import Unit
from loco_hf.adapters.private import after_backward, in_backward, override, require, surround
from loco_hf.adapters.versions import unreduced_gradients
from loco_hf.codec import DTYPES
from loco_hf.comm.deferred import DeferredReduce
from loco_hf.comm.exchange import Exchange
from loco_hf.self_check.gradients import GradientSample
from loco_hf.self_check.schedule import SelfCheck
from loco_hf.self_check.windows import ParameterInfo


class GradientSamples:
    """Passes FSDP2's gradients to the self-check, and tells it when a backward pass ends."""

    def __init__(
        self, units: list[Unit], check: SelfCheck, exchange: Exchange, deferred: DeferredReduce
    ) -> None:
        self._units, self._check, self._exchange, self._deferred = units, check, exchange, deferred
        # Units that have reduced in this pass; those that FSDP2 has not waited for; those with a sum left in the node.
        self._reduced: dict[Unit, None] = {}
        self._open: set[Unit] = set()
        self._partial: set[Unit] = set()
        for unit in units:
            require(unit.group, "reduce_grads", "all_reduce_grads")
            for name, param in zip(unit.names, unit.params, strict=True):
                require(param, "_get_grad_inner_tensor")
                if param.sharded_param.requires_grad:
                    check.trained[name] = _subject(unit, param)
            # Tensor-parallel ranks are in step too, and are the rest of a parameter's mesh.
            mesh = unit.params[0].sharded_param.device_mesh
            check.add_groups([*_groups(unit), *mesh.get_all_groups()])

    def attach(self, undo: ExitStack) -> None:
        """Sample each unit's gradients before and after their reduce, until `undo` is closed."""
        if not self._exchange.config.self_check:
            return
        for unit in self._units:
            surround(
                undo,
                unit.group,
                "post_backward",
                torch.compiler.disable(functools.partial(self._before_reduce, unit)),
            )
            surround(undo, unit.group, "finalize_backward", after=functools.partial(self._finalized, unit))

    @torch.no_grad()
    def _before_reduce(self, unit: Unit) -> None:
        if not unit.group.reduce_grads:
            return
        self._reduced[unit] = None
        self._open.add(unit)
        (self._partial.add if unit.replicas and not unit.group.all_reduce_grads else self._partial.discard)(
            unit
        )
        if (sample := self._check.gradients) is None:
            return
        for index in unit.with_gradient():
            # One that was unfrozen later is sampled from the next check on.
            self._check.trained.setdefault(unit.names[index], _subject(unit, unit.params[index]))
        for name, param in zip(unit.names, unit.params, strict=True):
            if name in sample.windows.rows:
                sample.record_existing(name, _local(param.sharded_param.grad), _offset(unit, param))
                if (gradient := _own_gradient(param)) is not None:
                    sample.record_local(name, _in_shard_order(unit, param, gradient))

    def _finalized(self, unit: Unit) -> None:
        self._open.discard(unit)
        if self._reduced and not self._open:
            after_backward(self._end_pass)

    @torch.no_grad()
    def _end_pass(self) -> None:
        if not self._reduced or self._open or self._partial or not self._deferred.is_empty():
            return
        if (sample := self._check.gradients) is not None:
            for unit in self._reduced:
                # A hook may have changed the gradient, or applied and freed it.
                if not unit.has_gradient_hooks():
                    _receive(unit, sample)
        self._reduced.clear()
        self._check.end_pass(last_of_step=not self._exchange.accumulating())


def sample_gathers(unit: Unit, check: SelfCheck, has_changed: Callable[[], bool], undo: ExitStack) -> None:
    """Sample each pass's first gather of `unit`, and any other for which `has_changed()`."""
    group = unit.group
    assert unit.shards is not None
    plain = {
        name: param
        for index, (name, param) in enumerate(zip(unit.names, unit.params, strict=True))
        if unit.gather_dtype(index) in DTYPES and not unit.gathers_itself(index)
    }
    for name, param in plain.items():
        check.gathered[name] = ParameterInfo(param._orig_size.numel(), (unit.shards,))
    original, sampled_in = group.wait_for_unshard, -1

    @torch.compiler.disable
    def wait_for_unshard(*args: Any, **kwargs: Any) -> None:
        nonlocal sampled_in
        from_masters = group._all_gather_result is not None and not group.is_sharded_post_forward
        original(*args, **kwargs)
        # By backward the masters may have been edited, and forward's weights are then the right ones.
        due = from_masters and (has_changed() or (sampled_in != check.passes and not in_backward()))
        if due and check.weights is not None:
            sampled_in = check.passes
            with torch.no_grad():
                for name, param in plain.items():
                    whole = _in_shard_order(unit, param, _unwrapped(param.unsharded_param))
                    check.weights.record(
                        name, whole, _unwrapped(param.sharded_param).reshape(-1), _offset(unit, param)
                    )

    override(undo, group, "wait_for_unshard", wait_for_unshard)


def _receive(unit: Unit, sample: GradientSample) -> None:
    divisor = unit.group.gradient_divide_factor or math.prod(group.size() for group in _groups(unit))
    for name, param in zip(unit.names, unit.params, strict=True):
        if name in sample.windows.rows:
            part = _local(param.sharded_param.grad)
            if part is None:
                part = torch.zeros((), device=sample.windows.device).expand(param.sharded_size.numel())
            sample.record_result(name, part, _offset(unit, param), divisor)


def _groups(unit: Unit) -> tuple[Any, ...]:
    return tuple(group for group in (unit.shards, unit.replicas) if group is not None)


def _subject(unit: Unit, param: Any) -> ParameterInfo:
    return ParameterInfo(
        param._orig_size.numel(), _groups(unit), unit.replicas.size() if unit.replicas else 1
    )


def _own_gradient(param: Any) -> Tensor | None:
    """Return this rank's unreduced gradient, with that of earlier micro-batches."""
    if not hasattr(param, "_unsharded_param"):
        return None
    gradients = [param._get_grad_inner_tensor(part) for part in unreduced_gradients(param)]
    return functools.reduce(operator.add, gradients) if gradients else None


def _in_shard_order(unit: Unit, param: Any, whole: Tensor) -> Tensor:
    dim = param.fsdp_placement.dim
    if dim == 0 or unit.shards is None:
        return whole.reshape(-1)
    return torch.cat([chunk.reshape(-1) for chunk in whole.chunk(unit.shards.size(), dim)])


def _offset(unit: Unit, param: Any) -> int:
    """Return where this rank's shard starts in `_in_shard_order`. A DTensor is cut as `torch.chunk` cuts."""
    shape, dim = param._orig_size, param.fsdp_placement.dim
    if unit.shards is None or not shape[dim]:
        return 0
    return int(unit.shards.rank() * -(-shape[dim] // unit.shards.size()) * (shape.numel() // shape[dim]))


def _unwrapped(tensor: Any) -> Tensor:
    plain: Tensor = tensor.to_local() if hasattr(tensor, "to_local") else tensor
    return plain


def _local(gradient: Any) -> Tensor | None:
    return None if gradient is None else _unwrapped(gradient).reshape(-1)
