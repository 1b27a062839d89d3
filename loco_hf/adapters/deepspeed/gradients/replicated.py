"""Replacing the gradient reduce of ZeRO-1 and 2."""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import accumulate, pairwise
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.deepspeed import releases
from loco_hf.adapters.deepspeed.gradients.coalesced import CoalescedBuckets
from loco_hf.adapters.deepspeed.gradients.stage import Parameter, Stage
from loco_hf.adapters.deepspeed.refusals import require_method, require_names
from loco_hf.adapters.deepspeed.samples import GradientSamples
from loco_hf.adapters.private import override
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout, merged, put, take
from loco_hf.comm.reducer import Reducer, Reduction


class Stage1And2(Stage):
    """Reduces the buckets of ZeRO-1 and 2. A bucket has whole parameters end to end, each with one owner or a few."""

    HOOK = "gradient_reduction_w_predivide"

    def __init__(self, engine: Any, exchange: Exchange, samples: GradientSamples) -> None:
        super().__init__(engine, exchange, samples, self.HOOK)
        zero = self._zero
        require_names(
            zero, "bit16_groups", "real_dp_process_group", "param_to_partition_ids", "grad_start_offset"
        )
        require_names(zero, "reduce_scatter", "get_param_id")
        require_method(zero, self.HOOK, "tensor", "communication_data_type")
        require_method(zero, "process_gradients", "param", "i")
        if releases.has_fp32_accumulators(zero):
            require_names(zero, "_add_full_reduction_to_compact_grad_partition")
        divisor = releases.mean_divisor(zero, dist.get_world_size(zero.dp_process_group))
        self._group_index: dict[Tensor, int] = {}
        for index, params in enumerate(zero.bit16_groups):
            for param in filter(torch.numel, params):
                key, offsets = zero.get_param_id(param), zero.grad_start_offset[index]
                owners = sorted(zero.param_to_partition_ids[index][key])
                edges = [*(int(offsets[owner][key]) for owner in owners), param.numel()]
                bounds = zip(owners, pairwise(edges), strict=True)
                segments = {owner: (start, end - start) for owner, (start, end) in bounds}
                self._add(param, param.numel(), segments, zero.real_dp_process_group[index], divisor)
                self._group_index[param] = index
        self._coalesced = CoalescedBuckets(zero, exchange, self._group_index)

    def attach(self, undo: ExitStack) -> None:
        """Take over ZeRO's reduce until `undo` is closed."""
        super().attach(undo)
        # On this branch `average_tensor` orders its streams, hands the whole bucket to one method, and adds
        # what that returns to its fp32 accumulators, if it has any.
        override(undo, self._zero, "reduce_scatter", False)
        override(undo, self._zero, self.HOOK, self._hook)
        self._coalesced.attach(undo)

    def wait(self) -> None:
        """Hand ZeRO the gradients of the buckets that travel together."""
        self._coalesced.wait()

    def _reduce_open_buckets(self) -> None:
        self._zero.reduce_ipg_grads()

    @torch.no_grad()
    def _hook(self, bucket: Tensor, dtype: torch.dtype) -> Tensor:
        flat = bucket.to(dtype)
        self._average(self._params_in(self._zero.ipg_buckets[dtype]), flat)
        if flat is not bucket:
            bucket.copy_(flat)
        return flat

    def _average(self, params: Sequence[Tensor], flat: Tensor) -> None:
        """Leave the mean in the parts of `flat` that this rank owns, or zeros if it is to come later."""
        if params:
            self._samples.before_reduce(params)
        by_parameter = {self._parameters[param]: param for param in params}
        # Experts have groups of their own.
        parts: dict[tuple[Reducer | None, float], dict[Parameter, int]] = {}
        for each, start in zip(by_parameter, _starts(list(by_parameter)), strict=True):
            parts.setdefault((each.reducer, each.factor), {})[each] = start
        for starts in parts.values():
            ranges = merged(list(starts.values()), [each.size for each in starts])
            values = take(flat, ranges)
            self._reduce({each: by_parameter[each] for each in starts}, values)
            if len(ranges) > 1:
                put(flat, ranges, values)
        self._coalesced.end_bucket()

    def _reduce(self, parameters: dict[Parameter, Tensor], values: Tensor) -> None:
        """Reduce in place the gradients of parameters that have one group and one factor."""
        first = next(iter(parameters))
        if first.reducer is None:
            values.mul_(first.factor)
            return
        stays_in_node = self._exchange.should_sum_in_node(first.reducer)
        buffers = None if stays_in_node else self._coalesced.expect(parameters, values.dtype)
        codes, exact = buffers or (None, None)
        layout = self._layout(tuple(parameters))
        # One rank may own all the queued buckets, and exact copies of them would take gigabytes. A bucket that is not
        # queued rounds the own share too, so that the result does not depend on the bucket size.
        job = Reduction(
            layout, factor=first.factor, coalesce_in=codes, coalesce_exact_in=exact, round_own_share=True
        )
        self.deferred.reduce(first.reducer, job, values, values)
        if buffers is not None:
            values.zero_()

    def _layout_of(self, parameters: tuple[Parameter, ...]) -> Layout:
        return Layout.listed(
            {
                each.name: {owner: (start + first, size) for owner, (first, size) in each.segments.items()}
                for each, start in zip(parameters, _starts(parameters), strict=True)
            }
        )

    def _params_in(self, bucket: Any) -> list[Tensor]:
        return [self._zero.bit16_groups[group][index] for group, index, _ in bucket.params]

    def _queued(self) -> list[Tensor]:
        return [param for bucket in self._zero.ipg_buckets.values() for param in self._params_in(bucket)]

    def _queue_zero_gradient(self, param: Any) -> None:
        param.grad = torch.zeros_like(param)
        self._zero.process_gradients(param, self._group_index[param])


def _starts(parameters: Sequence[Parameter]) -> list[int]:
    return [0, *accumulate(each.size for each in parameters)][:-1]
