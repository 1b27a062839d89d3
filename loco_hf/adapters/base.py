"""The interface that the plugin expects of each wrapper's adapter."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from torch import Tensor, nn

from loco_hf.adapters import optimizers, versions
from loco_hf.adapters.private import override, require
from loco_hf.adapters.refusals import refuse_reference
from loco_hf.adapters.steps import discard_if_empty, discard_if_step_is_empty, gradients_of, hook_optimizers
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
    how_to_mark_last_pass = "Run it outside `accumulating()` and with `accelerator.sync_gradients` true"
    """The advice for a loop that steps after a backward pass that was not marked as its last."""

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

    def hook_steps(self, model: Any, optimizer: Any, check: StepCheck, undo: ExitStack) -> None:
        """Report the optimizers' steps to `exchange.steps`, and call `check` when a step's gradients are complete."""
        ready = self.watch_for_emptied_gradients(optimizer, check, undo)
        if self.weights:
            for each in optimizer:
                optimizers.surround_step(
                    each, self.weights.before_step, lambda: None, self.weights.after_step, undo
                )
        hook_optimizers(
            self.exchange.steps, optimizer, [model] if isinstance(model, nn.Module) else [], ready, undo
        )

    def watch_for_emptied_gradients(self, optimizer: Any, check: StepCheck, undo: ExitStack) -> StepCheck:
        """Clear the error of gradients that the loop empties by hand, at a save or in the returned `check`."""
        compressor, steps = self.exchange.compressor, self.exchange.steps

        def ready(index: int, has_gradients: bool) -> None:
            check(index, has_gradients)
            if steps.has_new_gradient(index) and (has_gradients or steps.awaits_step(compressor.sizes)):
                discard_if_step_is_empty(compressor, optimizer, index)

        def look_for_discarded_gradient() -> None:
            if steps.awaits_step(compressor.sizes):
                discard_if_empty(compressor, gradients_of(optimizer))

        override(undo, self, "before_save", look_for_discarded_gradient)
        return ready

    def before_save(self) -> None:
        """Clear the error of a gradient that the loop has just emptied by hand, so that it is not saved."""
        return None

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
