"""Replacing FSDP1's reduce-scatter of gradients, or under `HYBRID_SHARD` its all-reduce across replicas."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.distributed.fsdp import ShardingStrategy

from loco_hf.adapters.models import plain_name
from loco_hf.adapters.private import override, require
from loco_hf.adapters.refusals import check_dtypes, refuse_second_hook
from loco_hf.adapters.replicas import ReplicaGroup
from loco_hf.adapters.steps import before_backward, discard_if_empty
from loco_hf.comm.deferred import DeferredReduce, Outcome
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction
from loco_hf.errors import LoCoError


class GradientHook:
    """Reduces the gradient of one flat parameter.

    FSDP1 does not tell its communication hook which flat parameter calls, so each gets a hook of its own.
    """

    def __init__(self, path: str, wrapper: Any, exchange: Exchange, deferred: DeferredReduce) -> None:
        self._path, self._wrapper, self._handle = path, wrapper, wrapper._handle
        self._exchange, self._deferred = exchange, deferred
        require(wrapper, "_gradient_predivide_factor", "_gradient_postdivide_factor", "_sync_gradients")
        require(self._handle, "flat_param", "_reduce_dtype", "_offload_params", "_all_gather_flat_param")
        require(self._handle, "_needs_pre_backward_unshard")
        flat = self._flat = self._handle.flat_param
        require(
            flat, "_fqns", "_numels_with_padding", "_is_padding_mask", "_sharded_size", "_params", "_shapes"
        )
        check_dtypes([self._handle._reduce_dtype] if flat.requires_grad else [])
        if wrapper._comm_hook is not None:
            raise refuse_second_hook("FSDP1", wrapper._comm_hook)

        hybrid = "HYBRID" in wrapper.sharding_strategy.name
        if hybrid:
            require(wrapper, "_inter_node_pg")
            if isinstance(wrapper._inter_node_pg, ReplicaGroup):
                raise refuse_second_hook("FSDP1", wrapper._inter_node_pg)
        self._replicas = wrapper._inter_node_pg if hybrid and wrapper._inter_node_pg.size() > 1 else None
        self._sharded = wrapper.sharding_strategy != ShardingStrategy.NO_SHARD
        self._reducer = exchange.reducer(self._replicas or wrapper.process_group)

        for name, shape in zip(flat._fqns, flat._shapes, strict=True):
            exchange.compressor.set_shape(plain_name(path, name), shape)
        parameters = list(self._parameters())
        self._layout = Layout.flat(parameters, flat._sharded_size.numel())
        if self._replicas:
            own = self._layout.owned_by(wrapper.rank)
            self._layout = self._reducer.all_reduce_layout((name, *place) for name, place in own.items())
        elif not self._sharded:
            self._layout = self._reducer.all_reduce_layout(parameters)
        self._replicate = bool(self._replicas) or not self._sharded
        self._reducer.prepare(self._layout, self._replicate)
        self._trainable = self._trainable_flags()
        self._has_sum_in_node = False
        self._has_reduced = False
        """Whether this backward pass has reduced the gradient, which may then be zero while it is in flight."""
        self.has_visible_gradient = True
        """Whether the last backward pass left a `.grad` on this rank, so that a missing one means a discard.

        FSDP1 itself drops the gradient of a shard that has only frozen or unused parameters.
        """

    def attach(self, all_hooks: Sequence["GradientHook"], undo: ExitStack) -> None:
        """Take over the flat parameter's reduce until `undo` is closed. `all_hooks` are those of every unit."""
        if self._replicas:
            override(undo, self._wrapper, "_inter_node_pg", ReplicaGroup(self._replicas, self._all_reduce))
        else:
            override(undo, self._wrapper, "_comm_hook", self._hook)
        before_backward([self._flat], lambda: self._look_for_discarded_gradient(all_hooks), undo)

    @torch.no_grad()
    def finish_backward(self) -> None:
        """Deliver what is in flight. After the last micro-batch, also reduce the sum if it left this unit unused."""
        self._deferred.wait()
        self._has_reduced = False
        # A pass under no_sync() is never the step's last, and leaves the gradient unsharded.
        if self._exchange.accumulating() or not self._wrapper._sync_gradients or not self._has_sum_in_node:
            return
        self._discard_sum_if_gradient_is_gone()
        self._has_sum_in_node = False
        result = self._deferred.reduce_leftover(self._layout, self._flat._sharded_size.numel())
        if self._gradient() is not None:
            self._add_to_gradient(result)

    def note_visibility(self) -> None:
        """Update `has_visible_gradient`, once FSDP1 has moved the gradients to `.grad`."""
        self.has_visible_gradient = any(each.grad is not None for each in self._flat._params or [self._flat])

    def has_lost_gradient(self) -> bool:
        """Return whether the loop has set this rank's gradient to None."""
        return self.has_visible_gradient and self._gradient() is None

    def discard_sum(self) -> None:
        """Throw away the sum in the node, if there is one."""
        if self._has_sum_in_node:
            self._deferred.discard(self._layout.names)

    def _hook(self, _: Any, gradient: Tensor, shard: Tensor | None = None) -> None:
        # With a hook FSDP1 leaves out its own divisors, which a user may have set.
        wrapper = self._wrapper
        divisor = wrapper._gradient_predivide_factor * wrapper._gradient_postdivide_factor
        job = Reduction(self._layout, self._replicate, factor=wrapper.world_size / divisor)
        # Padding and frozen parameters do not travel, and FSDP1 counts the whole shard in the gradient's norm.
        self._reduce(job, gradient, gradient if shard is None else shard.zero_())

    def _all_reduce(self, shard: Tensor, factor: float) -> None:
        wrapper = self._wrapper
        self._exchange.count_collective(wrapper.process_group, shard.nbytes * wrapper.world_size)
        prescale = wrapper.world_size / wrapper._gradient_predivide_factor
        self._reduce(Reduction(self._layout, replicate=True, factor=factor, prescale=prescale), shard, shard)

    def _reduce(self, job: Reduction, source: Tensor, out: Tensor) -> None:
        if any(now and not then for now, then in zip(self._trainable_flags(), self._trainable, strict=True)):
            raise LoCoError(
                f"A parameter of the FSDP1 unit '{plain_name(self._path)}' was unfrozen after install(), and its "
                "gradient would not be sent. Call remove() before unfreezing, and install() after."
            )
        self._discard_sum_if_gradient_is_gone()
        read_at_once = self._handle._offload_params or getattr(self._handle, "_has_optim_in_backward", True)
        may_defer = self._sharded and not read_at_once
        deliver = self._add_to_gradient if may_defer else None
        outcome = self._deferred.reduce(
            self._reducer, job, source, out, may_sum_in_node=may_defer, deliver=deliver
        )
        self._has_sum_in_node, self._has_reduced = outcome is Outcome.SUMMED_IN_NODE, True

    def _add_to_gradient(self, result: Tensor) -> None:
        divisor = self._wrapper._gradient_postdivide_factor if self._replicas else 1
        self._gradient().add_(result, alpha=1 / divisor)

    def _look_for_discarded_gradient(self, all_hooks: Sequence["GradientHook"]) -> None:
        self._discard_sum_if_gradient_is_gone()
        if self._has_unapplied_gradient() and (gradients := self._gradients_to_probe(all_hooks)):
            discard_if_empty(self._exchange.compressor, gradients)
        # After no_sync() there may be only an unsharded gradient. FSDP1 sets that `.grad` to None before it calls
        # our hook, which must not take it for the user's `zero_grad()`.
        if self._gradient() is not None and not hasattr(self._flat, "_saved_grad_shard"):
            self.has_visible_gradient = False

    def _gradients_to_probe(self, all_hooks: Sequence["GradientHook"]) -> list[Any]:
        """Return this unit's gradient, or the other units' if this rank has none, as when its shard is all frozen."""
        if self.has_visible_gradient:
            return [self._gradient()]
        return [hook._gradient() for hook in all_hooks if hook._can_show_a_discard()]

    def _can_show_a_discard(self) -> bool:
        """Return whether this unit's gradient would be None or zero, had the loop emptied the gradients.

        FSDP1 learns of a `.grad` that was set to None only in the unit's forward pass.
        """
        has_begun_backward = getattr(self._handle, "_ran_pre_backward_hook", False)
        was_in_forward = has_begun_backward or self._handle._needs_pre_backward_unshard
        return was_in_forward and self.has_visible_gradient and self._has_unapplied_gradient()

    def _has_unapplied_gradient(self) -> bool:
        """Return whether an earlier backward pass has left an averaged gradient that no step has used."""
        return not self._has_reduced and self._exchange.steps.awaits_step(self._layout.names)

    def _discard_sum_if_gradient_is_gone(self) -> None:
        if self.has_lost_gradient():
            self.discard_sum()

    def _gradient(self) -> Any:
        return getattr(self._flat, "_saved_grad_shard", self._flat.grad)

    def _trainable_flags(self) -> list[bool]:
        params = self._flat._params or [self._flat] * len(self._flat._fqns)
        return [param.requires_grad for param in params]

    def _parameters(self) -> Iterator[tuple[str, int, int]]:
        """Yield the name, start and size of each trainable parameter in the flat one."""
        flat, start = self._flat, 0
        named = zip(flat._fqns, self._trainable_flags(), strict=True)
        for size, is_padding in zip(flat._numels_with_padding, flat._is_padding_mask, strict=True):
            if not is_padding:
                name, trainable = next(named)
                if trainable:
                    yield plain_name(self._path, name), start, size
            start += size
