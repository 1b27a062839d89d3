"""Replacing FSDP2's reduce-scatter of gradients, or under HSDP its all-reduce across replicas."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.fsdp2.units import Allocating, Unit, without_padding
from loco_hf.adapters.private import override
from loco_hf.adapters.refusals import check_dtypes, refuse_second_hook
from loco_hf.adapters.replicas import factor_of
from loco_hf.adapters.steps import discard_if_empty
from loco_hf.comm.deferred import DeferredReduce, Outcome
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction
from loco_hf.errors import LoCoError


class GradientHook(Allocating):
    """The custom collective that reduces one FSDP2 unit's gradients.

    FSDP2 does not tell a collective which parameters are in its buffer, so `post_backward` is wrapped to find out.
    Parameters are given by their index in the unit.
    """

    def __init__(self, unit: Unit, exchange: Exchange, deferred: DeferredReduce) -> None:
        self.unit, self._exchange, self._deferred = unit, exchange, deferred
        if (foreign := unit.foreign_reduce()) is not None:
            raise refuse_second_hook("FSDP2", foreign)
        trainable = tuple(i for i, param in enumerate(unit.params) if param.sharded_param.requires_grad)
        check_dtypes(map(unit.reduce_dtype, trainable))
        self._reducer = exchange.reducer(unit.replicas or unit.group._reduce_scatter_process_group)
        for name, param in zip(unit.names, unit.params, strict=True):
            exchange.compressor.set_shape(name, param.padded_sharded_param_size, param._orig_size.numel())
        self._layout = functools.lru_cache(maxsize=8)(self._make_layout)
        self._reducer.prepare(self._layout(trainable)[0], replicate=bool(unit.replicas))
        self._hooked_anywhere: bool | None = None
        # Of the current or last reduce: the parameters in its buffer, and what FSDP2 divides its result by.
        self._present, self._divisor = trainable, 1.0
        self._outcome: Outcome | None = None
        self._has_reduced = False
        """Whether this backward pass has reduced the gradients, which may then be zero while they are in flight."""
        # A late result goes to the `.grad` tensors that got zeros in its place, and never to any that replace them.
        self._grads: dict[int, Any] = {}
        self._grads_summed_in_node: dict[int, Any] = {}
        self._late_hooks: list[Callable[[], None]] = []
        self._all_hooks: Sequence[GradientHook] = ()

    def attach(self, all_hooks: Sequence["GradientHook"], undo: ExitStack) -> None:
        """Take over the unit's reduce until `undo` is closed. `all_hooks` are those of every unit."""
        self._all_hooks = all_hooks
        unit, group = self.unit, self.unit.group
        if unit.replicas:
            unit.take_over_replicas(undo, self._all_reduce)
        else:
            unit.take_over(undo, "reduce_scatter", self)
        original_post_backward, original_finalize = group.post_backward, group.finalize_backward

        @torch.compiler.disable
        def post_backward(*args: Any) -> None:
            self._present, self._outcome = unit.with_gradient(), None
            with self._holding_late_hooks():
                original_post_backward(*args)
            self._remember_grads()

        def finalize_backward() -> None:
            original_finalize()
            self._finish_backward()

        override(undo, group, "post_backward", post_backward)
        override(undo, group, "finalize_backward", finalize_backward)

    def __call__(
        self,
        output_tensor: Tensor,
        input_tensor: Tensor,
        group: dist.ProcessGroup,
        op: Any,
        async_op: bool = False,
    ) -> None:
        """Reduce-scatter the unit's gradients. FSDP2 calls it from `post_backward`."""
        self._reducer = self._exchange.reducer(group)
        self._reduce(input_tensor, output_tensor, factor_of(op, group.size()))

    def _all_reduce(self, shard: Tensor, factor: float) -> None:
        if self.unit.shards:
            self._exchange.count_collective(self.unit.shards, shard.nbytes * self.unit.shards.size())
        self._reduce(shard, shard, factor)

    def _look_for_discarded_gradient(self) -> None:
        if not self._has_unapplied_gradient():
            return
        params = self._present_params()
        if not any(param.sharded_size.numel() for param in params):
            # This rank holds no row of this unit, which may be a small head. So look at the other units' gradients.
            others = (hook for hook in self._all_hooks if hook._has_unapplied_gradient())
            params = [param for hook in others for param in hook._present_params()]
        discard_if_empty(self._exchange.compressor, (param.sharded_param.grad for param in params))

    def _has_unapplied_gradient(self) -> bool:
        """Return whether an earlier backward pass has left an averaged gradient that no step has used."""
        names = (self.unit.names[index] for index in self._present)
        return not self._has_reduced and self._exchange.steps.awaits_step(names)

    def _present_params(self) -> list[Any]:
        return [self.unit.params[index] for index in self._present]

    def _reduce(self, source: Tensor, out: Tensor, factor: float) -> None:
        layout, offsets = self._layout(self._present)
        if len(out) != offsets[-1]:
            raise LoCoError(
                f"FSDP2 is reducing {len(out)} values where LoCo expected {offsets[-1]}, so it cannot tell the "
                "parameters apart. This torch lays the buffer out differently; use a tested version."
            )
        prescale, self._divisor = self.unit.scaling(source.dtype)
        job = Reduction(layout, replicate=bool(self.unit.replicas), factor=factor, prescale=prescale)
        self._discard_sums_of_replaced_grads()
        self._look_for_discarded_gradient()
        self._has_reduced = True
        may_defer = not self._must_reduce_now()
        deliver = (
            functools.partial(self._deliver, self._grads, offsets, self._late_hooks) if may_defer else None
        )
        self._outcome = self._deferred.reduce(
            self._reducer, job, source, out, may_sum_in_node=may_defer, deliver=deliver
        )

    def _remember_grads(self) -> None:
        """Record the `.grad` tensors, which FSDP2 sets only after the reduce has returned."""
        # The delivery callback already holds this dict, so it is filled in place.
        grads, self._grads = self._grads, {}
        if self._outcome is None:
            return
        grads.update((index, self.unit.params[index].sharded_param.grad) for index in self._present)
        for index, grad in grads.items():
            self._grads_summed_in_node.pop(index, None)
            if self._outcome is Outcome.SUMMED_IN_NODE:
                self._grads_summed_in_node[index] = grad

    @torch.no_grad()
    def _finish_backward(self) -> None:
        """Deliver what is in flight. After the last micro-batch, also reduce the sums of parameters it left unused."""
        self._deferred.wait()
        self._has_reduced = False
        if self._exchange.accumulating() or not self._grads_summed_in_node:
            return
        self._discard_sums_of_replaced_grads()
        grads, self._grads_summed_in_node = dict(sorted(self._grads_summed_in_node.items())), {}
        layout, offsets = self._layout(tuple(grads))
        self._add_to(grads, offsets, self._deferred.reduce_leftover(layout, offsets[-1]))

    def _deliver(
        self, grads: dict[int, Any], offsets: list[int], hooks: list[Callable[[], None]], result: Tensor
    ) -> None:
        self._add_to(grads, offsets, result)
        for hook in hooks:
            hook()

    @contextmanager
    def _holding_late_hooks(self) -> Iterator[None]:
        """Keep FSDP2 from calling gradient hooks that were added after the ranks agreed that there are none.

        On NCCL this rank cannot wait for its gradient alone, so those hooks run when the gradient is delivered.
        """
        self._late_hooks = []
        if self._hooked_anywhere is not False or self._reducer.link.uses_send_recv:
            yield
            return
        with ExitStack() as restore:
            for param in (self.unit.params[index].sharded_param for index in self._present):
                if hooks := param._post_accumulate_grad_hooks:
                    self._late_hooks += [functools.partial(hook, param) for hook in hooks.values()]
                    restore.callback(hooks.update, dict(hooks))
                    hooks.clear()
            yield
        if self._outcome in (Outcome.REDUCED, Outcome.SUMMED_IN_NODE):
            for hook in self._late_hooks:
                hook()

    def _add_to(self, grads: dict[int, Any], offsets: list[int], result: Tensor) -> None:
        for (index, grad), offset in zip(grads.items(), offsets, strict=False):
            local, values = grad.to_local(), without_padding(self.unit.params[index], result, offset)
            local.add_(values.to(local.device), alpha=1 / self._divisor)

    def _discard_sums_of_replaced_grads(self) -> None:
        """Treat a `.grad` that the user has replaced, or set to None, as thrown away."""
        self._deferred.discard(
            self.unit.names[index]
            for index, grad in self._grads_summed_in_node.items()
            if self.unit.params[index].sharded_param.grad is not grad
        )

    def _must_reduce_now(self) -> bool:
        """Return whether something reads the gradient as soon as the reduce returns. This may run a collective."""
        unit = self.unit
        if not self._exchange.should_sum_in_node(self._reducer):
            if unit.copies_gradients_to_host():
                return True
            if self._reducer.link.uses_send_recv:
                return unit.has_gradient_hooks()
        # One rank alone may have a hook, for logging, but all ranks or none must sum in the node, or hold a message
        # for a wave. They agree once.
        if self._hooked_anywhere is None:
            flag = torch.full((1,), int(unit.has_gradient_hooks()), device=self._exchange.device)
            for group in filter(None, (unit.shards, unit.replicas)):
                dist.all_reduce(flag, group=group)
            self._hooked_anywhere = bool(flag)
        return self._hooked_anywhere or unit.group._all_reduce_hook is not None

    def _make_layout(self, present: tuple[int, ...]) -> tuple[Layout, list[int]]:
        """Return the layout of a buffer with the parameters `present`, and their offsets in this rank's shard."""
        unit = self.unit
        offsets = unit.offsets(present)
        if not unit.replicas:
            return unit.sharded_layout(present), offsets
        parameters = zip((unit.names[i] for i in present), offsets, map(unit.own_size, present), strict=False)
        return self._reducer.all_reduce_layout(parameters), offsets
