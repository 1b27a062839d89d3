"""The gradient exchange: uncompressed inside a node, compressed between nodes, and averaged there in fp32."""

import copy
import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.codec import Segments
from loco_hf.comm import streams
from loco_hf.comm.coalescing import CoalescingBuffer
from loco_hf.comm.compressor import Compressor
from loco_hf.comm.exact import SMALL_VALUES
from loco_hf.comm.gather import ChunkGather
from loco_hf.comm.intra_node import IntraNodeReduce, intra_node_reduce
from loco_hf.comm.layout import Layout, put, take
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk, ExchangePlan, ranges_of
from loco_hf.comm.transfers import Transfer
from loco_hf.comm.work import Work, one_at_a_time, returns_work, side_by_side


@dataclass(frozen=True)
class Reduction:
    """Says how to reduce one buffer."""

    layout: Layout
    replicate: bool = False
    """True for an all-reduce, whose output is the full buffer. False for a reduce-scatter, whose output is a shard."""
    factor: float = 1.0
    """Multiplies the mean."""
    prescale: float = 1.0
    """What the wrapper has already multiplied the gradient by. It is divided out before quantizing and clipping."""
    coalesce_in: CoalescingBuffer | None = None
    """If set, the codes are queued there and not sent. The mean is read from there later, and `out` is untouched."""
    coalesce_exact_in: CoalescingBuffer | None = None
    """Likewise for the values of small parameters."""
    round_small: bool = False
    """Whether small parameters go through the codec like the others. It must not change for one layout."""
    round_own_share: bool = False
    """Whether a rank always rounds its gradient for the shard that it owns. `coalesce_in` implies it."""


@dataclass(frozen=True)
class _Plans:
    """How the parameters of one layout travel."""

    rounded: ExchangePlan | None
    exact: ExchangePlan | None


