"""The gradients of ZeRO-3."""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.deepspeed.gradients.stage import Parameter, Stage
from loco_hf.adapters.deepspeed.refusals import require_names
from loco_hf.adapters.deepspeed.samples import GradientSamples
from loco_hf.adapters.private import override, surround
from loco_hf.comm import streams
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.pipeline import Pipeline
from loco_hf.comm.reducer import Reducer, Reduction


class Stage3(Stage):
    """Every rank owns a chunk of each parameter, so we lay a bucket out with a row for each rank."""

    HOOK = "_DeepSpeedZeroOptimizer_Stage3__avg_scatter_grads"
    REDUCE = "_DeepSpeedZeroOptimizer_Stage3__reduce_and_partition_ipg_grads"

    def __init__(self, engine: Any, exchange: Exchange, samples: GradientSamples) -> None:
        super().__init__(engine, exchange, samples, self.HOOK)
        zero = self._zero
        require_names(zero, "fp16_groups", "_get_param_partition_group", "_gradient_averaging_world_size")
        require_names(torch, "_chunk_cat")
        require_names(zero, "_grad_accumulation_dtype", "reduce_ready_partitions_and_remove_grads")
        require_names(zero, "partition_grads", self.REDUCE)
        self._pipeline = Pipeline(exchange.device)
        for param in chain.from_iterable(zero.fp16_groups):
            group, size = zero._get_param_partition_group(param), param.ds_numel
            ranks = dist.get_world_size(group)
            divisor = zero._gradient_averaging_world_size([param], ranks) / zero.sequence_parallel_size
            self._add(param, size, {}, group, divisor)
        for reducer in exchange.reducers.values():
            exchange.keep_several_under_way(reducer.link)

    def attach(self, undo: ExitStack) -> None:
        super().attach(undo)
        surround(undo, self._zero, "zero_grad", self._drop_held)
        override(undo, self._zero, self.HOOK, self._hook)
        undo.callback(self._pipeline.close)

    def land(self) -> None:
        self._pipeline.land()

    def _flush(self) -> None:
        for dtype in sorted(self._zero.ipg_buckets, key=str):
            getattr(self._zero, self.REDUCE)(dtype)

    def _drop_held(self) -> None:
        """It still travels, as zeros: other ranks may have kept theirs, and would wait for this one."""
        self.land()
        for part in self.held.values():
            part.zero_()
        self.dropped = True

    def _hook(self, params: list[Any], dtype: torch.dtype) -> list[Tensor]:
        self._samples.before_reduce(params)
        parameters = tuple(self._parameters[param] for param in params)
        group = self._zero._get_param_partition_group(params[0])
        gradients = [param.grad.reshape(-1).to(dtype) for param in params]
        rows = torch._chunk_cat(gradients, 0, dist.get_world_size(group))
        reducer, rank = parameters[0].reducer, dist.get_rank(group)
        if reducer and not self._exchange.should_sum_in_node(reducer):
            job = Reduction(self._layout(parameters), factor=parameters[0].factor)
            if self._pipeline.gains_from_delay(reducer, job):
                self._send(list(params), reducer, job, rows)
                # With no partitions, ZeRO does nothing more for this bucket.
                return []
        self.land()
        self._reduce(parameters, rows.view(-1), rows[rank])
        return self._partitions(params, rows[rank], rank)

    def _send(self, params: list[Any], reducer: Reducer, job: Reduction, rows: Tensor) -> None:
        """Start the exchange and go on, so that backward does not wait out the link's latency for each bucket."""
        parameters, held = tuple(self._parameters[param] for param in params), None
        if not self.held.keys().isdisjoint(parameters):
            held = rows.new_zeros(len(reducer.link.peers), rows.shape[1], dtype=torch.float32)
            for each, part in zip(parameters, self._by_parameter(held, parameters, reducer), strict=True):
                if each in self.held:
                    part.copy_(self.held.pop(each))
        for param in params:
            streams.record_on_current(param.grad)
            param.grad = None
        out = torch.empty_like(rows[0])

        def deliver() -> None:
            # ZeRO frees `.grad` here, which by now may be a later gradient, as of a layer that ran twice.
            later = {param: param.grad for param in params if param.grad is not None}
            self._zero.partition_grads(params, self._partitions(params, out, reducer.topology.rank))
            for param, gradient in later.items():
                _set_gradient(param, gradient)

        self._pipeline.start(reducer, job, rows.view(-1), out, held, deliver)

    def _partitions(self, params: list[Any], row: Tensor, rank: int) -> list[Tensor]:
        parameters = [self._parameters[param] for param in params]
        return [
            chunk[: max(0, each.size - rank * len(chunk))].to(self._zero._grad_accumulation_dtype(param))
            for param, each, chunk in zip(params, parameters, row.split(_chunks(parameters)), strict=True)
        ]

    def _layout_of(self, parameters: tuple[Parameter, ...]) -> Layout:
        chunks = _chunks(parameters)
        return Layout.interleaved(
            (each.name, chunk, each.size) for each, chunk in zip(parameters, chunks, strict=True)
        )

    def _by_parameter(
        self, total: Tensor, parameters: tuple[Parameter, ...], reducer: Reducer
    ) -> Sequence[Tensor]:
        parts: Sequence[Tensor] = total.split(_chunks(parameters), dim=1)
        return parts

    def _queued(self) -> list[Tensor]:
        return [param for bucket in self._zero.ipg_buckets.values() for param in bucket.params]

    def _queue_zero_gradient(self, param: Any) -> None:
        _set_gradient(param, param.new_zeros(param.ds_shape))
        self._zero.reduce_ready_partitions_and_remove_grads(param)


def _set_gradient(param: Any, gradient: Tensor) -> None:
    # A partitioned parameter is empty, and torch takes a gradient of no other shape directly.
    param.grad = torch.empty_like(param)
    param.grad.data = gradient


def _chunks(parameters: Sequence[Parameter]) -> list[int]:
    return [-(-each.size // (each.reducer.topology.size if each.reducer else 1)) for each in parameters]
