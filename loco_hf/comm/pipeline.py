"""Several gradient exchanges under way at once, so that a step waits out the link's latency once, not for each."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.futures import Future

from loco_hf.comm import streams
from loco_hf.comm.background import Background
from loco_hf.comm.reducer import Reducer, Reduction
from loco_hf.comm.stages import Finish

# What the exchanges under way may hold on a rank. One that is larger travels alone.
MAX_BYTES_IN_FLIGHT = 1 << 28


@dataclass
class _Flight:
    size: float
    stream: Any
    finish: Callable[[], object]
    then: Finish | None = None
    has_ended: Callable[[], bool] = lambda: False


class Pipeline:
    """Exchanges start in the order given, which is the same on every rank. When each is waited for may differ."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._relays, self._ends = Background(device), Background(device)
        self._flights: deque[_Flight] = deque()

    def gains_from_delay(self, reducer: Reducer, job: Reduction) -> bool:
        """On a GPU, FSDP's side stream already overlaps one exchange, and each further one needs a lane."""
        return streams.current(self._device) is None or (reducer.link.lanes > 1 and not job.replicate)

    def start(
        self, reducer: Reducer, job: Reduction, source: Tensor, out: Tensor, held: Tensor | None, then: Finish
    ) -> None:
        """`Reducer.reduce`, and after it `then`, which `land` or a later `start` calls, on this stream."""
        if job.replicate:
            self._on_threads(reducer, job, source, out, held, None)
        else:
            size = _size(reducer, job, source, out)
            self.land(keep=MAX_BYTES_IN_FLIGHT - size)
            finish = reducer.begin(job, source, out, held)()
            self._flights.append(_Flight(size, streams.current(self._device), finish))
        self._flights[-1].then = then

    def all_reduce(self, reducer: Reducer, job: Reduction, buffer: Tensor, then: Finish) -> Future[Tensor]:
        """In place, followed by `then`. It ends by itself."""
        if streams.current(self._device) is None:
            # They would keep buffers alive that the wrapper has replaced.
            while self._flights and self._flights[0].has_ended():
                self._flights.popleft()
            return self._on_threads(reducer, job, buffer, buffer, None, then)

        def reduce() -> None:
            reducer.reduce(job, buffer, buffer)
            then()

        return self._relays.submit(reduce, buffer)

    def pass_through(self, buffer: Tensor) -> Future[Tensor]:
        return self._relays.pass_through(buffer)

    @torch.no_grad()
    def land(self, keep: float = -1) -> None:
        """Finish the oldest exchanges until the rest hold at most `keep` bytes."""
        while self._flights and (keep < 0 or sum(flight.size for flight in self._flights) > keep):
            flight = self._flights.popleft()
            with streams.back_on(flight.stream, self._device):
                flight.finish()
                if flight.then:
                    flight.then()

    def is_empty(self) -> bool:
        return not self._flights

    def close(self) -> None:
        self._flights.clear()
        self._relays.close()
        self._ends.close()

    def _on_threads(
        self,
        reducer: Reducer,
        job: Reduction,
        source: Tensor,
        out: Tensor,
        held: Tensor | None,
        then: Finish | None,
    ) -> Future[Tensor]:
        """The caller sends, one thread sends the means on, and another takes those in."""
        # Slices take turns, and only a link with tags can be used by several threads at once.
        alone = len(reducer.prepare(job.layout, replicate=True).slices) > 1 or not reducer.link.by_peer
        size = math.inf if alone else _size(reducer, job, source, out)
        self.land(keep=MAX_BYTES_IN_FLIGHT - size)
        stages: list[Any] = [
            (lambda: reducer.begin(job, source, out, held)())
            if alone
            else reducer.begin(job, source, out, held)
        ]
        relayed = self._relays.submit(lambda: stages.append(stages.pop()()), out)

        def end() -> None:
            relayed.wait()
            stages.pop()()
            if then:
                then()

        ended = self._ends.submit(end, out)
        self._flights.append(_Flight(size, streams.current(self._device), ended.wait, has_ended=ended.done))
        return ended


def _size(reducer: Reducer, job: Reduction, source: Tensor, out: Tensor) -> float:
    """The messages both ways, and a result and source that are kept alive."""
    values, wire = reducer.prepare(job.layout, job.replicate).values, reducer.compressor.wire
    if reducer.compressor.config.bits == 16:
        return 3 * source.nbytes
    messages = 2 * values * wire.record_bytes / wire.block_size
    return messages * (1 + job.replicate * len(reducer.link.node_ranks)) + (
        0 if out is source else out.nbytes
    )
