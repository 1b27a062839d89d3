"""The interface that the plugin expects of each wrapper's adapter."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from torch import Tensor

from loco_hf.adapters import optimizers, versions
from loco_hf.adapters.private import require
from loco_hf.adapters.refusals import refuse_reference
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.weights.prefetch import WeightPrefetcher
from loco_hf.config import LoCoConfig
from loco_hf.self_check.schedule import SelfCheck

StepHook = Callable[[], None]
StepCheck = Callable[[int, bool], None]
"""Takes which of the optimizers is stepping, and whether it has gradients to apply."""
FolderHook = Callable[[str], None]


class Adapter(ABC):
    """Connects one wrapper to LoCo: it describes the wrapper's buffers as layouts, and hooks its collectives.

    The constructor checks the setup and changes nothing, so that all ranks can agree on a refusal before any of
    them attaches. Every change that follows is registered with an `ExitStack` named `undo`, which `remove()`
    closes.
    """

    name: str
    """The wrapper, as the opening line and checkpoints call it."""
    exchange: Exchange
    weights: WeightPrefetcher | None = None
    keeps_sums = False
    """Whether summing micro-batches inside the node takes memory of our own."""

    @abstractmethod
    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None: ...

    @functools.cached_property
    def self_check(self) -> SelfCheck:
        """The self-check, to which the adapter shows its gradients and weights."""
        return SelfCheck(self.exchange, versions.installed())

    @staticmethod
    @abstractmethod
    def matches(model: Any) -> bool:
        """Return whether the model is wrapped in this adapter's wrapper."""

    @abstractmethod
    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        """Take over the wrapper's communication until `undo` is closed."""

    def find_optimizer(self, given: Any) -> Any:
        """Return what the methods below take as `optimizer`. By default, that is a list of torch optimizers."""
        return optimizers.find_optimizers(given)

    def bytes_still_needed(self, optimizer: Any) -> int:
        """Return a low estimate of what training without LoCo has yet to allocate, apart from activations."""
        return optimizers.bytes_still_needed(optimizer, self.exchange.device, with_gradients=True)

    def bytes_gathered_between_nodes(self) -> float:
        """Return the full size of the weights that one micro-batch gathers across nodes.

        Only gathers that `weight_bits` could compress are counted.
        """
        return 0

    def not_averaged(self, model: Any, optimizer: Any) -> list[str]:
        """Return the names of the parameters that are trained although the wrapper does not average them."""
        return []

    def match_reference(self, reference: Any) -> None:
        """Round the weights of a reference model, as in DPO, the same way as this model's.

        Otherwise the loss would mistake the rounding of `weight_bits=8` for a learned difference.
        """
        if self.exchange.config.weight_bits == 8:
            raise refuse_reference()

    def hook_steps(self, optimizer: Any, check: StepCheck, after: StepHook, undo: ExitStack) -> None:
        """Call `check` when an optimizer's gradients are complete, and `after` when that optimizer has stepped."""

        def before_step() -> None:
            if self.weights:
                self.weights.before_step()

        def ready(index: int) -> None:
            check(index, optimizers.changes_weights(optimizer[index]))

        stepped: set[int] = set()

        def after_step(index: int) -> None:
            if self.weights:
                self.weights.after_step()
                stepped.add(index)
                if len(stepped) == len(optimizer):
                    stepped.clear()
                    self.weights.prefetch()
            after()

        for index, each in enumerate(optimizer):
            hooks = functools.partial(ready, index), functools.partial(after_step, index)
            optimizers.surround_step(each, before_step, *hooks, undo)

    def hook_rejoin(self, catch_up: Callable[[Callable[[int], int]], None], undo: ExitStack) -> None:
        """Call `catch_up` when ranks that sat steps out under DDP's `join()` are back.

        `catch_up` is given a function that returns the maximum of a count over all ranks.
        """
        return None

    def hook_checkpoints(self, save: FolderHook, load: FolderHook, undo: ExitStack) -> None:
        """Call `save` and `load` with the folder, if the wrapper has checkpoint methods of its own."""
        return None

    def loss_scale_reader(self, scaler: Any) -> Callable[[], Tensor | None]:
        """Return a function that reads the loss scale. Unlike `get_scale`, it does not wait for the device."""
        if scaler is None or not scaler.is_enabled():
            return lambda: None
        require(scaler, "_scale")
        return lambda: scaler._scale

    def has_pending_gradients(self) -> bool:
        """Return whether part of a gradient has not reached `.grad` yet."""
        return False
