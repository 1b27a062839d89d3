"""Showing the self-check FSDP1's gradients: as autograd leaves them, and as FSDP1 cuts them for the optimizer."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import accumulate, compress
from typing import Any

import torch
from torch import Tensor

from loco_hf.adapters.models import plain_name
from loco_hf.adapters.private import require
from loco_hf.comm.deferred import DeferredReduce
from loco_hf.comm.exchange import Exchange
from loco_hf.self_check.schedule import SelfCheck
from loco_hf.self_check.windows import ParameterInfo


class GradientSamples:
    """Passes FSDP1's gradients to the self-check, and tells it when a backward pass ends."""

    def __init__(
        self, wrappers: list[tuple[str, Any]], check: SelfCheck, exchange: Exchange, deferred: DeferredReduce
    ) -> None:
        self._check, self._exchange, self._deferred = check, exchange, deferred
        self._names: dict[Any, list[str]] = {}
        self._reduced: dict[Any, None] = {}
        for path, wrapper in wrappers:
            if not wrapper._handle or not (flat := wrapper._handle.flat_param).requires_grad:
                continue
            require(wrapper, "_sync_gradients")
            require(flat, "_shard_param_infos", "_numels")
            replicas = (
                getattr(wrapper, "_inter_node_pg", None)
                if "HYBRID" in wrapper.sharding_strategy.name
                else None
            )
            groups = tuple(group for group in (wrapper.process_group, replicas) if group is not None)
            copies = groups[-1].size() if replicas is not None or not _is_sharded(wrapper) else 1
            names = self._names[wrapper] = [plain_name(path, name) for name in flat._fqns]
            for name, size, param in zip(
                names, flat._numels, flat._params or [flat] * len(names), strict=True
            ):
                if param.requires_grad:
                    check.trained[name] = ParameterInfo(size, groups, copies)
            check.add_groups(groups)

    def attach(self, undo: ExitStack) -> None:
        """Sample each flat parameter's gradient before it is reduced, until `undo` is closed."""
        for wrapper in self._names if self._exchange.config.self_check else ():
            # It runs before FSDP1's own hook, which hangs on the autograd node.
            hook = functools.partial(self._before_reduce, wrapper)
            undo.callback(wrapper._handle.flat_param.register_post_accumulate_grad_hook(hook).remove)

    @torch.no_grad()
    def end_pass(self) -> None:
        """Sample the reduced gradients and have them checked, unless some have yet to arrive."""
        if not self._reduced or not self._deferred.is_empty():
            return
        if (sample := self._check.gradients) is not None:
            for wrapper in self._reduced:
                handle = wrapper._handle
                if handle.flat_param.grad is not None and not handle._has_optim_in_backward:
                    divisor = wrapper._gradient_predivide_factor * wrapper._gradient_postdivide_factor
                    for name, part, offset in self._parts(wrapper, handle.flat_param.grad):
                        sample.record_result(name, part, offset, divisor)
        self._reduced.clear()
        self._check.end_pass(last_of_step=not self._exchange.accumulating())

    @torch.no_grad()
    def _before_reduce(self, wrapper: Any, flat: Any) -> None:
        if not wrapper._sync_gradients or flat.grad is None or not _is_reduced_next(flat):
            return
        first = wrapper not in self._reduced
        self._reduced[wrapper] = None
        if (sample := self._check.gradients) is None:
            return
        if first and (saved := getattr(flat, "_saved_grad_shard", None)) is not None:
            for name, part, offset in self._parts(wrapper, saved):
                sample.record_existing(name, part, offset)
        is_real = [not is_padding for is_padding in flat._is_padding_mask]
        starts = compress(accumulate(flat._numels_with_padding, initial=0), is_real)
        for name, start, size in zip(self._names[wrapper], starts, flat._numels, strict=True):
            sample.record_local(name, flat.grad[start : start + size], replace=not _is_sharded(wrapper))

    def _parts(self, wrapper: Any, shard: Tensor) -> Iterator[tuple[str, Tensor, int]]:
        for name, info in zip(
            self._names[wrapper], wrapper._handle.flat_param._shard_param_infos, strict=True
        ):
            if info.in_shard:
                yield (
                    name,
                    shard.narrow(0, info.offset_in_shard, info.numel_in_shard),
                    info.intra_param_start_idx,
                )


def _is_reduced_next(flat: Any) -> bool:
    """Return whether FSDP1's hook hangs on the autograd node that is running.

    Under mixed precision, a unit that ran twice has a node for each call, and only the last to run has the hook.
    """
    hooked: Any = getattr(flat, "_post_backward_hook_state", ())
    return len(hooked) != 2 or hooked[0] is torch._C._current_autograd_node()


def _is_sharded(wrapper: Any) -> bool:
    return bool(wrapper.sharding_strategy.name != "NO_SHARD")