class Reducer:
    """Averages buffers over one process group, on the current stream.

    A reduce overwrites its source. In the output, values that the layout does not cover are left as they are.
    """

    def __init__(self, link: Link, compressor: Compressor) -> None:
        self.link, self.topology, self.compressor = link, link.topology, compressor
        self.calls = 0
        """How many exchanges between nodes have started."""
        self.has_seen_fp16 = False
        self.planned_values = 0
        """How many values this rank's inter-node group owns, in all layouts so far."""
        self.model_values = 0
        """How many values the group's ranks own together, counting each parameter once."""
        self._names: set[str] = set()
        self._plans: WeakKeyDictionary[Layout, _Plans] = WeakKeyDictionary()
        self._intra_node: WeakKeyDictionary[Layout, IntraNodeReduce] = WeakKeyDictionary()

    def reduce(self, job: Reduction, source: Tensor, out: Tensor, node_sum: Tensor | None = None) -> None:
        """Write the mean of `source` over all ranks to `out`, as `start` does, and wait for it."""
        self.start(job, source, out, node_sum).wait()

    def start(self, job: Reduction, source: Tensor, out: Tensor, node_sum: Tensor | None = None) -> Work:
        """Start averaging `source` over all ranks. `out` has the result once the handle has been waited for.

        `out` may be `source`, or this rank's shard of it, and must be left alone until then. `node_sum` is what
        `sum_in_node` returned for earlier micro-batches, and is added. With `bits=16`, `source` must stay unchanged
        until the exchange has finished.
        """
        if node_sum is not None:
            return self.start_between_nodes(job, self.sum_in_node(job, source, node_sum), source, out)
        self._average_in_node(job, source)
        return self._start_chunks(job, source, out)

    def sum_in_node(self, job: Reduction, source: Tensor, node_sum: Tensor | None = None) -> Tensor:
        """Add the node's mean of `source` to `node_sum`, and return that sum in fp32. Nothing leaves the node.

        The sum has only the segments that this rank's inter-node group owns.
        """
        self._average_in_node(job, source)
        mean = self.intra_node(job.layout).take(source)
        return mean.float() if node_sum is None else node_sum.add_(mean)

    def start_between_nodes(self, job: Reduction, node_sum: Tensor, scratch: Tensor, out: Tensor) -> Work:
        """Start averaging the result of `sum_in_node` over the nodes. `scratch` is a buffer of the job's layout."""
        self.intra_node(job.layout).put(scratch, node_sum)
        return self._start_chunks(job, scratch, out)

    def all_reduce_layout(self, parameters: Iterable[tuple[str, int, int]]) -> Layout:
        """Return the layout for an all-reduce of a buffer with each `(name, start, size)`."""
        owners = self.topology.ranks_by_inter_node_group
        return Layout.for_all_reduce(parameters, owners, self.compressor.config.block_size)

    def prepare(self, layout: Layout, replicate: bool = False, round_small: bool = False) -> None:
        """Plan the exchange of a layout, and reserve room for its error.

        Call it for all parameters at install, so that their error can be loaded from a checkpoint.
        """
        if layout in self._plans:
            return
        compressor, config = self.compressor, self.compressor.config
        has_exact = config.bits == 16 or not round_small
        small = {name for name in layout.names if has_exact and compressor.sends_exactly(name)}
        # A copy of the layout, since a plan would keep its own weak key alive.
        plan = functools.partial(
            ExchangePlan, copy.copy(layout), self.link, config.block_size, to_all=replicate
        )
        rounded = plan(
            compressor.errors if config.effective_beta else None,
            only=set(layout.names) - small if small else None,
            row_lengths=compressor.row_lengths if compressor.wire.columns else None,
        )
        exact = None
        if small:
            bound = layout.values if config.bits == 16 else len(small) * SMALL_VALUES
            exact = plan(uncompressed=True, only=small, values=bound)
        self._plans[layout] = _Plans(None if small and len(small) == len(layout.names) else rounded, exact)
        self.planned_values += rounded.values
        if self._names.isdisjoint(layout.names):
            self._names.update(layout.names)
            self.model_values += layout.values

    def has_several_chunks(self, job: Reduction) -> bool:
        """Return whether the job's buffer is too large for one message, so that `start` waits for the link."""
        self.prepare(job.layout, job.replicate, job.round_small)
        plans = self._plans[job.layout]
        return any(plan and len(plan.chunks) > 1 for plan in (plans.rounded, plans.exact))

    def intra_node(self, layout: Layout) -> IntraNodeReduce:
        """Return the reduce-scatter inside the node for a layout."""
        if layout not in self._intra_node:
            self._intra_node[layout] = intra_node_reduce(self.link, copy.copy(layout))
        return self._intra_node[layout]

    def count_baseline_bytes(self, job: Reduction, source: Tensor) -> None:
        """Count what the wrapper's own reduce of `source` would have sent between nodes."""
        crossings = 2 if job.replicate else 1
        size = crossings * job.layout.values * source.element_size()
        self.link.traffic.add_requested_reduce(self.topology.bytes_between_nodes(size))

    def _average_in_node(self, job: Reduction, source: Tensor) -> None:
        self.count_baseline_bytes(job, source)
        with record_function("loco::reduce_in_node"):
            self.intra_node(job.layout).average(source)

    def _start_chunks(self, job: Reduction, source: Tensor, out: Tensor) -> Work:
        self.calls += 1
        self.has_seen_fp16 |= out.dtype == torch.float16
        self.prepare(job.layout, job.replicate, job.round_small)
        self.compressor.begin(job.layout.names)
        plans, works = self._plans[job.layout], []
        compressed = self._all_reduce if job.replicate else self._reduce_scatter
        with self.link.outbox.together():
            for plan, exchange in ((plans.rounded, compressed), (plans.exact, self._reduce_exactly)):
                if plan is not None:
                    start = functools.partial(exchange, job, source=source, out=out)
                    works.append(one_at_a_time(plan.chunks, start))
        return works[0] if len(works) == 1 else side_by_side(works, self.link.outbox.together)

    @returns_work
    def _reduce_scatter(self, job: Reduction, chunk: Chunk, source: Tensor, out: Tensor) -> Iterator[None]:
        """Send each peer the codes of its shard, and average those that arrive."""
        if job.coalesce_in is not None:
            job.coalesce_in.put(self._encode(job, chunk.outgoing, source), chunk, job.prescale, job.factor)
            return
        scatter, own_is_exact = self._start_scatter(job, chunk, source)
        if own_is_exact:
            put(out, ranges_of(chunk.shard), self._own_term(job, chunk, source, job.factor, out.dtype))
        del source
        yield

        self.compressor.decode(scatter.wait(), chunk.shard, out, job.prescale, job.factor, own_is_exact)

    @returns_work
    def _all_reduce(self, job: Reduction, chunk: Chunk, source: Tensor, out: Tensor) -> Iterator[None]:
        """Reduce-scatter the codes, then encode each shard's mean and all-gather that."""
        compressor = self.compressor
        scatter, own_is_exact = self._start_scatter(job, chunk, source)
        if own_is_exact and out is not source:
            # The own share waits in `out`, since the caller may use `source` again.
            put(out, chunk.own_ranges, take(source, chunk.own_ranges))
        del source
        yield

        if own_is_exact:
            mean = self._own_term(job, chunk, out, 1.0, torch.float32)
        else:
            mean = torch.empty(chunk.own_values, dtype=torch.float32, device=out.device)
        compressor.decode(scatter.wait(), chunk.packed, mean, job.prescale, 1.0, own_is_exact)
        gather = ChunkGather.of_records(self.link, chunk, compressor.wire, out.device)
        compressor.encode(mean, chunk.packed, gather.own, job.prescale, clip=False)
        gather.start(chunk.own_values)
        del scatter, mean
        yield

        # The owner too decodes its part from the codes, so that replicas stay bit-identical.
        for segments, records in gather.wait():
            compressor.decode(records[None], segments, out, job.prescale, job.factor)

    @returns_work
    def _reduce_exactly(self, job: Reduction, chunk: Chunk, source: Tensor, out: Tensor) -> Iterator[None]:
        """Do either of the above without the codec, for small parameters and for `bits=16`."""
        streams.record_on_current(source)
        message = take(source, ranges_of(chunk.outgoing))
        if self.compressor.config.bits < 16:
            message = self.compressor.clipped(message, job.prescale)
        if job.coalesce_exact_in is not None:
            job.coalesce_exact_in.put(message, chunk, job.prescale, job.factor)
            return
        scatter = self.link.start_scatter(message, chunk.values, chunk.values_sent)
        del source, message
        yield

        mean = scatter.wait().sum(dim=0, dtype=torch.float32).mul_(job.factor / len(self.link.peers))
        if not job.replicate:
            put(out, ranges_of(chunk.shard), mean)
            return
        gather = ChunkGather.of_values(self.link, chunk, out)
        gather.own.copy_(mean)
        gather.start(chunk.own_values)
        del scatter, mean
        yield

        for segments, values in gather.wait():
            put(out, ranges_of(segments), values[: segments.values])

    def _start_scatter(self, job: Reduction, chunk: Chunk, source: Tensor) -> tuple[Transfer, bool]:
        """Start sending each peer the codes of its shard. Also return whether the own share is left out."""
        # With no other peer, nothing would be left of the compression that the user has asked for.
        rounds_own = job.round_own_share or self.compressor.rounds_own_share or len(self.link.peers) == 1
        message = self._encode(job, chunk.outgoing if rounds_own else chunk.to_others, source)
        scatter = self.link.start_scatter(message, chunk.blocks, chunk.values_sent, to_self=rounds_own)
        return scatter, not rounds_own

    def _own_term(
        self, job: Reduction, chunk: Chunk, buffer: Tensor, factor: float, dtype: torch.dtype
    ) -> Tensor:
        """Return what the own share in `buffer` adds to the mean times `factor`. It may overwrite the share."""
        own = take(buffer, chunk.own_ranges)
        return self.compressor.exact_share(own, job.prescale, factor / len(self.link.peers), dtype)

    def _encode(self, job: Reduction, segments: Segments, source: Tensor) -> Tensor:
        message = self.compressor.wire.empty(segments.blocks, device=source.device)
        self.compressor.encode(source, segments, message, job.prescale, clip=True)
        return message
