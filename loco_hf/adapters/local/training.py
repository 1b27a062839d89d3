"""`LocalSteps`: follows a training loop, parts the nodes, and calls their meetings."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from loco_hf.adapters import optimizers, versions
from loco_hf.adapters.base import Adapter, StepCheck
from loco_hf.adapters.local.clock import StepClock
from loco_hf.adapters.local.wrapper import Wrapper
from loco_hf.adapters.models import submodules
from loco_hf.adapters.private import in_backward, override, require, surround
from loco_hf.adapters.scaler import calling_scaler
from loco_hf.comm import world
from loco_hf.errors import LoCoError
from loco_hf.rounds.meetings import Meetings
from loco_hf.rounds.overlap import Overlap


class LocalSteps:
    """Until `sync_start` the ordinary adapter serves the wrapper. Then the nodes part, for good."""

    def __init__(
        self, adapter: Adapter, wrapper: Wrapper, model: nn.Module, followed: list[Optimizer], undo: ExitStack
    ) -> None:
        """All ranks must make it together. It is attached until `undo` is closed."""
        self._adapter, self._model, self._exchange = adapter, model, adapter.exchange
        self.config = adapter.exchange.config
        self.wrapper, self.node, self.optimizers = wrapper, wrapper.node, followed
        self.node.connect(undo)
        self.meetings = Meetings(wrapper, self._exchange, versions.installed(), self._zero_optimizers)
        self.overlap = Overlap(self.meetings) if self.config.overlap_rounds else None
        self.is_apart = False
        self.is_one_model = True
        """Whether the ranks are known to hold one model, with no step since."""
        self.scaler: Any = None
        self.schedulers: Callable[[], list[Any]] = list
        self.shared_loader: Callable[[], int | None] = lambda: None
        """The id of a loader that all ranks are going through. An evaluation from one is no rank's alone."""
        self.loaded: Any = None
        """A checkpoint's state, applied when training goes on, since the host's own load may come after ours."""
        self._undo, self._phase = undo.enter_context(ExitStack()), undo.enter_context(ExitStack())
        self._reduces_together = 0
        self._reduces_by_optimizer = [0] * len(followed)
        self._forward_in_training_mode = self._steps_in_training_mode = self._warned_of_looking = False
        self._training_loader: int | None = None

    def attach(
        self, scaler: Any, check: StepCheck, after_step: Callable[[], object], count: Callable[[int], None]
    ) -> None:
        """`check` and `after_step` surround the steps before the nodes part, and `count` follows every step."""
        undo = self._undo
        self._check_together, self._after_together, self._count = check, after_step, count
        self._clock = clock = StepClock(self.optimizers, self._reduces, self._end_step)
        for index, each in enumerate(self.optimizers):
            ready, after = (functools.partial(hook, index) for hook in (self._ready, self._after_step))
            optimizers.surround_step(each, clock.before_step, ready, after, undo)
        self._watch_scaler(scaler)
        roots = self.wrapper.roots
        whole = [self._model, *roots, *(root.module for root in roots if not self.wrapper.is_sharded)]
        # A compiled model hands its attributes on to the one inside.
        clock.watch_drops({dict(each.named_children()).get("_orig_mod", each) for each in whole}, undo)
        for root in roots:
            hook = torch.compiler.disable(lambda module, _: self._before_forward(module))
            undo.callback(root.register_forward_pre_hook(hook, prepend=True).remove)
        for module in self._model.modules():
            trains = any(each.requires_grad for each in module.parameters(recurse=False))
            # One that makes its own copies would hand them our methods, which act on the original.
            if trains and not hasattr(type(module), "__deepcopy__"):
                require(module, "_load_from_state_dict", "_save_to_state_dict")
                surround(undo, module, "_load_from_state_dict", before=self._note_load)
                surround(undo, module, "_save_to_state_dict", before=self._warn_of_looking)
        if self.config.sync_start:
            self._adapter.attach(self.optimizers, self._phase)
            self._adapter.self_check.begin_pass()
        else:
            self.part()

    def part(self) -> None:
        """From here on, nothing in a step leaves the node."""
        if self.is_apart:
            return
        self._phase.close()
        self._reduces_together, self.is_apart = self._exchange.calls, True
        self.wrapper.keep_in_node(self._phase)
        # A change of weights has no loss scale in it.
        override(self._phase, self._exchange.compressor, "read_loss_scale", lambda: None)
        for _, norm in submodules(self._model, nn.SyncBatchNorm):
            if norm.process_group is None or norm.process_group.size() == world.size():
                override(self._phase, norm, "process_group", self.node.group)

    def synchronize(self) -> None:
        """Give all ranks one model, until training goes on."""
        if self.is_apart and not self.is_one_model:
            # Optimizer state that is made in inference mode could never change again.
            with torch.inference_mode(False):
                self.go_on()
                self.clear_link()
                self.meetings.meet(for_round=False)
            self.is_one_model = True

    def clear_link(self) -> None:
        """Wait for a round that runs behind compute. All ranks must call it."""
        if self.overlap is not None:
            if self.overlap.behind:
                self.go_on()
                self.overlap.catch_up()
            self.overlap.wait()

    def go_on(self) -> None:
        """Give the node its own model back. Its ranks must call it together."""
        if not self.is_apart:
            return
        self.is_one_model, loaded, self.loaded = False, self.loaded, None
        if not self.meetings.go_on() and loaded is not None:
            world.warn(
                "The model's weights are not those that were saved with LoCo's state, so all nodes go on from the "
                "weights as they are. Load both from the same checkpoint to go on exactly."
            )
        if loaded is not None:
            loaded.apply()

    def _reduces(self) -> int:
        return self._reduces_together + self.wrapper.reduces if self.is_apart else self._exchange.calls

    def _before_forward(self, root: Any) -> None:
        is_training = (root if self.wrapper.is_sharded else root.module).training
        # Some loops train in eval mode, and some evaluate with gradients on.
        if torch.is_grad_enabled() and (is_training or not self._steps_in_training_mode):
            if not in_backward():
                self._forward_in_training_mode, self._training_loader = is_training, self.shared_loader()
                self.wrapper.check_unchanged()
                self._clock.before_forward()
                self.go_on()
        elif not is_training:
            if self.shared_loader() not in (None, self._training_loader):
                self.synchronize()
            self._warn_of_looking()

    def _ready(self, index: int) -> None:
        has_gradients = optimizers.changes_weights(self.optimizers[index])
        if has_gradients and self.scaler is None:
            self._watch_scaler(calling_scaler())
        if not self.is_apart:
            self._check_together(index, has_gradients)
        elif has_gradients:
            if self._reduces() == self._reduces_by_optimizer[index]:
                raise LoCoError(
                    f"The optimizer is stepping, but {self._adapter.name} has not averaged a gradient since the last "
                    "step. Run the last backward pass of each step through the wrapped model and outside no_sync(), "
                    "and do not wrap the model again after install()."
                )
            self.go_on()

    def _after_step(self, index: int) -> None:
        self._reduces_by_optimizer[index] = self._reduces()
        if not self.is_apart:
            self._after_together()
        self._clock.after_step(index)

    def _end_step(self, may_change_weights: bool) -> None:
        counts = self.meetings.counts
        counts.steps += 1
        self._steps_in_training_mode, self._forward_in_training_mode = self._forward_in_training_mode, False
        if self.is_apart and self.overlap is not None:
            self.overlap.behind += 1
            if may_change_weights:
                self.go_on()
                self.overlap.catch_up()
        elif may_change_weights and self.is_apart and self.meetings.is_due:
            self.go_on()
            self.meetings.meet(for_round=True)
        elif may_change_weights and not self.is_apart and counts.steps >= self.config.sync_start:
            self.part()
            # The error so far is a gradient's.
            self._exchange.compressor.clear()
            counts.last_round = counts.steps
        self._count(counts.steps)

    def _watch_scaler(self, scaler: Any) -> None:
        if scaler is not None and scaler.is_enabled():
            self.scaler = scaler
            self._clock.watch_scaler(scaler, self._undo)

    def _note_load(self) -> None:
        self.meetings.start_is_stale = True

    def _warn_of_looking(self) -> None:
        counts = self.meetings.counts
        in_round = counts.steps > counts.last_round or (self.overlap is not None and counts.steps > 0)
        differ = self.is_apart and not self.is_one_model and in_round
        if differ and not self._warned_of_looking:
            self._warned_of_looking = True
            world.warn(
                "The model is being evaluated or saved between two rounds of local steps, where each node has weights "
                "of its own. For one model, call the LoCoPlugin's synchronize() on all ranks first."
            )

    def _zero_optimizers(self) -> None:
        """As at the first step. bitsandbytes keeps its code books among the state."""
        for state in (state for each in self.optimizers for state in each.state.values()):
            for name, value in state.items():
                if torch.is_tensor(value) and value.is_floating_point() and not str(name).startswith("qmap"):
                    value.zero_()
