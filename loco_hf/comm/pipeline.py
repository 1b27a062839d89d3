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
from loco_hf.comm.outbox import Outbox, wave_values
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
    outbox: Outbox | None = None
    is_all_reduce: bool = False
    unsent_crossings: int = 0
    """How many more waves it needs."""


class Pipeline:
    """A queue of exchanges in flight, bounded by the memory that they hold.

    Exchanges must be started in the same order on every rank. On gloo each leaves at once, and ranks may differ in
    when they wait for them. On NCCL they leave in waves, as `outbox.py` explains, so all ranks must wait at the same
    points.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        # An all-reduce waits for the link twice. With a thread for each wait, one bucket's first overlaps
        # another's second.
        self._first_waits, self._second_waits = Background(device), Background(device)
        self._in_flight: deque[_InFlight] = deque()
        self._side_stream = Background(device, use_thread=False)
        self._bytes = self._unsent_values = 0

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
        if not reducer.link.uses_send_recv:
            self._start_in_wave(reducer, job, source, out, node_sum)
        elif job.replicate:
            self._all_reduce_on_threads(reducer, job, source, out, node_sum)
        else:
            size = _bytes_held(reducer, job, source, out)
            self.wait(keep=MAX_BYTES_IN_FLIGHT - size)
            self._push(reducer.start(job, source, out, node_sum), size)
        self._in_flight[-1].deliver = deliver

    def all_reduce(
        self, reducer: Reducer, job: Reduction, buffer: Tensor, then: Callable[[], None], is_last: bool
    ) -> Future[Tensor]:
        """Start an all-reduce in place, followed by `then`.

        Its future completes without `wait`, at the latest after a call with `is_last`.
        """
        if not reducer.link.uses_send_recv:
            future = self._side_stream.new_future()

            def deliver() -> None:
                then()
                future.set_result(buffer)

            steps = [lambda: self.start(reducer, job, buffer, buffer, None, deliver)]
            self._side_stream.submit(buffer, *steps, *([self.wait] if is_last else []))
            return future
        # Finished exchanges would keep buffers alive that the wrapper has replaced.
        while self._in_flight and isinstance(oldest := self._in_flight[0].handle, Future) and oldest.done():
            self._pop()
        return self._all_reduce_on_threads(reducer, job, buffer, buffer, None, then)

    def pass_through(self, buffer: Tensor) -> Future[Tensor]:
        """Return a future for `buffer` as it is."""
        return self._side_stream.pass_through(buffer)

    @torch.no_grad()
    def wait(self, keep: int = -1) -> None:
        """Finish the oldest exchanges, until the rest hold at most `keep` bytes. By default, finish all."""
        while self._in_flight and self._bytes > keep:
            while self._in_flight[0].unsent_crossings:
                self._send_wave()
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

    def _start_in_wave(
        self, reducer: Reducer, job: Reduction, source: Tensor, out: Tensor, node_sum: Tensor | None
    ) -> None:
        size, outbox = _bytes_held(reducer, job, source, out), reducer.link.outbox
        self.wait(keep=MAX_BYTES_IN_FLIGHT - size)
        with outbox.holding():
            exchange = self._push(reducer.start(job, source, out, node_sum), size)
        exchange.outbox, exchange.is_all_reduce = outbox, job.replicate
        exchange.unsent_crossings = 2 if job.replicate else 1
        self._unsent_values += job.layout.values
        if self._unsent_values >= wave_values(reducer.model_values):
            self._send_wave()

    def _send_wave(self) -> None:
        """Send the messages that are held, and with them the second crossing of the last wave's all-reduces."""
        waiting = [(each, each.outbox) for each in self._in_flight if each.outbox and each.unsent_crossings]
        for exchange, outbox in waiting:
            if exchange.is_all_reduce and exchange.unsent_crossings == 1:
                assert isinstance(exchange.handle, Work)
                with streams.back_on(exchange.stream, self._device), outbox.holding():
                    exchange.handle.advance()
        for exchange, outbox in waiting:
            outbox.send()
            exchange.unsent_crossings -= 1
        self._unsent_values = 0

    def _all_reduce_on_threads(
        self,
        reducer: Reducer,
        job: Reduction,
        source: Tensor,
        out: Tensor,
        node_sum: Tensor | None,
        then: Callable[[], None] = lambda: None,
    ) -> Future[Tensor]:
        # Chunks follow each other.
        if reducer.has_several_chunks(job):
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

    def _push(self, handle: Work | Future[Tensor], size: int) -> _InFlight:
        self._in_flight.append(_InFlight(handle, size, streams.current(self._device)))
        self._bytes += size
        return self._in_flight[-1]

    def _pop(self) -> _InFlight:
        self._bytes -= self._in_flight[0].size
        return self._in_flight.popleft()


def _bytes_held(reducer: Reducer, job: Reduction, source: Tensor, out: Tensor) -> int:
    """Estimate an exchange's messages in both directions, and the source and result that it keeps alive.

    The estimate is the same on all ranks, since it decides when they wait.
    """
    values, wire = job.layout.values // len(reducer.link.node_ranks), reducer.compressor.wire
    if reducer.compressor.config.bits == 16:
        return 3 * source.nbytes
    scatter = 2 * values * wire.record_bytes // wire.block_size
    gather = scatter * len(reducer.link.node_ranks) if job.replicate else 0
    return scatter + gather + (0 if out is source else out.nbytes)
