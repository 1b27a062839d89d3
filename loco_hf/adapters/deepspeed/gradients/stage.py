"""What the gradient hooks of ZeRO's stages share."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.deepspeed import releases
from loco_hf.adapters.deepspeed.refusals import require_method, require_names
from loco_hf.adapters.deepspeed.samples import GradientSamples
from loco_hf.adapters.models import plain_name
from loco_hf.adapters.private import override, surround
from loco_hf.adapters.refusals import refuse_second_hook
from loco_hf.comm.deferred import DeferredReduce
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout, Range
from loco_hf.comm.reducer import Reducer

# Buckets fill in the order of backward, so a model with unused parameters keeps making new ones.
MAX_LAYOUTS = 1024


@dataclass(frozen=True, eq=False)
class Parameter:
    """What is needed to reduce one parameter's gradient."""

    name: str
    size: int
    segments: dict[int, Range]
    """Under ZeRO-1 and 2, the part that each of its owners has."""
    reducer: Reducer | None
    """None if no other rank has the parameter, as with experts that are not replicated."""
    factor: float
    """What turns the mean over its group into the gradient that DeepSpeed expects."""


class Stage(ABC):
    """Replaces the method `hook`, by which one ZeRO stage reduces a bucket, and ends each backward pass."""

    EPILOGUE = "independent_gradient_partition_epilogue"

    def __init__(self, engine: Any, exchange: Exchange, samples: GradientSamples, hook: str) -> None:
        self._zero, self._exchange, self._samples = engine.optimizer, exchange, samples
        require_names(self._zero, hook)
        if hook in vars(self._zero):
            raise refuse_second_hook("DeepSpeed", vars(self._zero)[hook])
        require_method(self._zero, self.EPILOGUE)
        self._managed, self._in_epilogue = releases.manages_accumulation(engine), False
        self._names = {id(param): plain_name(name) for name, param in engine.module.named_parameters()}
        self._parameters: dict[Tensor, Parameter] = {}
        self._layout = functools.lru_cache(MAX_LAYOUTS)(self._layout_of)
        self.deferred = DeferredReduce(exchange, on_discard=samples.discard)

    def attach(self, undo: ExitStack) -> None:
        """Take over the stage's reduces until `undo` is closed."""
        original = getattr(self._zero, self.EPILOGUE)

        def epilogue() -> None:
            if not self._exchange.accumulating():
                self._queue_leftover_sums()
            self._reduce_open_buckets()
            self.wait()
            with ExitStack() as during:
                override(during, self, "_in_epilogue", True)
                original()
            if releases.is_last_micro_batch(self._zero) and self._managed:
                self._samples.end_pass()

        override(undo, self._zero, self.EPILOGUE, epilogue)
        surround(undo, self._zero, "zero_grad", self._before_zero_grad)
        undo.callback(self.deferred.close)

    def before_step(self) -> None:
        """Hand ZeRO all of the step's gradient that can still be had."""
        self.wait()

    def wait(self) -> None:
        """Hand ZeRO the gradients that are still in flight."""
        self.deferred.wait()

    @abstractmethod
    def _reduce_open_buckets(self) -> None:
        """Reduce the buckets that are not full, as ZeRO's epilogue would."""

    @abstractmethod
    def _layout_of(self, parameters: tuple[Parameter, ...]) -> Layout:
        """Return the layout of a bucket with these parameters."""

    @abstractmethod
    def _queued(self) -> Iterable[Tensor]:
        """Return the parameters in buckets that are not reduced yet."""

    @abstractmethod
    def _queue_zero_gradient(self, param: Any) -> None:
        """Put a parameter in a bucket, as if backward had given it a gradient of zero."""

    def _before_zero_grad(self) -> None:
        # An epilogue that calls it has summed the gradients elsewhere, and throws nothing away.
        if not self._in_epilogue:
            self._samples.discard()
            self._exchange.steps.drop([0])

    def _queue_leftover_sums(self) -> None:
        """Have a zero gradient take along each sum whose parameter the last micro-batch did not use."""
        if self.deferred.is_empty():
            return
        queued = set(self._queued())
        for param, each in self._parameters.items():
            if self.deferred.has_sum(each.name) and param not in queued:
                self._queue_zero_gradient(param)

    def _add(self, param: Tensor, size: int, segments: dict[int, Range], group: Any, divisor: float) -> None:
        """Register a parameter whose gradient DeepSpeed sums over `group` and divides by `divisor`."""
        group = group or dist.group.WORLD
        name = self._names.get(id(param), f"unnamed.{len(self._parameters)}")
        reducer = self._exchange.reducer(group) if group.size() > 1 else None
        each = self._parameters[param] = Parameter(name, size, segments, reducer, group.size() / divisor)
        if reducer:
            reducer.compressor.set_shape(name, getattr(param, "ds_shape", param.shape))
            reducer.prepare(self._layout_of((each,)))
            self._samples.add(param, name, size, group)
