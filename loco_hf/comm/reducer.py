"""The gradient exchange: uncompressed inside a node, compressed between nodes, and averaged there in fp32."""

import copy
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from loco_hf.comm import streams
from loco_hf.comm.coalescing import CoalescingBuffer
from loco_hf.comm.compressor import Compressor
from loco_hf.comm.intra_node import RowColumn, RunColumn, column_for
from loco_hf.comm.layout import Layout, put, take
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk, ExchangePlan, runs_of
from loco_hf.comm.stages import Finish, Relay, gather_records


@dataclass(frozen=True)
class Reduction:
    """What to do with one buffer."""

    layout: Layout
    replicate: bool = False
    """True for an all-reduce: every rank gets every piece at its `start`, rather than its own at `target`."""
    factor: float = 1.0
    """Multiplies the mean."""
    unit: float = 1.0
    """What the wrapper has already multiplied the gradient by; `scale` and `clip_value` apply without it."""
    outbox: CoalescingBuffer | None = None
    """Takes a compressed reduce-scatter's message. The mean then comes from there, and no output is written."""


class Reducer:
    """Averages buffers over one group, on the current stream.

    A source is used up. In the output, values outside the layout are left as they are.
    """

    def __init__(self, link: Link, compressor: Compressor) -> None:
        self.link, self.topology, self.compressor = link, link.topology, compressor
        self.calls = 0
        self.has_seen_fp16 = False
        self.planned_values = 0
        """Of all layouts so far, the values that this rank's column owns."""
        self._exact = compressor.config.bits == 16
        self._routes: WeakKeyDictionary[Layout, ExchangePlan] = WeakKeyDictionary()
        self._columns: WeakKeyDictionary[Layout, RowColumn | RunColumn] = WeakKeyDictionary()

    def all_reduce_layout(self, parameters: Iterable[tuple[str, int, int]]) -> Layout:
        """The layout for an all-reduce of each `(name, start, size)`."""
        return Layout.for_all_reduce(parameters, self.topology.by_column, self.compressor.config.block_size)

    def prepare(self, layout: Layout, replicate: bool = False) -> ExchangePlan:
        """Work out a layout. Call it for all parameters at install, so that their error can be loaded."""
        if layout not in self._routes:
            config = self.compressor.config
            errors = self.compressor.errors if config.effective_beta else None
            # A copy, since the routes would keep their own key alive.
            self._routes[layout] = ExchangePlan(
                copy.copy(layout),
                self.link,
                config.block_size,
                errors,
                to_all=replicate,
                uncompressed=self._exact,
            )
            self.planned_values += self._routes[layout].values
        return self._routes[layout]

    def hold(self, layout: Layout, source: Tensor, held: Tensor | None) -> Tensor:
        """Add the node's mean of `source` to `held`, in fp32, for a later `send`. Nothing leaves the node."""
        column = self._column(layout)
        column.average(source)
        return column.take(source).float() if held is None else held.add_(column.take(source))

    def reduce(self, job: Reduction, source: Tensor, out: Tensor, held: Tensor | None = None) -> None:
        """Write the mean over ranks of `source` plus `held` to `out`, which may be `source` or its own shard of it."""
        self.begin(job, source, out, held)()()

    def start(self, job: Reduction, source: Tensor, out: Tensor) -> Finish:
        """`reduce`, up to its last decode."""
        return self.begin(job, source, out)()

    def begin(self, job: Reduction, source: Tensor, out: Tensor, held: Tensor | None = None) -> Relay:
        """`reduce`, up to its first wait for the link. Only uncompressed values are still read from `source`."""
        if held is None:
            self._column(job.layout).average(source)
        else:
            self._column(job.layout).put(source, self.hold(job.layout, source, held))
        return self._cross(job, source, out)

    def send(self, job: Reduction, held: Tensor, scratch: Tensor, out: Tensor) -> None:
        """Write the mean over nodes of `held` to `out`. `scratch` is a buffer of the job's layout."""
        self._column(job.layout).put(scratch, held)
        self._cross(job, scratch, out)()()

    def _column(self, layout: Layout) -> RowColumn | RunColumn:
        if layout not in self._columns:
            self._columns[layout] = column_for(self.link, layout)
        return self._columns[layout]

    def _cross(self, job: Reduction, source: Tensor, out: Tensor) -> Relay:
        self.calls += 1
        self.has_seen_fp16 |= out.dtype == torch.float16
        *earlier, last = self.prepare(job.layout, job.replicate).slices
        self.compressor.begin(job.layout.names)
        begin = self._begin_exact if self._exact else self._begin_compressed
        for part in earlier:
            begin(job, part, source, out)()()
        return begin(job, last, source, out)

    def _begin_exact(self, job: Reduction, part: Chunk, source: Tensor, out: Tensor) -> Relay:
        link = self.link
        streams.record_on_current(source)
        scattered = link.start_scatter(take(source, runs_of(part.outgoing)), part.values, part.values_sent)

        def mean() -> Tensor:
            inbox = scattered.wait()
            return inbox.sum(dim=0, dtype=torch.float32).mul_(job.factor / len(inbox))

        if not job.replicate:
            return lambda: lambda: put(out, runs_of(part.shard), mean())

        def relay() -> Finish:
            columns = out.new_empty(len(link.node_ranks), max(segments.values for segments in part.columns))
            own = columns[link.local_index, : sum(part.values)]
            link.own_part(own, part.values).copy_(mean())
            gathered = link.start_gather(own, part.values, part.own_values)

            def finish() -> None:
                gathered.wait()
                link.all_gather_in_node(columns)
                for segments, values in zip(part.columns, columns, strict=True):
                    put(out, runs_of(segments), values[: segments.values])

            return finish

        return relay

    def _begin_compressed(self, job: Reduction, part: Chunk, source: Tensor, out: Tensor) -> Relay:
        codec = self.compressor
        message = codec.wire.empty(part.outgoing.blocks, device=out.device)
        codec.encode(source, part.outgoing, message, job.unit, clip=True)
        if job.outbox is not None:
            job.outbox.put(message, part, job.unit, job.factor)
            return lambda: lambda: None
        scattered = self.link.start_scatter(message, part.blocks, part.values_sent)
        if not job.replicate:
            return lambda: lambda: codec.decode(scattered.wait(), part.shard, out, job.unit, job.factor)

        def relay() -> Finish:
            mean = torch.empty(part.own_values, dtype=torch.float32, device=out.device)
            codec.decode(scattered.wait(), part.mean, mean, job.unit, 1.0)
            # The owner too takes its part from the codes, so that replicas stay bit-identical.
            return gather_records(
                self.link,
                part,
                functools.partial(codec.wire.empty, device=out.device),
                lambda records: codec.encode(mean, part.mean, records, job.unit, clip=False),
                lambda records, segments: codec.decode(records, segments, out, job.unit, job.factor),
            )

        return relay
