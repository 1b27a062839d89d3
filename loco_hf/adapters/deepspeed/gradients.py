"""Each stage's call that averages a bucket. Streams and accumulation stay DeepSpeed's."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.base import (
    plain_name,
    refuse_second_hook,
)
from loco_hf.adapters.deepspeed.refusals import require_names
from loco_hf.adapters.deepspeed.samples import GradientSamples
from loco_hf.adapters.private import override, surround
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout, merged, put, take
from loco_hf.comm.reducer import Reducer, Reduction

# Buckets fill in the order of backward, so a model with unused parameters keeps making new ones.
MAX_LAYOUTS = 1024


@dataclass(frozen=True, eq=False)
class _Parameter:
    name: str
    size: int
    starts: dict[int, int]
    """Under ZeRO-1 and 2, where each of its owners' parts starts."""
    reducer: Reducer | None
    """None if no other rank has the parameter, as with experts that are not replicated."""
    factor: float
    """What turns the mean over its group into the gradient that DeepSpeed expects."""


class Stage(ABC):
    """What the stages share. A bucket is averaged in place."""

    EPILOGUE = "independent_gradient_partition_epilogue"

    def __init__(self, engine: Any, exchange: Exchange, samples: GradientSamples, hook: str) -> None:
        self._zero, self._exchange, self._samples = engine.optimizer, exchange, samples
        require_names(self._zero, hook)
        if hook in vars(self._zero):
            raise refuse_second_hook("DeepSpeed", vars(self._zero)[hook])
        self._managed = engine.managed_gradient_accumulation()
        self._names = {id(param): plain_name(name) for name, param in engine.module.named_parameters()}
        self._parameters: dict[Tensor, _Parameter] = {}
        self._layout = functools.lru_cache(MAX_LAYOUTS)(self._layout_of)
        # Summed by parameter, since one micro-batch's buckets need not be the next one's.
        self.held: dict[_Parameter, Tensor] = {}
        self.dropped = False

    def attach(self, undo: ExitStack) -> None:
        stock = getattr(self._zero, self.EPILOGUE)

        def epilogue() -> None:
            # What only earlier micro-batches used has to travel too. A zero gradient takes it along.
            if self.held and not self._exchange.accumulating():
                queued = set(self._queued())
                for param, each in self._parameters.items():
                    if each in self.held and param not in queued:
                        self._queue_zero_gradient(param)
            stock()
            if self._zero.is_gradient_accumulation_boundary() and self._managed:
                self._samples.end_pass()

        override(undo, self._zero, self.EPILOGUE, epilogue)
        surround(undo, self._zero, "zero_grad", self._samples.discard)
        undo.callback(self.held.clear)

    @abstractmethod
    def _layout_of(self, parameters: tuple[_Parameter, ...]) -> Layout: ...

    @abstractmethod
    def _by_parameter(
        self, total: Tensor, parameters: tuple[_Parameter, ...], reducer: Reducer
    ) -> Sequence[Tensor]:
        """Views of the node's sum."""

    @abstractmethod
    def _queued(self) -> list[Tensor]:
        """The parameters in buckets that are not reduced yet."""

    @abstractmethod
    def _queue_zero_gradient(self, param: Any) -> None: ...

    def _add(self, param: Tensor, size: int, starts: dict[int, int], group: Any, divisor: float) -> None:
        """`starts` has each owner's offset in the parameter; DeepSpeed divides the group's sum by `divisor`."""
        group = group or dist.group.WORLD
        name = self._names.get(id(param), f"unnamed.{len(self._parameters)}")
        reducer = self._exchange.reducer(group) if group.size() > 1 else None
        each = self._parameters[param] = _Parameter(name, size, starts, reducer, group.size() / divisor)
        if reducer:
            reducer.prepare(self._layout_of((each,)))
            self._samples.add(param, name, size, group)

    def _reduce(self, parameters: tuple[_Parameter, ...], flat: Tensor, out: Tensor) -> None:
        """For parameters with one group and factor."""
        reducer, factor = parameters[0].reducer, parameters[0].factor
        if reducer is None:
            out.mul_(factor)
            return
        job, holding = Reduction(self._layout(parameters), factor=factor), self._exchange.should_hold(reducer)
        if not holding and self.held.keys().isdisjoint(parameters):
            reducer.reduce(job, flat, out)
            return
        total = reducer.hold(job.layout, flat, None)
        for each, part in zip(parameters, self._by_parameter(total, parameters, reducer), strict=True):
            if each in self.held:
                part.add_(self.held.pop(each))
            if holding:
                self.held[each] = part
        if holding:
            self.dropped = False
            out.zero_()
        else:
            reducer.send(job, total, flat, out)


