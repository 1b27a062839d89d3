"""Reduces whose result reaches the gradients later than the wrapper expects.

FSDP and ZeRO use a reduce's output as soon as their hook returns. We want to deliver it later for two reasons: to
keep several exchanges in flight, and to sum a step's micro-batches inside the node so that only their sum crosses
the link. In both cases the wrapper gets zeros, and the real result is added before the step's last backward pass
returns.
"""

import dataclasses
import enum
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from loco_hf.comm import streams
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout, put, take
from loco_hf.comm.pipeline import Pipeline
from loco_hf.comm.reducer import Reducer, Reduction


class Outcome(enum.Enum):
    """What `DeferredReduce.reduce` did with a gradient."""

    REDUCED = enum.auto()
    """The output has the mean."""
    IN_FLIGHT = enum.auto()
    """The output is zero, and the mean will be delivered."""
    SUMMED_IN_NODE = enum.auto()
    """The output is zero, and the gradient will travel with a later reduce of the same parameters."""


@dataclasses.dataclass(eq=False)
class _NodeSum:
    """The fp32 sum of some micro-batches' gradients over this node, for the parameters of one buffer."""

    values: Tensor
    reducer: Reducer
    job: Reduction
    dtype: torch.dtype
    names: set[str]
    """The parameters whose sum has not been merged into that of a later buffer."""
    discarded: set[str] = dataclasses.field(default_factory=set)


class DeferredReduce:
    """Reduces a wrapper's gradients now, later in this backward pass, or with the step's last micro-batch.

    Args:
        exchange: The install's shared state.
        on_discard: Called when the user throws away gradients that were being summed in the node.
    """

    def __init__(self, exchange: Exchange, on_discard: Callable[[], None]) -> None:
        self._exchange, self._on_discard = exchange, on_discard
        self._pipeline = Pipeline(exchange.device)
        self._sums: dict[Layout, _NodeSum] = {}
        # One micro-batch's buffers need not be the next one's, so a sum is also found by its parameters.
        self._sum_of: dict[str, _NodeSum] = {}

    def reduce(
        self,
        reducer: Reducer,
        job: Reduction,
        source: Tensor,
        out: Tensor,
        *,
        may_sum_in_node: bool = True,
        deliver: Callable[[Tensor], None] | None = None,
    ) -> Outcome:
        """Reduce `source` into `out`, together with the sums that earlier micro-batches left for its parameters.

        Args:
            reducer: The ranks to average over.
            job: How to reduce.
            source: The gradient, which is overwritten.
            out: Where the wrapper expects the result. With `deliver` it must be `source` or not overlap it.
            may_sum_in_node: Whether a micro-batch may stay in the node. It must be the same on all ranks.
            deliver: Takes a result that comes late, shaped as `out`. Without it, the link is waited for at once.
        """
        earlier = self._take_sum(reducer, job.layout)
        if may_sum_in_node and self._exchange.should_sum_in_node(reducer):
            self.wait()
            values = reducer.sum_in_node(job, source, earlier)
            node_sum = self._sums[job.layout] = _NodeSum(
                values, reducer, job, out.dtype, set(job.layout.names)
            )
            self._sum_of.update(dict.fromkeys(job.layout.names, node_sum))
            out.zero_()
            return Outcome.SUMMED_IN_NODE
        if deliver is not None:
            result = torch.zeros_like(out)
            own = source.clone() if source is out else source
            self._pipeline.start(reducer, job, own, result, earlier, lambda: deliver(result))
            out.zero_()
            return Outcome.IN_FLIGHT
        self.wait()
        reducer.reduce(job, source, out, earlier)
        return Outcome.REDUCED

    def wait(self) -> None:
        """Deliver every result that is in flight."""
        self._pipeline.wait()

    def reduce_leftover(self, layout: Layout, out_size: int) -> Tensor:
        """Return the mean over nodes of the sums for `layout`, whose parameters the last micro-batch did not use."""
        latest = self._sums.get(layout) or self._sum_of[layout.names[0]]
        reducer, job = latest.reducer, dataclasses.replace(latest.job, layout=layout)
        node_sum = self._take_sum(reducer, layout)
        assert node_sum is not None
        out = node_sum.new_zeros(out_size, dtype=latest.dtype)
        scratch = out.new_zeros(out_size * (1 if job.replicate else reducer.topology.size))
        reducer.start_between_nodes(job, node_sum, scratch, out).wait()
        return out

    def discard(self, names: Iterable[str] | None = None) -> None:
        """Throw away the sums of some parameters, or by default of all.

        They still travel, as zeros: other ranks may have kept theirs, and would wait for this one.
        """
        for name in self._sum_of if names is None else names:
            node_sum = self._sum_of.get(name)
            if node_sum is not None and name not in node_sum.discarded:
                node_sum.discarded.add(name)
                self._on_discard()

    def has_sum(self, name: str) -> bool:
        """Return whether a parameter has a sum that has yet to travel, even a discarded one."""
        return name in self._sum_of

    def has_pending_gradients(self) -> bool:
        """Return whether part of a gradient that this rank wants has not been delivered."""
        wanted = any(node_sum.names - node_sum.discarded for node_sum in self._sums.values())
        return wanted or not self._pipeline.is_empty()

    def is_empty(self) -> bool:
        """Return whether nothing has yet to travel. Unlike `has_pending_gradients`, it is the same on all ranks."""
        return not self._sums and self._pipeline.is_empty()

    def close(self) -> None:
        """Drop all sums and all exchanges in flight."""
        self._sums.clear()
        self._sum_of.clear()
        self._pipeline.close()

    def _take_sum(self, reducer: Reducer, layout: Layout) -> Tensor | None:
        """Remove the sums of a layout's parameters, and return them as `Reducer.sum_in_node` would for it."""
        if not self._sums:
            return None
        intra_node, same = reducer.intra_node(layout), self._sums.get(layout)
        if same is not None and len(same.names) == len(layout.names):
            for name in layout.names:
                del self._sum_of[name]
            return self._with_discarded_zeroed(self._sums.pop(layout))

        values = None
        for name in filter(self.has_sum, layout.names):
            earlier = self._sum_of.pop(name)
            if values is None:
                values = earlier.values.new_zeros(intra_node.size)
            ranges = earlier.reducer.intra_node(earlier.job.layout).ranges[name]
            if name not in earlier.discarded:
                streams.record_on_current(earlier.values)
                put(values, intra_node.ranges[name], take(earlier.values, ranges))
            earlier.names.remove(name)
            if not earlier.names:
                del self._sums[earlier.job.layout]
        return values

    def _with_discarded_zeroed(self, node_sum: _NodeSum) -> Tensor:
        """Zero what was discarded. That waits until now, when no other stream is still adding to it."""
        streams.record_on_current(node_sum.values)
        if len(node_sum.discarded) == len(node_sum.names):
            return node_sum.values.zero_()
        for name in node_sum.discarded:
            for start, size in node_sum.reducer.intra_node(node_sum.job.layout).ranges[name]:
                node_sum.values[start : start + size].zero_()
        return node_sum.values
