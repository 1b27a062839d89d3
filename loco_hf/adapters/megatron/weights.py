"""Compressing the parameter gather of Megatron's distributed optimizer."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch
from megatron.core.utils import unwrap_model
from torch import Tensor

from loco_hf.adapters.base import StepHook
from loco_hf.adapters.megatron.gradients import Bucket, BucketGroup
from loco_hf.adapters.megatron.refusals import check_gather, require_names, require_parameters
from loco_hf.adapters.megatron.samples import add_gathered, own_weights
from loco_hf.adapters.private import override, surround
from loco_hf.adapters.refusals import refuse_weight_bits
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.weights.changes import ChangeTracker
from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.quantized import QuantizedGather
from loco_hf.comm.work import returns_work
from loco_hf.errors import LoCoError
from loco_hf.self_check.schedule import SelfCheck


class Weights:
    """Replaces those gathers for `weight_bits`.

    The model holds rounded weights between steps, and exact ones for whatever saves them.
    """

    def __init__(
        self,
        chunks: list[Any],
        optimizers: list[Any],
        groups: list[BucketGroup],
        exchange: Exchange,
        check: SelfCheck,
    ) -> None:
        self._modules = unwrap_model(chunks)
        self._owners = []
        for optimizer in optimizers:
            buffers = getattr(optimizer, "buffers", ())
            if own := [group for group in groups if group.buckets[0].buffer in buffers]:
                self._owners.append(_Owner(optimizer, own, exchange, check))
        self._gathers = [gather for owner in self._owners for gather in owner.gathers]
        if len(self._gathers) != len(groups):
            refuse_weight_bits(exchange.config, "give install() the distributed optimizer of the whole model")

    def attach(self, undo: ExitStack) -> None:
        """Take over the gathers, and wrap whatever saves or loads weights, until `undo` is closed."""
        for owner in self._owners:
            owner.attach(self.make_exact, undo)
        for module in self._modules:
            undo.callback(module.register_state_dict_pre_hook(self._refuse_rounded).remove)
            undo.callback(module.register_load_state_dict_pre_hook(self._before_load).remove)
            if hasattr(module, "sharded_state_dict"):
                surround(undo, module, "sharded_state_dict", before=self.make_exact)
        undo.callback(self.make_exact)

    def make_exact(self) -> None:
        """Gather the exact weights into the model. All ranks must call it."""
        for gather in self._gathers:
            gather.make_exact()

    def _before_load(self, *_: Any) -> None:
        for gather in self._gathers:
            gather.restore_own()

    def _refuse_rounded(self, *_: Any) -> None:
        # One rank alone may be asking, so gathering here could hang.
        if any(gather.rounded for gather in self._gathers):
            raise LoCoError(
                "With weight_bits, the model holds rounded weights between steps. Before state_dict(), call "
                "loco.save(folder) or model.start_param_sync(force_sync=True) on all ranks."
            )


class _Owner:
    """One distributed optimizer, and the gathers of the weights that it updates."""

    COLLECTIVE = (
        "sharded_state_dict",
        "get_parameter_state_dp_zero",
        "load_state_dict",
        "reload_model_params",
    )

    def __init__(
        self, optimizer: Any, groups: list[BucketGroup], exchange: Exchange, check: SelfCheck
    ) -> None:
        require_names(optimizer, *self.COLLECTIVE)
        require_parameters(optimizer, "_copy_main_params_to_model_params")
        config, buckets = exchange.config, [bucket for group in groups for bucket in group.buckets]
        check_gather(optimizer, [bucket.buffer for bucket in buckets], config)
        self._optimizer = optimizer
        self._changes = _Changes(buckets, exchange) if config.weight_bits == 4 else None
        self.gathers = [_Gather(group, exchange, self._changes, check) for group in groups]

    def attach(self, make_exact: StepHook, undo: ExitStack) -> None:
        for gather in self.gathers:
            override(undo, gather.group.megatron, "start_param_sync", gather.start_param_sync)
        for name in self.COLLECTIVE:
            surround(undo, self._optimizer, name, before=make_exact)
        surround(undo, self._optimizer, "step_with_ready_grads", before=self._before_step)
        surround(undo, self._optimizer, "_copy_main_params_to_model_params", self._restore, self._written)

    def _restore(self) -> None:
        for gather in self.gathers:
            gather.restore_own()

    def _before_step(self) -> None:
        # The master of an fp32 weight is the model's own buffer.
        self._restore()
        if self._changes:
            self._changes.before_step()

    def _written(self) -> None:
        if self._changes:
            self._changes.written()
        for gather in self.gathers:
            gather.due = True


class _Changes:
    """Tracks which weights only the optimizer has moved. An edit may be to the model, the masters, or both."""

    def __init__(self, buckets: list[Bucket], exchange: Exchange) -> None:
        watched = [pair for bucket in buckets for pair in bucket.own_weights().items()]
        masters = [(n, getattr(param, "main_param", None)) for b in buckets for n, param in b.params.items()]
        watched += [
            (name, own if master is None else master)
            for (name, master), (_, own) in zip(masters, watched, strict=True)
        ]
        names, tensors = [name for name, _ in watched], [tensor for _, tensor in watched]
        parts = (
            exchange.weight_link(buckets[0].group),
            names,
            lambda: tensors,
            exchange.device,
            exchange.config.backend,
            exchange.compressor.sizes,
        )
        # The second sees only edits between a step and its overlapped gather. After one of those the model and
        # the masters may disagree, so that the next step is a jump too.
        self._any, self._late = ChangeTracker(*parts), ChangeTracker(*parts)
        self._late.take(names)
        self._full_again: set[str] = set()
        self._stepping = self._unchecked = False

    def before_step(self) -> None:
        self._any.before_step()
        self._stepping = True

    def written(self) -> None:
        if self._stepping:
            self._any.after_step()
        self._late.after_step()
        self._stepping, self._unchecked = False, True

    def take(self, names: list[str]) -> tuple[set[str], set[str]]:
        """Return which of `names` to send in full, and which as a delta."""
        if self._unchecked:
            self._any.agree()
            self._late.agree()
            self._unchecked = False
        edited, moved = self._any.take(names)
        edited |= self._full_again.intersection(names)
        self._full_again = self._full_again.difference(names) | self._late.take(names)[0]
        return edited, moved - edited


class _Gather:
    """One bucket group's parameter gather. Only what the optimizer has just written is compressed."""

    def __init__(
        self, group: BucketGroup, exchange: Exchange, changes: _Changes | None, check: SelfCheck
    ) -> None:
        self.group, self._original_sync = group, group.megatron.start_param_sync
        self.shards = [_Shard(bucket, exchange, changes, check) for bucket in group.buckets]
        self.due = self.rounded = False

    def start_param_sync(self, force_sync: bool = False) -> None:
        megatron = self.group.megatron
        if force_sync:
            self._gather_exact()
        elif megatron.param_gather_handle is not None or not (self.due or self.rounded):
            self._original_sync()
        else:
            if self.due:
                starts = [functools.partial(shard.start_gather, not self.rounded) for shard in self.shards]
                megatron.param_gather_handle = self.group.start(
                    starts, megatron.ddp_config.overlap_param_gather
                )
            self.due, self.rounded, megatron.param_gather_dispatched = False, True, True

    def make_exact(self) -> None:
        if self.due or self.rounded:
            self._gather_exact()

    def restore_own(self) -> None:
        self.group.drain()
        for shard in self.shards:
            shard.restore()

    def _gather_exact(self) -> None:
        if self.group.megatron.param_gather_handle is not None:
            # With a gather in flight, Megatron only waits for it.
            self._original_sync(force_sync=True)
        self.restore_own()
        self._original_sync(force_sync=True)
        self.due = self.rounded = False