class Stage1And2(Stage):
    """A bucket is whole parameters end to end, each with one owner or a few."""

    HOOK = "gradient_reduction_w_predivide"

    def __init__(self, engine: Any, exchange: Exchange, samples: GradientSamples) -> None:
        super().__init__(engine, exchange, samples, self.HOOK)
        zero = self._zero
        require_names(
            zero, "bit16_groups", "real_dp_process_group", "param_to_partition_ids", "grad_start_offset"
        )
        require_names(zero, "gradient_average", "reduce_scatter", "get_param_id", "process_gradients")
        require_names(zero, "_add_full_reduction_to_compact_grad_partition")
        ranks = dist.get_world_size(zero.dp_process_group)
        divisor = ranks / zero.sequence_parallel_size if zero.gradient_average else 1
        self._group_index: dict[Tensor, int] = {}
        for index, params in enumerate(zero.bit16_groups):
            for param in filter(torch.numel, params):
                key, offsets = zero.get_param_id(param), zero.grad_start_offset[index]
                owners = sorted(zero.param_to_partition_ids[index][key])
                starts = {owner: int(offsets[owner][key]) for owner in owners}
                self._add(param, param.numel(), starts, zero.real_dp_process_group[index], divisor)
                self._group_index[param] = index

    def attach(self, undo: ExitStack) -> None:
        super().attach(undo)
        # On this branch `average_tensor` orders its streams, hands the whole bucket to one method, and adds
        # what that returns to its fp32 accumulators.
        override(undo, self._zero, "reduce_scatter", False)
        override(undo, self._zero, self.HOOK, self._hook)

    @torch.no_grad()
    def _hook(self, bucket: Tensor, dtype: torch.dtype) -> Tensor:
        flat = bucket.to(dtype)
        self._average(self._params_in(self._zero.ipg_buckets[dtype]), flat)
        if flat is not bucket:
            bucket.copy_(flat)
        return flat

    def _average(self, params: Sequence[Tensor], flat: Tensor) -> None:
        """Leave the mean in the parts of `flat` that this rank owns. Experts have groups of their own."""
        if params:
            self._samples.before_reduce(params)
        parameters = [self._parameters[param] for param in params]
        parts: dict[tuple[Reducer | None, float], dict[_Parameter, int]] = {}
        for each, start in zip(parameters, _starts(parameters), strict=True):
            parts.setdefault((each.reducer, each.factor), {})[each] = start
        for starts in parts.values():
            runs = merged(list(starts.values()), [each.size for each in starts])
            values = take(flat, runs)
            self._reduce(tuple(starts), values, values)
            if len(runs) > 1:
                put(flat, runs, values)

    def _layout_of(self, parameters: tuple[_Parameter, ...]) -> Layout:
        runs = {}
        for each, start in zip(parameters, _starts(parameters), strict=True):
            ends = [*each.starts.values(), each.size][1:]
            owners = zip(each.starts.items(), ends, strict=True)
            runs[each.name] = {owner: (start + first, end - first) for (owner, first), end in owners}
        return Layout.listed(runs)

    def _by_parameter(
        self, total: Tensor, parameters: tuple[_Parameter, ...], reducer: Reducer
    ) -> Sequence[Tensor]:
        parts: Sequence[Tensor] = total.split(
            self._layout(parameters).of(reducer.link.peers).sizes.sum(axis=0).tolist()
        )
        return parts

    def _params_in(self, bucket: Any) -> list[Tensor]:
        return [self._zero.bit16_groups[group][index] for group, index, _ in bucket.params]

    def _queued(self) -> list[Tensor]:
        return [param for bucket in self._zero.ipg_buckets.values() for param in self._params_in(bucket)]

    def _queue_zero_gradient(self, param: Any) -> None:
        param.grad = torch.zeros_like(param)
        self._zero.process_gradients(param, self._group_index[param])


