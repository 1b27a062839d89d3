"""The gradient exchange: exact inside a node, compressed between nodes, averaged in fp32."""

from collections.abc import Iterable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from loco_hf.codec import Spans
from loco_hf.comm.compressor import Compressor
from loco_hf.comm.layout import Layout, put, take
from loco_hf.comm.link import Link
from loco_hf.comm.routes import Routes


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


class Reducer:
    """Averages buffers over one group, on the current stream. Values outside the layout are left as they are."""

    def __init__(self, link: Link, compressor: Compressor) -> None:
        self.link, self.topology, self.compressor = link, link.topology, compressor
        self.calls = 0
        self.has_seen_fp16 = False
        self._exact = compressor.config.bits == 16
        self._routes: WeakKeyDictionary[Layout, Routes] = WeakKeyDictionary()

    def deal(self, parameters: Iterable[tuple[str, int, int]]) -> Layout:
        """The layout for an all-reduce of each `(name, start, size)`."""
        return Layout.dealt(parameters, self.topology.by_column, self.compressor.config.block_size)

    def prepare(self, layout: Layout, replicate: bool = False) -> Routes:
        """Work out a layout. Call it for all parameters at install, so that their error can be loaded."""
        if layout not in self._routes:
            config = self.compressor.config
            errors = self.compressor.errors if config.effective_beta else None
            self._routes[layout] = Routes(layout, self.topology, config.block_size, errors)
        routes = self._routes[layout]
        if replicate:
            _ = routes.mean
        return routes

    def hold(self, layout: Layout, source: Tensor, held: Tensor | None) -> Tensor:
        """Add the node's mean of `source` to `held`, in fp32, for a later `reduce`. Nothing leaves the node."""
        column = self._node_mean(self.prepare(layout), source)
        if held is not None:
            return held.add_(column)
        return column.to(torch.float32, copy=column is source)

    def reduce(self, job: Reduction, source: Tensor | None, out: Tensor, held: Tensor | None = None) -> None:
        """Write the mean over ranks of `source` plus `held` to `out`, which may be `source` itself."""
        self.calls += 1
        self.has_seen_fp16 |= out.dtype == torch.float16
        routes = self.prepare(job.layout, job.replicate)
        self.compressor.begin(job.layout.names)
        if source is None:
            assert held is not None
            column = held
        else:
            column = self._node_mean(routes, source) if held is None else self.hold(job.layout, source, held)
        if self._exact:
            self._reduce_exact(job, routes, column, out)
        else:
            self._reduce_compressed(job, routes, column, out)

    def _node_mean(self, routes: Routes, source: Tensor) -> Tensor:
        if len(self.topology.node) == 1:
            return source
        sends = {member: take(source, runs) for member, runs in routes.column_runs.items()}
        received = self._inbox(sends)
        self.link.swap(sends, received)
        return _mean(list(received.values()), 1.0)

    def _reduce_exact(self, job: Reduction, routes: Routes, column: Tensor, out: Tensor) -> None:
        sends = {peer: take(column, runs).to(out.dtype) for peer, runs in routes.peer_runs.items()}
        received = self._inbox(sends)
        self.link.cross(sends, received, routes.values_sent)
        mean = _mean(list(received.values()), job.factor)
        if not job.replicate:
            put(out, routes.shard_runs, mean)
            return
        gathered = out.new_empty(sum(routes.gathered_values))
        self.link.own_part(gathered, routes.gathered_values).copy_(mean)
        self.link.all_gather(gathered, routes.gathered_values, routes.own_values)
        put(out, routes.gathered_runs, gathered)

    def _reduce_compressed(self, job: Reduction, routes: Routes, column: Tensor, out: Tensor) -> None:
        codec, peers, rank = self.compressor, self.topology.peers, self.topology.rank
        message = self._records(routes.outgoing)
        codec.encode(column, routes.outgoing, message, job.unit, clip=True)
        sends = dict(zip(peers, message.split(routes.peer_blocks), strict=True))
        inbox = self._records(routes.shard, len(peers))
        inbox[peers.index(rank)].copy_(sends[rank])
        self.link.cross(sends, dict(zip(peers, inbox, strict=True)), routes.values_sent)
        if not job.replicate:
            codec.decode(inbox, routes.shard, out, job.unit, job.factor)
            return

        mean = torch.empty(routes.own_values, dtype=torch.float32, device=out.device)
        codec.decode(inbox, routes.mean, mean, job.unit, 1.0)
        gathered = self._records(routes.gathered)
        codec.encode(
            mean, routes.mean, self.link.own_part(gathered, routes.gathered_blocks), job.unit, clip=False
        )
        self.link.all_gather(gathered, routes.gathered_blocks, routes.own_values)
        # The owner too takes its part from the codes, so that replicas stay bit-identical.
        codec.decode(gathered[None], routes.gathered, out, job.unit, job.factor)

    def _inbox(self, sends: dict[int, Tensor]) -> dict[int, Tensor]:
        own = sends[self.topology.rank]
        return {peer: own if peer == self.topology.rank else torch.empty_like(own) for peer in sends}

    def _records(self, spans: Spans, *senders: int) -> Tensor:
        return self.compressor.wire.empty(*senders, spans.blocks, device=self.compressor.device)


def _mean(parts: list[Tensor], factor: float) -> Tensor:
    total = parts[0].to(torch.float32, copy=True)
    for part in parts[1:]:
        total += part
    return total.mul_(factor / len(parts))
