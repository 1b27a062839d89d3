"""Keeping several gradient exchanges in flight, so that a step waits out the link's latency once and not for each."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.futures import Future
from torch.profiler import record_function

from loco_hf.comm import streams
from loco_hf.comm.background import Background
from loco_hf.comm.reducer import Reducer, Reduction
from loco_hf.comm.work import Work

# What the exchanges in flight may hold on a rank. One that is larger travels alone.
MAX_BYTES_IN_FLIGHT = 1 << 28


@dataclass
class _InFlight:
    handle: Work | Future[Tensor]
    size: int
    stream: Any
    deliver: Callable[[], None] | None = None


class Pipeline:
    """A queue of exchanges in flight, bounded by the memory that they hold.

    Exchanges must be started in the same order on every rank. Ranks may differ in when they wait for them.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        # An all-reduce waits for the link twice. With a thread for each wait, one bucket's first overlaps
        # another's second.
        self._first_waits, self._second_waits = Background(device), Background(device)
        self._in_flight: deque[_InFlight] = deque()
        self._bytes = 0

    def can_overlap(self, reducer: Reducer, job: Reduction) -> bool:
        """Return whether `start` would hide more of the link's latency than a reduce that waits at once.

        On a GPU, the wrapper's side stream already overlaps one exchange, and each further one needs its own group.
        """
        return self._is_on_cpu() or (reducer.link.has_parallel_groups and not job.replicate)

    def start(
        self,
        reducer: Reducer,
        job: Reduction,
        source: Tensor,
        out: Tensor,
        node_sum: Tensor | None,
        deliver: Callable[[], None],
    ) -> None:
        """Start `Reducer.reduce`. Once `out` is ready, `wait` or a later `start` calls `deliver`, on this stream."""
        if job.replicate:
            self._all_reduce_on_threads(reducer, job, source, out, node_sum)
        else:
            size = _bytes_held(reducer, job, source, out)
            self.wait(keep=MAX_BYTES_IN_FLIGHT - size)
            self._push(reducer.start(job, source, out, node_sum), size)
        self._in_flight[-1].deliver = deliver

    def all_reduce(
        self, reducer: Reducer, job: Reduction, buffer: Tensor, then: Callable[[], None]
    ) -> Future[Tensor]:
        """Start an all-reduce in place, followed by `then`. It finishes without `wait`, and so does its future."""
        if not self._is_on_cpu():
            return self._first_waits.submit(buffer, lambda: reducer.reduce(job, buffer, buffer), then)
        # Finished exchanges would keep buffers alive that the wrapper has replaced.
        while self._in_flight and isinstance(oldest := self._in_flight[0].handle, Future) and oldest.done():
            self._pop()
        return self._all_reduce_on_threads(reducer, job, buffer, buffer, None, then)

    def pass_through(self, buffer: Tensor) -> Future[Tensor]:
        """Return a future for `buffer` as it is."""
        return self._first_waits.pass_through(buffer)

    @torch.no_grad()
    def wait(self, keep: int = -1) -> None:
        """Finish the oldest exchanges, until the rest hold at most `keep` bytes. By default, finish all."""
        while self._in_flight and self._bytes > keep:
            exchange = self._pop()
            with streams.back_on(exchange.stream, self._device):
                exchange.handle.wait()
                if exchange.deliver:
                    with record_function("loco::deliver"):
                        exchange.deliver()

    def is_empty(self) -> bool:
        """Return whether no exchange is in flight."""
        return not self._in_flight

    def close(self) -> None:
        """Drop what is in flight without waiting, since another rank may have failed, and stop the threads."""
        self._in_flight.clear()
        self._first_waits.close()
        self._second_waits.close()

    def _all_reduce_on_threads(
        self,
        reducer: Reducer,
        job: Reduction,
        source: Tensor,
        out: Tensor,
        node_sum: Tensor | None,
        then: Callable[[], None] = lambda: None,
    ) -> Future[Tensor]:
        # Chunks follow each other, and only tagged sends and receives can be used by several threads at once.
        if len(reducer.prepare(job.layout, replicate=True).chunks) > 1 or not reducer.link.uses_send_recv:
            self.wait()
            done = self._first_waits.submit(out, lambda: reducer.reduce(job, source, out, node_sum), then)
            self._push(done, size=MAX_BYTES_IN_FLIGHT + 1)
            return done

        size = _bytes_held(reducer, job, source, out)
        self.wait(keep=MAX_BYTES_IN_FLIGHT - size)
        work = reducer.start(job, source, out, node_sum)
        halfway = self._first_waits.submit(out, work.advance)
        done = self._second_waits.submit(out, halfway.wait, work.wait, then)
        self._push(done, size)
        return done

    def _push(self, handle: Work | Future[Tensor], size: int) -> None:
        self._in_flight.append(_InFlight(handle, size, streams.current(self._device)))
        self._bytes += size

    def _pop(self) -> _InFlight:
        self._bytes -= self._in_flight[0].size
        return self._in_flight.popleft()

    def _is_on_cpu(self) -> bool:
        return streams.current(self._device) is None


def _bytes_held(reducer: Reducer, job: Reduction, source: Tensor, out: Tensor) -> int:
    """Estimate an exchange's messages in both directions, and the source and result that it keeps alive."""
    values, wire = reducer.prepare(job.layout, job.replicate).values, reducer.compressor.wire
    if reducer.compressor.config.bits == 16:
        return 3 * source.nbytes
    scatter = 2 * values * wire.record_bytes // wire.block_size
    gather = scatter * len(reducer.link.node_ranks) if job.replicate else 0
    return scatter + gather + (0 if out is source else out.nbytes)