class Stage3(Stage):
    """Every rank owns a chunk of each parameter, so we lay a bucket out with a row for each rank."""

    HOOK = "_DeepSpeedZeroOptimizer_Stage3__avg_scatter_grads"

    def __init__(self, engine: Any, exchange: Exchange, samples: GradientSamples) -> None:
        super().__init__(engine, exchange, samples, self.HOOK)
        zero = self._zero
        require_names(zero, "fp16_groups", "_get_param_partition_group", "_gradient_averaging_world_size")
        require_names(torch, "_chunk_cat")
        require_names(zero, "_grad_accumulation_dtype", "reduce_ready_partitions_and_remove_grads")
        for param in chain.from_iterable(zero.fp16_groups):
            group, size = zero._get_param_partition_group(param), param.ds_numel
            ranks = dist.get_world_size(group)
            divisor = zero._gradient_averaging_world_size([param], ranks) / zero.sequence_parallel_size
            self._add(param, size, {}, group, divisor)

    def attach(self, undo: ExitStack) -> None:
        super().attach(undo)
        surround(undo, self._zero, "zero_grad", self._drop_held)
        override(undo, self._zero, self.HOOK, self._hook)

    def _drop_held(self) -> None:
        """It still travels, as zeros: other ranks may have kept theirs, and would wait for this one."""
        for part in self.held.values():
            part.zero_()
        self.dropped = True

    def _hook(self, params: list[Any], dtype: torch.dtype) -> list[Tensor]:
        self._samples.before_reduce(params)
        parameters = tuple(self._parameters[param] for param in params)
        group = self._zero._get_param_partition_group(params[0])
        rank, chunks = dist.get_rank(group), _chunks(parameters)
        gradients = [param.grad.reshape(-1).to(dtype) for param in params]
        rows = torch._chunk_cat(gradients, 0, dist.get_world_size(group))
        self._reduce(parameters, rows.view(-1), rows[rank])
        return [
            chunk[: max(0, each.size - rank * len(chunk))].to(self._zero._grad_accumulation_dtype(param))
            for param, each, chunk in zip(params, parameters, rows[rank].split(chunks), strict=True)
        ]

    def _layout_of(self, parameters: tuple[_Parameter, ...]) -> Layout:
        chunks = _chunks(parameters)
        return Layout.interleaved(
            (each.name, chunk, each.size) for each, chunk in zip(parameters, chunks, strict=True)
        )

    def _by_parameter(
        self, total: Tensor, parameters: tuple[_Parameter, ...], reducer: Reducer
    ) -> Sequence[Tensor]:
        parts: Sequence[Tensor] = total.split(_chunks(parameters), dim=1)
        return parts

    def _queued(self) -> list[Tensor]:
        return [param for bucket in self._zero.ipg_buckets.values() for param in bucket.params]

    def _queue_zero_gradient(self, param: Any) -> None:
        # A partitioned parameter is empty, and torch takes a gradient of no other shape directly.
        param.grad = torch.empty_like(param)
        param.grad.data = param.grad.new_zeros(param.ds_shape)
        self._zero.reduce_ready_partitions_and_remove_grads(param)


def _starts(parameters: Sequence[_Parameter]) -> list[int]:
    return [0, *accumulate(each.size for each in parameters)][:-1]


def _chunks(parameters: Sequence[_Parameter]) -> list[int]:
    return [-(-each.size // (each.reducer.topology.size if each.reducer else 1)) for each in parameters]
