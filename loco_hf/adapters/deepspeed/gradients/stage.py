"""What ZeRO's stages share: each parameter's reducer, and the sums that stay inside a node."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.deepspeed.refusals import require_names
from loco_hf.adapters.deepspeed.samples import GradientSamples
from loco_hf.adapters.models import plain_name
from loco_hf.adapters.private import override, surround
from loco_hf.adapters.refusals import refuse_second_hook
from loco_hf.comm.coalescing import CoalescingBuffer
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout, Run
from loco_hf.comm.reducer import Reducer, Reduction

# Buckets fill in the order of backward, so a model with unused parameters keeps making new ones.
MAX_LAYOUTS = 1024


@dataclass(frozen=True, eq=False)
class Parameter:
    name: str
    size: int
    pieces: dict[int, Run]
    """Under ZeRO-1 and 2, each of its owners' parts."""
    reducer: Reducer | None
    """None if no other rank has the parameter, as with experts that are not replicated."""
    factor: float
    """What turns the mean over its group into the gradient that DeepSpeed expects."""


class Stage(ABC):
    """What the stages share."""

    EPILOGUE = "independent_gradient_partition_epilogue"

    def __init__(self, engine: Any, exchange: Exchange, samples: GradientSamples, hook: str) -> None:
        self._zero, self._exchange, self._samples = engine.optimizer, exchange, samples
        require_names(self._zero, hook)
        if hook in vars(self._zero):
            raise refuse_second_hook("DeepSpeed", vars(self._zero)[hook])
        self._managed = engine.managed_gradient_accumulation()
        self._names = {id(param): plain_name(name) for name, param in engine.module.named_parameters()}
        self._parameters: dict[Tensor, Parameter] = {}
        self._layout = functools.lru_cache(MAX_LAYOUTS)(self._layout_of)
        # Summed by parameter, since one micro-batch's buckets need not be the next one's.
        self.held: dict[Parameter, Tensor] = {}
        self.dropped = False

    def attach(self, undo: ExitStack) -> None:
        stock = getattr(self._zero, self.EPILOGUE)

        def epilogue() -> None:
            # What only earlier micro-batches used has to travel too. A zero gradient takes it along.
            if self.held and not self._exchange.accumulating():
                queued = set(self._queued())
                for param, each in self._parameters.items():
                    if each in self.held and param not in queued:
                        self._queue_zero_gradient(param)
            self._flush()
            self.land()
            stock()
            if self._zero.is_gradient_accumulation_boundary() and self._managed:
                self._samples.end_pass()

        override(undo, self._zero, self.EPILOGUE, epilogue)
        surround(undo, self._zero, "zero_grad", self._samples.discard)
        undo.callback(self.held.clear)

    @abstractmethod
    def land(self) -> None:
        """Hand ZeRO the gradients that are still under way."""

    @abstractmethod
    def _flush(self) -> None:
        """Reduce the buckets that are not full, as ZeRO's epilogue would."""

    @abstractmethod
    def _layout_of(self, parameters: tuple[Parameter, ...]) -> Layout: ...

    @abstractmethod
    def _by_parameter(
        self, total: Tensor, parameters: tuple[Parameter, ...], reducer: Reducer
    ) -> Sequence[Tensor]:
        """Views of the node's sum."""

    @abstractmethod
    def _queued(self) -> list[Tensor]:
        """The parameters in buckets that are not reduced yet."""

    @abstractmethod
    def _queue_zero_gradient(self, param: Any) -> None: ...

    def _add(self, param: Tensor, size: int, pieces: dict[int, Run], group: Any, divisor: float) -> None:
        """DeepSpeed divides the group's sum by `divisor`."""
        group = group or dist.group.WORLD
        name = self._names.get(id(param), f"unnamed.{len(self._parameters)}")
        reducer = self._exchange.reducer(group) if group.size() > 1 else None
        each = self._parameters[param] = Parameter(name, size, pieces, reducer, group.size() / divisor)
        if reducer:
            reducer.prepare(self._layout_of((each,)))
            self._samples.add(param, name, size, group)

    def _reduce(
        self,
        parameters: tuple[Parameter, ...],
        flat: Tensor,
        out: Tensor,
        outbox: CoalescingBuffer | None = None,
    ) -> None:
        """For parameters with one group and factor."""
        reducer, factor = parameters[0].reducer, parameters[0].factor
        if reducer is None:
            out.mul_(factor)
            return
        job = Reduction(self._layout(parameters), factor=factor, outbox=outbox)
        holding = self._exchange.should_sum_in_node(reducer)
        if not holding and self.held.keys().isdisjoint(parameters):
            reducer.reduce(job, flat, out)
            return
        total = reducer.hold(job.layout, flat, None)
        for each, part in zip(parameters, self._by_parameter(total, parameters, reducer), strict=True):
            if each in self.held:
                part.add_(self.held.pop(each))
            if holding:
                self.held[each] = part
        if holding:
            self.dropped = False
            out.zero_()
        else:
            reducer.send(job, total, flat, out)
