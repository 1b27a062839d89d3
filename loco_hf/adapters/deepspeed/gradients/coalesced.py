"""Sending the buckets of ZeRO-1 and 2 together, since each belongs to only a few ranks."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.deepspeed import releases
from loco_hf.adapters.deepspeed.gradients.stage import Parameter
from loco_hf.adapters.deepspeed.refusals import require_method, require_names
from loco_hf.adapters.private import override, surround
from loco_hf.comm import coalescing
from loco_hf.comm.coalescing import CoalescingBuffer
from loco_hf.comm.exchange import Exchange

# Between two nodes a bucket by itself loses only half of the link, so `overlap_comm` sends in this many parts.
PARTS_WITH_OVERLAP = 8


class CoalescedBuckets:
    """Collects encoded buckets during backward, and hands ZeRO their means at its end.

    `groups` has the index of each parameter's group.
    """

    def __init__(self, zero: Any, exchange: Exchange, groups: Mapping[Tensor, int]) -> None:
        """Check ZeRO's private names, and change nothing yet."""
        require_names(zero, "use_grad_accum_attribute")
        require_method(zero, "reduce_ipg_grads")
        for name in ("copy_grads_in_partition", "clear_grad_attribute", "get_gradient_for_reduction"):
            require_method(zero, name, "param")
        self._zero, self._compressor, self._groups = zero, exchange.compressor, groups
        self._buffers: dict[tuple[Any, ...], tuple[CoalescingBuffer, CoalescingBuffer]] = {}
        # For each buffer, the parameters of which this rank owns a segment, and where that lies in them.
        self._segments: dict[CoalescingBuffer, list[tuple[Tensor, slice]]] = {}
        self._dtypes: dict[Tensor, torch.dtype] = {}
        self._unsent_values, self._values = 0, sum(param.numel() for param in groups)

    def attach(self, undo: ExitStack) -> None:
        """Keep ZeRO from copying a gradient that has yet to arrive, until `undo` is closed."""
        zero, original = self._zero, self._zero.copy_grads_in_partition

        def copy_unless_awaited(param: Tensor, *args: Any, **kwargs: Any) -> None:
            if param in self._dtypes:
                zero.clear_grad_attribute(param)
            else:
                original(param, *args, **kwargs)

        override(undo, zero, "copy_grads_in_partition", copy_unless_awaited)
        # Not in the hook, after which ZeRO still works on the bucket.
        surround(undo, zero, "reduce_ipg_grads", after=self._empty_if_full)
        for each in (self._buffers, self._segments, self._dtypes):
            undo.callback(each.clear)

    def expect(
        self, parameters: Mapping[Parameter, Tensor], dtype: torch.dtype
    ) -> tuple[CoalescingBuffer, CoalescingBuffer] | None:
        """Return the buffers for these parameters' codes and exact values, or None if they must travel alone."""
        first, wire = next(iter(parameters)), self._compressor.wire
        values = sum(each.size for each in parameters)
        if first.reducer is None or self._compressor.config.bits == 16:
            return None
        if values * wire.record_bytes / wire.block_size > coalescing.MAX_BYTES:
            return None
        key = first.reducer, first.factor, dtype
        if key not in self._buffers:
            parts = first.reducer.link, self._compressor, dtype
            self._buffers[key] = CoalescingBuffer(*parts), CoalescingBuffer(*parts, exact=True)
        for each, param in parameters.items():
            buffer = self._buffers[key][self._compressor.sends_exactly(each.name)]
            segments = self._segments.setdefault(buffer, [])
            start, size = each.segments.get(first.reducer.topology.rank, (0, 0))
            if size:
                segments.append((param, slice(start, start + size)))
                self._dtypes[param] = self._zero.get_gradient_for_reduction(param).dtype
        self._unsent_values += values
        return self._buffers[key]

    def end_bucket(self) -> None:
        """With `overlap_comm` between two nodes, start sending once enough has been collected."""
        if self._zero.overlap_comm and self._unsent_values * PARTS_WITH_OVERLAP >= self._values:
            self._unsent_values = 0
            for (reducer, *_), (codes, _) in self._buffers.items():
                if len(reducer.link.peers) == 2:
                    codes.start_sending()

    def wait(self) -> None:
        """Exchange all that has been collected, and hand ZeRO the means."""
        self._unsent_values = 0
        # The exact values leave first and are read last, so that they add no round trip.
        for (reducer, *_), (_, exact) in self._buffers.items():
            with reducer.link.outbox.holding():
                exact.start_sending()
        for each in sorted(self._segments, key=lambda buffer: buffer.exact):
            self._empty(each)

    def _empty_if_full(self) -> None:
        # Each by its own size, since its peers' other buffers may differ from this rank's.
        for each in list(self._segments):
            if each.bytes > coalescing.MAX_BYTES:
                self._empty(each)

    @torch.no_grad()
    def _empty(self, buffer: CoalescingBuffer) -> None:
        segments = self._segments.pop(buffer)
        for index, mean in enumerate(buffer.means([place.stop - place.start for _, place in segments])):
            self._deliver(*segments[index], mean)

    def _deliver(self, param: Tensor, place: slice, mean: Tensor) -> None:
        """Do what ZeRO does for a parameter once its bucket is averaged."""
        zero, group, dtype = self._zero, self._groups[param], self._dtypes.pop(param)
        rank = dist.get_rank(zero.real_dp_process_group[group])
        in_fp32 = releases.fp32_accumulator(zero, param, group, rank, len(mean))
        if in_fp32 is None:
            gradient = torch.zeros(param.shape, dtype=dtype, device=mean.device)
            gradient.view(-1)[place] = mean
            setattr(param, "grad_accum" if zero.use_grad_accum_attribute else "grad", gradient)
        else:
            in_fp32.add_(mean)
        releases.copy_to_partition(zero, param, group)
        if zero.cpu_offload:
            zero.clear_grad_attribute(param)