class _Shard:
    """This rank's part of a bucket's weights. Decoding overwrites it, so its exact values are kept in a backup."""

    def __init__(
        self, bucket: Bucket, exchange: Exchange, changes: _Changes | None, check: SelfCheck
    ) -> None:
        self._all, self._changes, self._backend = (
            bucket.megatron.param_data,
            changes,
            exchange.compressor.backend,
        )
        self._bucket, self._check = bucket, check
        add_gathered(bucket, check)
        self._own = bucket.own(self._all)
        self._exact = torch.empty_like(self._own)
        self._slices, self._own_weights = list(bucket.own_slices().values()), bucket.own_weights()
        self._decoded = torch.zeros(len(self._slices), dtype=torch.int64, device=exchange.device)
        self._overwritten = False
        sends_deltas = exchange.config.weight_bits == 4
        link = exchange.weight_link(bucket.group)
        copied = NodeCopy.size(link, bucket.layout) if sends_deltas else 0
        exchange.weight_bytes += (len(self._own) + copied) * self._own.element_size()
        parts = link, bucket.layout, self._backend, exchange.config.block_size
        vectors = [name for name, param in bucket.params.items() if param.dim() < 2]
        self._gatherer = NodeCopy(*parts) if sends_deltas else QuantizedGather(*parts, vectors)

    @returns_work
    def start_gather(self, in_full: bool) -> Iterator[None]:
        """Start gathering the bucket.

        `in_full` sends every weight exactly. It is for the first gather after an exact one, which a resumed run has
        to make without a copy.
        """
        self._exact.copy_(self._own)
        sample = self._check.weights
        masters = (
            [(name, whole, own.clone(), offset) for name, whole, own, offset in own_weights(self._bucket)]
            if sample
            else []
        )
        if isinstance(self._gatherer, NodeCopy):
            assert self._changes is not None
            edited, moved = self._changes.take(list(self._own_weights))
            if in_full:
                edited, moved = set(self._own_weights), set()
            work = self._gatherer.start_gather(self._exact, self._all, edited, moved)
        else:
            work = self._gatherer.start(self._exact, self._all)
        yield

        work.wait()
        if sample:
            for weights in masters:
                sample.record(*weights)
        self._decoded.copy_(self._hashes())
        self._overwritten = True

    def restore(self) -> None:
        """Put the exact values back, except in parameters that were edited since."""
        if not self._overwritten:
            return
        self._overwritten = False
        for place, edited in zip(self._slices, (self._hashes() != self._decoded).tolist(), strict=True):
            if edited:
                self._exact[place] = self._own[place]
        self._own.copy_(self._exact)

    def _hashes(self) -> Tensor:
        return self._backend.fingerprint(list(self._own_weights.values()))
