"""The gradients of ZeRO-1 and 2."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.deepspeed.gradients.stage import Parameter, Stage
from loco_hf.adapters.deepspeed.refusals import require_names
from loco_hf.adapters.deepspeed.samples import GradientSamples
from loco_hf.adapters.private import override
from loco_hf.comm import pipeline
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout, merged, put, take
from loco_hf.comm.reducer import Reducer, Reduction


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
        require_names(
            zero, "_add_full_reduction_to_compact_grad_partition", "_get_compact_grad_partition_slice"
        )
        require_names(zero, "reduce_ipg_grads", "reduce_bucket_size", "cpu_offload", "dtype")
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
        has_several = zero.reduce_bucket_size < sum(each.size for each in self._parameters.values())
        # With offload, ZeRO takes a result's norm at once.
        self._delays = has_several and _fits(zero.reduce_bucket_size, zero.dtype) and not zero.cpu_offload
        if self._delays:
            for reducer in exchange.reducers.values():
                exchange.keep_several_under_way(reducer.link)

    def attach(self, undo: ExitStack) -> None:
        super().attach(undo)
        # On this branch `average_tensor` orders its streams, hands the whole bucket to one method, and adds
        # what that returns to its fp32 accumulators.
        override(undo, self._zero, "reduce_scatter", False)
        override(undo, self._zero, self.HOOK, self._hook)

    def _flush(self) -> None:
        self._zero.reduce_ipg_grads()

    @torch.no_grad()
    def _hook(self, bucket: Tensor, dtype: torch.dtype) -> Tensor:
        flat, params = bucket.to(dtype), self._params_in(self._zero.ipg_buckets[dtype])
        if params:
            self._samples.before_reduce(params)
        parameters = tuple(self._parameters[param] for param in params)
        # Experts have groups of their own.
        parts: dict[tuple[Reducer | None, float], dict[Parameter, int]] = {}
        for each, start in zip(parameters, _starts(parameters), strict=True):
            parts.setdefault((each.reducer, each.factor), {})[each] = start
        may_delay = self._delays and len(parts) == 1 and _fits(len(flat), dtype)
        if may_delay and (delayed := self._delayed_job(parameters)):
            self._send(params, *delayed, flat)
        else:
            self._average(parts.values(), flat)
        if flat is not bucket:
            bucket.copy_(flat)
        return flat

    def _send(self, params: list[Tensor], reducer: Reducer, job: Reduction, flat: Tensor) -> None:
        """ZeRO gets zeros, and the mean is added later to wherever it has put those."""
        parameters, rank = tuple(self._parameters[param] for param in params), reducer.topology.rank
        held = self._take_held(parameters, reducer, [reducer.prepare(job.layout).values])
        out, owned = torch.empty_like(flat), job.layout.owned_by(rank)

        def deliver() -> None:
            for param, each in zip(params, parameters, strict=True):
                if each.name in owned:
                    self._add_to_gradient(param, rank, out.narrow(0, *owned[each.name]))

        # Uncompressed values are sent from where they lie.
        source = flat.clone() if self._exchange.config.bits == 16 else flat
        self._pipeline.start(reducer, job, source, out, held, deliver)
        flat.zero_()

    def _add_to_gradient(self, param: Tensor, rank: int, mean: Tensor) -> None:
        zero = self._zero
        in_fp32 = zero._get_compact_grad_partition_slice(
            self._group_index[param], rank, zero.get_param_id(param), len(mean)
        )
        if in_fp32 is not None:
            in_fp32.add_(mean)
        # After a backward pass that failed, the gradient may have been thrown away.
        elif (gradient := zero.get_gradient_for_reduction(param)) is not None:
            gradient.view(-1).narrow(0, self._parameters[param].starts[rank], len(mean)).add_(mean)

    def _average(self, parts: Iterable[dict[Parameter, int]], flat: Tensor) -> None:
        """Leave the mean in the pieces of `flat` that this rank owns."""
        for starts in parts:
            runs = merged(list(starts.values()), [each.size for each in starts])
            values = take(flat, runs)
            self._reduce(tuple(starts), values, values)
            if len(runs) > 1:
                put(flat, runs, values)

    def _layout_of(self, parameters: tuple[Parameter, ...]) -> Layout:
        runs = {}
        for each, start in zip(parameters, _starts(parameters), strict=True):
            ends = [*each.starts.values(), each.size][1:]
            owners = zip(each.starts.items(), ends, strict=True)
            runs[each.name] = {owner: (start + first, end - first) for (owner, first), end in owners}
        return Layout.listed(runs)

    def _by_parameter(
        self, total: Tensor, parameters: tuple[Parameter, ...], reducer: Reducer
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


def _fits(values: float, dtype: torch.dtype) -> bool:
    """A larger bucket would travel alone anyway, and in place it needs no second buffer."""
    return values * dtype.itemsize <= pipeline.MAX_BYTES_UNDER_WAY


def _starts(parameters: Sequence[Parameter]) -> list[int]:
    return [0, *accumulate(each.size for each in parameters)][:-1]
