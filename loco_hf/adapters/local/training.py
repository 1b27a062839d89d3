"""The hooks that follow a training loop under local steps, and run each round when it is due."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from loco_hf.adapters import versions
from loco_hf.adapters.base import Adapter, StepCheck
from loco_hf.adapters.local.roll_call import RollCall
from loco_hf.adapters.local.watch import EvaluationWatch, SwapProbe, collectives_beyond
from loco_hf.adapters.local.wrapper import Wrapper
from loco_hf.adapters.models import submodules
from loco_hf.adapters.private import in_backward, override, require, surround
from loco_hf.adapters.scaler import calling_scaler
from loco_hf.adapters.steps import has_gradients, hook_optimizers, hook_scaler
from loco_hf.comm import groups, world
from loco_hf.errors import LoCoError
from loco_hf.rounds.overlap import Overlap
from loco_hf.rounds.reports import Reports
from loco_hf.rounds.state import RoundState
from loco_hf.rounds.sync import OuterSync


class LocalSteps:
    """Connects a wrapped model and its optimizers to the outer sync.

    A run has two phases. For the first `sync_start` steps, the ordinary adapter exchanges every gradient. Then the
    local phase begins, and lasts until LoCo is removed. In it, the hooks run in this order:

    1. `_before_forward` restores the group's own weights, if `synchronize` had replaced them.
    2. The wrapper averages the gradients inside the replica group.
    3. `_before_update` checks that it has, and the optimizer steps.
    4. `_end_step` counts the step, and runs the round if one is due.
    """

    def __init__(
        self, adapter: Adapter, wrapper: Wrapper, model: nn.Module, followed: list[Optimizer], undo: ExitStack
    ) -> None:
        """Create the process groups and the outer sync, which last until `undo` is closed.

        All ranks must call it together. `followed` are the optimizers whose steps are counted.
        """
        self._adapter, self.model, self._exchange = adapter, model, adapter.exchange
        self.config = adapter.exchange.config
        self.wrapper, self.group, self.optimizers = wrapper, wrapper.group, followed
        self.group.connect(undo)
        self.state = RoundState(
            wrapper, self._exchange, versions.installed(), self._zero_optimizers, self._refuse_shared_weights
        )
        self.sync = OuterSync(self.state)
        self.overlap = Overlap(self.state) if self.config.overlap_rounds else None
        self._roll_call = RollCall(groups.timeout_of(self.group.all_replicas, self.group.device))
        self.is_local = False
        """Whether the local phase has begun."""
        self.is_one_model = True
        """Whether all ranks hold the same weights, because nothing has been trained since `synchronize`."""
        self.scaler: Any = None
        self.schedulers: Callable[[], list[Any]] = list
        self.shared_loader: Callable[[], int | None] = lambda: None
        """Returns the id of a loader that all ranks are iterating, if any. An evaluation from one may synchronize."""
        self.may_be_uneven: Callable[[], bool] = lambda: False
        """Returns whether the groups may have taken different numbers of steps when they save or evaluate."""
        self.before_training: Callable[[], None] = lambda: None
        """Is called before each forward pass of training, once the model has the group's own weights."""
        self.loaded: Any = None
        """A checkpoint's state. It is applied when training goes on, since the user's own load may come after ours."""
        self._undo, self._phase = undo.enter_context(ExitStack()), undo.enter_context(ExitStack())
        self._synchronous_reduces = 0
        self._forward_in_training_mode = self._steps_in_training_mode = self._warned_of_difference = False
        self._training_loader: int | None = None
        self._probe = SwapProbe(followed)
        self._collectives_before_step: int | None = None
        self._optimizer_communicates = self._has_had_reports = False

    def attach(self, scaler: Any, check: StepCheck, count: Callable[[int], None]) -> None:
        """Install the hooks on the model and the optimizers.

        Args:
            scaler: The loss scaler, if it is known.
            check: Runs before each optimizer step of the synchronous phase.
            count: Gets the number of steps at the end of every step, in both phases.
        """
        undo, steps, roots = self._undo, self._exchange.steps, self.wrapper.roots
        self._check_synchronous_step = self._adapter.watch_for_emptied_gradients(
            self.optimizers, check, self._phase
        )
        self._count = count
        steps.count_reduces, steps.on_end = self._reduces, self._end_step
        whole = [self.model, *roots, *(root.module for root in roots if not self.wrapper.is_sharded)]
        hook_optimizers(steps, self.optimizers, whole, self._before_update, undo)
        self._hook_scaler(scaler)
        for root in roots:
            hook = torch.compiler.disable(lambda module, _: self._before_forward(module))
            undo.callback(root.register_forward_pre_hook(hook, prepend=True).remove)
        # One rank alone may run the unwrapped model, since that involves no other without LoCo.
        on_evaluation = partial(self._before_evaluation, partial(self.synchronize_if_all_come, "evaluate"))
        self._watches = [
            EvaluationWatch(root.module, lambda: self.is_local and not self.is_one_model, on_evaluation, undo)
            for root in roots
            if not self.wrapper.is_sharded
        ]
        for module in self.model.modules():
            trains = any(each.requires_grad for each in module.parameters(recurse=False))
            # A module with its own `__deepcopy__` would hand its copies our hooks, which act on the original.
            if trains and not hasattr(type(module), "__deepcopy__"):
                require(module, "_load_from_state_dict", "_save_to_state_dict")
                surround(undo, module, "_load_from_state_dict", before=self._note_load)
                surround(undo, module, "_save_to_state_dict", before=self._warn_if_groups_differ)
        if self.config.sync_start:
            self._adapter.attach(self.optimizers, self._phase)
            self._adapter.self_check.begin_pass()
        else:
            self.start_local_phase()

    def start_local_phase(self) -> None:
        """Stop exchanging gradients between replica groups, unless that has been done already."""
        if self.is_local:
            return
        self._phase.close()
        self._synchronous_reduces, self.is_local = self._exchange.calls, True
        self.wrapper.confine_to_group(self._phase)
        # A delta of weights has no loss scale in it.
        override(self._phase, self._exchange.compressor, "read_loss_scale", lambda: None)
        # From here on the stored error is that of deltas, which a discarded gradient is no part of.
        override(self._phase, self._exchange.steps, "on_discard", lambda: None)
        for _, norm in submodules(self.model, nn.SyncBatchNorm):
            if norm.process_group is None or norm.process_group.size() == world.size():
                override(self._phase, norm, "process_group", self.group.process_group)

    def synchronize(self) -> None:
        """Give all ranks the same model, until training goes on.

        All ranks must call it. It does not change what training computes.
        """
        # Optimizer state that is made in inference mode could never change again.
        with torch.inference_mode(False):
            if self.is_local and not self.is_one_model:
                self.prepare_to_train()
                is_swapped = self._probe.is_swapped()
                self.wait_for_overlap()
                self.sync.preview(is_swapped)
                self.is_one_model = True
                self._roll_call.note_meeting()
            elif not self._probe.is_preview_swapped():
                return
            # The loop has evaluated the model, and now has other weights in it, perhaps on one rank alone.
            elif self._roll_call.all_come(f"swap {self.sync.meetings}"):
                self.sync.average_if_different()
            else:
                world.warn(
                    "Only some ranks have replaced the model's weights, so they no longer hold one model."
                )
            self._probe.note_preview(is_shown=True)

    def synchronize_after_uneven_steps(self, may_be_alone: bool = False) -> None:
        """Synchronize, also if this group has taken no step since the last time and another one has.

        `synchronize` would then return at once here, and leave the other group waiting. `may_be_alone` shortens the
        wait for the others, for a call that one rank may make alone once all have one model.
        """
        seems_done = self.is_local and self.is_one_model and world.size() > 1
        if seems_done and self._roll_call.anyone_trains_on(self.sync.meetings, may_be_alone):
            self.is_one_model = False
        self.synchronize()

    def synchronize_if_all_come(self, action: str) -> None:
        """Synchronize if all ranks are about to do `action`, which without LoCo one of them may do alone.

        Otherwise the model keeps this group's own weights, and saving or evaluating them is warned of.
        """
        # With one model already, `synchronize` waits for no absent rank. A sharded model needs all ranks anyway. And
        # ranks that have taken different numbers of steps would not find each other in the roll call.
        is_safe = not self.is_local or self.is_one_model or self.wrapper.is_sharded or self.may_be_uneven()
        occasion = f"{action} {self.sync.meetings} {self.state.counts.steps}"
        if is_safe or self._roll_call.all_come(occasion, self.group.ranks):
            self.synchronize()

    def wait_for_overlap(self) -> None:
        """Finish the round that is running behind compute, if there is one.

        All ranks must call it.
        """
        if self.overlap is not None:
            if self.overlap.steps_behind:
                self.prepare_to_train()
                self.overlap.catch_up()
                self._probe.note_step()
            self.overlap.wait()

    def prepare_to_train(self) -> None:
        """Give the replica group its own weights back, and apply any state that has been loaded.

        All ranks of the group must call it. The weights change only if a `synchronize` or a load came before.
        """
        if not self.is_local:
            return
        if self.is_one_model:
            self._roll_call.note_training(self.sync.meetings)
        self.is_one_model, loaded, self.loaded = False, self.loaded, None
        was_loaded = loaded is not None or self.sync.start_is_stale
        if not self.sync.prepare_to_train(self._probe.is_as_trained) and loaded is not None:
            world.warn(
                "The model's weights are not those that were saved with LoCo's state, so all ranks go on from the "
                "weights as they are. Load both from the same checkpoint to go on exactly."
            )
        self._probe.note_preview(is_shown=False)
        if loaded is not None:
            loaded.apply()
        if was_loaded:
            self._probe.note_step()

    def note_restored(self) -> None:
        """Take the present weights, buffers and outer state as those that training has left, and go on from them."""
        self.sync.backup, self.sync.start_is_stale, self.loaded = None, not self.is_local, None
        self.is_one_model = not self.is_local
        self.state.buffers.mark_clean()
        self._probe.note_step()

    def _reduces(self) -> int:
        """Return a count that grows whenever gradients are averaged, in either phase."""
        return self._synchronous_reduces + self.wrapper.reduces if self.is_local else self._exchange.calls

    def _before_forward(self, root: Any) -> None:
        """Tell a training forward pass from an evaluation, and give each the weights that it needs.

        Some loops train in eval mode, and some evaluate with gradients on. So a pass in eval mode with gradients
        counts as training only if the last step was not taken in training mode.
        """
        for watch in self._watches:
            watch.stop()
        is_training = (root if self.wrapper.is_sharded else root.module).training
        if torch.is_grad_enabled() and (is_training or not self._steps_in_training_mode):
            # Activation checkpointing runs forward again during backward, where the weights must not change.
            if not in_backward():
                self._forward_in_training_mode, self._training_loader = is_training, self.shared_loader()
                self.wrapper.check_unchanged()
                self._exchange.steps.before_forward(lambda: has_gradients(self.optimizers))
                self.prepare_to_train()
                self.before_training()
        elif not is_training:
            self._before_evaluation(self.synchronize)

    def _before_evaluation(self, synchronize: Callable[[], None]) -> None:
        # Only a loader that is split over the ranks is a sign that they all take part.
        if self.shared_loader() not in (None, self._training_loader):
            synchronize()
        self._warn_if_groups_differ()

    def _before_update(self, index: int, has_gradients: bool) -> None:
        if has_gradients and self.scaler is None:
            self._hook_scaler(calling_scaler())
        if not self.is_local:
            self._check_synchronous_step(index, has_gradients)
        elif has_gradients:
            if not self._exchange.steps.has_new_gradient(index):
                raise LoCoError(
                    f"The optimizer is stepping, but {self._adapter.name} has not averaged a gradient since the last "
                    "step. Run the last backward pass of each step through the wrapped model and outside no_sync(), "
                    "and do not wrap the model again after install()."
                )
            self.prepare_to_train()
            if not self._has_had_reports and self._collectives_before_step is None:
                self._collectives_before_step = collectives_beyond(self.group.ranks)

    def _end_step(self, may_change_weights: bool, was_discarded: bool) -> None:
        counts = self.state.counts
        counts.steps, counts.discards = counts.steps + 1, counts.discards + was_discarded
        before, self._collectives_before_step = self._collectives_before_step, None
        if before is not None and before != collectives_beyond(self.group.ranks):
            self._optimizer_communicates = True
        self._steps_in_training_mode, self._forward_in_training_mode = self._forward_in_training_mode, False
        if self.is_local and self.overlap is not None:
            self.overlap.steps_behind += 1
        # Between a forward pass and its backward the weights must not change, so what is due waits for the next step.
        if may_change_weights:
            # Not at install, since the user may load weights until the first step.
            self.state.detect_from_scratch()
            self._run_what_is_due()
        self._probe.note_step()
        self._count(counts.steps)

    def _run_what_is_due(self) -> None:
        counts = self.state.counts
        if not self.is_local:
            if counts.steps >= self.config.sync_start:
                # This may leave too few steps, so the count is checked again.
                counts.take_back(min(world.all_gather_object(counts.discards)))
            if counts.steps >= self.config.sync_start:
                self.start_local_phase()
                # The stored error is that of gradients, and deltas are sent from now on.
                self._exchange.compressor.clear()
                counts.last_round, counts.discards = counts.steps, 0
        elif self.overlap is not None:
            self.prepare_to_train()
            self.overlap.catch_up()
            if counts.steps % self.state.interval == 0:
                self._roll_call.note_meeting()
        elif self.sync.is_due:
            self.prepare_to_train()
            self.sync.run_round()
            self._roll_call.note_meeting()

    def _hook_scaler(self, scaler: Any) -> None:
        if scaler is not None and scaler.is_enabled():
            self.scaler = scaler
            hook_scaler(self._exchange.steps, self.optimizers, scaler, self._undo)

    def _note_load(self) -> None:
        self.sync.start_is_stale = True

    def _refuse_shared_weights(self, reports: Reports) -> None:
        """Raise if the optimizer talks to other groups, and all groups have moved a parameter by exactly as much."""
        squares, communicates = reports.squares, self._optimizer_communicates
        self._has_had_reports, self._optimizer_communicates = True, False
        if communicates and len(squares) > 1 and ((squares == squares[0]) & (squares > 0)).all(dim=0).any():
            name = " or ".join(sorted({type(each).__name__ for each in self.optimizers}))
            raise LoCoError(
                f"{name} sends weights between nodes by itself, which mixes the models that local_steps trains "
                "separately. Use an optimizer that works on each rank alone, or leave local_steps unset."
            )

    def _warn_if_groups_differ(self) -> None:
        counts = self.state.counts
        in_round = counts.steps > counts.last_round or (self.overlap is not None and counts.steps > 0)
        differ = self.is_local and not self.is_one_model and in_round
        if differ and not self._warned_of_difference:
            self._warned_of_difference = True
            world.warn(
                "The model is being evaluated or saved between two rounds of local steps, where each replica group has "
                "weights of its own. For one model, call the LoCoPlugin's synchronize() on all ranks first."
            )

    def _zero_optimizers(self) -> None:
        """Set the optimizers' state to zero, as at the first step.

        bitsandbytes keeps its code books among the state, under "qmap", and those must stay.
        """
        for state in (state for each in self.optimizers for state in each.state.values()):
            for name, value in state.items():
                if torch.is_tensor(value) and value.is_floating_point() and not str(name).startswith("qmap"):
                    value.zero_()
