"""Replacing the gradient reduce of ZeRO-3."""

import functools
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.deepspeed import releases
from loco_hf.adapters.deepspeed.gradients.stage import Parameter, Stage
from loco_hf.adapters.deepspeed.refusals import require_method, require_names
from loco_hf.adapters.deepspeed.samples import GradientSamples
from loco_hf.adapters.private import override, surround
from loco_hf.comm import streams
from loco_hf.comm.deferred import Outcome
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction


class Stage3(Stage):
    """Reduces ZeRO-3's buckets. Every rank owns a part of each parameter, so a bucket gets a row for each rank."""

    HOOK = releases.STAGE_3_REDUCE
    REDUCE = "_DeepSpeedZeroOptimizer_Stage3__reduce_and_partition_ipg_grads"

    def __init__(self, engine: Any, exchange: Exchange, samples: GradientSamples) -> None:
        super().__init__(engine, exchange, samples, self.HOOK)
        zero = self._zero
        require_names(zero, "fp16_groups", "gradient_accumulation_dtype")
        require_names(torch, "_chunk_cat")
        require_method(zero, self.HOOK, "params_to_reduce", "communication_data_type")
        require_method(zero, self.REDUCE, "communication_data_type")
        require_method(zero, "reduce_ready_partitions_and_remove_grads", "param")
        require_method(zero, "partition_grads", "params_to_release", "grad_partitions")
        for param in chain.from_iterable(zero.fp16_groups):
            require_names(param, "all_gather", "all_gather_coalesced", "ds_status", "ds_secondary_tensor")
            group, size = releases.partition_group(zero, param), param.ds_numel
            ranks = releases.averaging_ranks(zero, param, dist.get_world_size(group))
            self._add(param, size, {}, group, releases.mean_divisor(zero, ranks))

    def attach(self, undo: ExitStack) -> None:
        """Take over ZeRO-3's reduce-scatter until `undo` is closed."""
        super().attach(undo)
        surround(undo, self._zero, "zero_grad", self._discard_sums)
        override(undo, self._zero, self.HOOK, self._hook)

    def before_step(self) -> None:
        """Also reduce the sums in the node, for a loop that learns only now that its step has ended."""
        if not self.deferred.is_empty():
            with ExitStack() as during:
                override(during, self._exchange, "accumulating", lambda: False)
                self._queue_leftover_sums()
                self._reduce_open_buckets()
        self.wait()

    def _reduce_open_buckets(self) -> None:
        for dtype in sorted(self._zero.ipg_buckets, key=str):
            getattr(self._zero, self.REDUCE)(dtype)

    def _discard_sums(self) -> None:
        self.wait()
        self.deferred.discard()

    def _hook(self, params: list[Any], dtype: torch.dtype) -> list[Tensor]:
        """Reduce one bucket, and return this rank's partition of each of its gradients."""
        self._samples.before_reduce(params)
        parameters = tuple(self._parameters[param] for param in params)
        group = releases.partition_group(self._zero, params[0])
        gradients = [param.grad.reshape(-1).to(dtype) for param in params]
        rows = torch._chunk_cat(gradients, 0, dist.get_world_size(group))
        reducer, factor, rank = parameters[0].reducer, parameters[0].factor, dist.get_rank(group)
        if reducer is None:
            self.wait()
            return self._partitions(params, rows[rank].mul_(factor), rank)

        job, out = Reduction(self._layout(parameters), factor=factor), torch.empty_like(rows[rank])
        deliver = functools.partial(self._deliver, list(params), rank)
        if self.deferred.reduce(reducer, job, rows.view(-1), out, deliver=deliver) is not Outcome.IN_FLIGHT:
            return self._partitions(params, out, rank)
        for param in params:
            streams.record_on_current(param.grad)
            param.grad = None
        # With no partitions, ZeRO does nothing more for this bucket.
        return []

    def _deliver(self, params: list[Any], rank: int, result: Tensor) -> None:
        # ZeRO frees `.grad` here, which by now may be a later gradient, as of a layer that ran twice.
        later = {param: param.grad for param in params if param.grad is not None}
        self._zero.partition_grads(params, self._partitions(params, result, rank))
        for param, gradient in later.items():
            _set_gradient(param, gradient)

    def _partitions(self, params: list[Any], row: Tensor, rank: int) -> list[Tensor]:
        parameters = [self._parameters[param] for param in params]
        return [
            part[: max(0, each.size - rank * len(part))].to(releases.accumulation_dtype(self._zero, param))
            for param, each, part in zip(params, parameters, row.split(_part_sizes(parameters)), strict=True)
        ]

    def _layout_of(self, parameters: tuple[Parameter, ...]) -> Layout:
        parts = _part_sizes(parameters)
        return Layout.interleaved(
            (each.name, part, each.size) for each, part in zip(parameters, parts, strict=True)
        )

    def _queued(self) -> list[Tensor]:
        return [param for bucket in self._zero.ipg_buckets.values() for param in bucket.params]

    def _queue_zero_gradient(self, param: Any) -> None:
        _set_gradient(param, param.new_zeros(param.ds_shape))
        self._zero.reduce_ready_partitions_and_remove_grads(param)


def _set_gradient(param: Any, gradient: Tensor) -> None:
    # A partitioned parameter is empty, and torch takes a gradient of no other shape directly.
    param.grad = torch.empty_like(param)
    param.grad.data = gradient


def _part_sizes(parameters: Sequence[Parameter]) -> list[int]:
    return [-(-each.size // (each.reducer.topology.size if each.reducer else 1)) for each in parameters]
