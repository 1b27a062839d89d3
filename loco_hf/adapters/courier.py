"""Gradients that reach `.grad` later than the wrapper expects them.

FSDP uses a reduce's result as soon as its hook returns. To keep several exchanges under way, or a
micro-batch inside the node, we hand it zeros and add the real result before backward returns.
"""

from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from loco_hf.adapters.private import surround
from loco_hf.comm import streams
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.pipeline import Pipeline
from loco_hf.comm.reducer import Reducer, Reduction


class Recipient(Protocol):
    """The gradients that one reduce is for."""

    def add(self, result: Tensor) -> None: ...

    def is_current(self) -> bool:
        """False once the user has thrown these gradients away."""


@dataclass
class _Held:
    total: Tensor
    reducer: Reducer
    job: Reduction
    recipient: Recipient
    sizes: tuple[int, int]
    """Of the reduce's output and of its source."""
    dtype: torch.dtype
    dropped: bool = False

    def take(self) -> Tensor:
        """For the current stream. One that was dropped is zeroed only now, when no stream is still adding to it."""
        streams.record_on_current(self.total)
        return self.total.zero_() if self.dropped else self.total


class Courier:
    def __init__(self, exchange: Exchange, on_drop: Callable[[], None]) -> None:
        self._exchange, self._on_drop = exchange, on_drop
        self._pipeline = Pipeline(exchange.device)
        self._held: dict[Hashable, dict[Layout, _Held]] = {}

    def attach(self, model: Any, optimizers: list[Any], undo: ExitStack) -> None:
        undo.callback(self._pipeline.close)
        undo.callback(self._held.clear)
        if any(reducer.topology.hierarchical for reducer in self._exchange.reducers.values()):
            for owner in (model, *optimizers):
                surround(undo, owner, "zero_grad", self._drop_all)

    def reduce(
        self,
        unit: Hashable,
        reducer: Reducer,
        job: Reduction,
        source: Tensor,
        out: Tensor,
        recipient: Recipient | None,
    ) -> None:
        """Reduce `source` into `out`, or zero `out` and serve `recipient` later. Without one, do it now."""
        holdings = self._holdings(unit)
        held = holdings.pop(job.layout).take() if job.layout in holdings else None
        if recipient is not None and self._exchange.should_sum_in_node(reducer):
            self._pipeline.land()
            total = reducer.hold(job.layout, source, held)
            holdings[job.layout] = _Held(total, reducer, job, recipient, (len(out), len(source)), out.dtype)
            out.zero_()
        elif recipient is not None and self._pipeline.gains_from_delay(reducer, job):
            own = source.clone() if source is out else source
            result = torch.zeros_like(out)
            self._pipeline.start(reducer, job, own, result, held, lambda: recipient.add(result))
            out.zero_()
        else:
            self._pipeline.land()
            reducer.reduce(job, source, out, held)

    @torch.no_grad()
    def finish(self, unit: Hashable) -> None:
        """End a backward pass. After the last micro-batch, send what earlier ones left that it did not use."""
        self._pipeline.land()
        if self._exchange.accumulating():
            return
        for held in self._holdings(unit).values():
            result, scratch = (held.total.new_zeros(size, dtype=held.dtype) for size in held.sizes)
            held.reducer.send(held.job, held.take(), scratch, result)
            if held.recipient.is_current():
                held.recipient.add(result)
        del self._held[unit]

    def is_busy(self) -> bool:
        return not self._pipeline.is_empty() or any(
            not held.dropped for each in self._held.values() for held in each.values()
        )

    def is_empty(self) -> bool:
        """Unlike `is_busy`, the same on all ranks."""
        return self._pipeline.is_empty() and not any(self._held.values())

    def _holdings(self, unit: Hashable) -> dict[Layout, _Held]:
        holdings = self._held.setdefault(unit, {})
        for held in holdings.values():
            if not held.recipient.is_current():
                self._drop(held)
        return holdings

    def _drop(self, held: _Held) -> None:
        """It still travels, as zeros: other ranks may have kept theirs, and would wait for this one."""
        if not held.dropped:
            held.dropped = True
            self._on_drop()

    def _drop_all(self) -> None:
        for holdings in self._held.values():
            for held in holdings.values():
                self._drop(held)
