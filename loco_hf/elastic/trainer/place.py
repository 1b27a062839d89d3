"""Following the Trainer's place in its data, and taking it back there with another number of nodes."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from transformers import trainer as trainer_module
from transformers.trainer_utils import has_length

from loco_hf.adapters.private import override, require, wrap
from loco_hf.comm import world
from loco_hf.elastic.data import Place, check_loader, rows_per_batch, skip_batches
from loco_hf.errors import LoCoError


class TrainerPlace:
    """Works the place out from the Trainer's step count, and has a recovering Trainer skip to it."""

    def __init__(self, trainer: Any, saved: Mapping[str, Any] | None, undo: ExitStack) -> None:
        """Attach to the Trainer until `undo` is closed. `saved` has the "place" and "state" to resume, if any."""
        require(trainer, "set_initial_training_values", "_load_callback_state")
        self._trainer, self._saved, self._place = trainer, saved, Place()
        self._steps_per_epoch = self._rows_per_step = 0
        self._loader: Any = None
        self._epoch_began_at: int | None = None
        wrap(undo, trainer, "set_initial_training_values", self._plan_epochs)
        if saved is not None:
            self._place.load_state_dict(saved["place"])
            wrap(undo, trainer, "_load_callback_state", self._skip_to_place)
            override(undo, trainer_module, "skip_first_batches", self._skip_batches)

    def on_train_begin(self) -> None:
        """Set the place of a new run, and check that all ranks read the data alike. All ranks must call it."""
        trainer = self._trainer
        if self._saved is None:
            # The run may begin from an ordinary checkpoint.
            self._place.epoch, steps = divmod(trainer.state.global_step, self._steps_per_epoch)
            self._place.rows = 0 if trainer.args.ignore_data_skip else steps * self._rows_per_step
        check_loader(self._loader)
        if len(set(world.all_gather_object(trainer.args.gradient_accumulation_steps))) > 1:
            raise LoCoError("The nodes differ in `gradient_accumulation_steps`. Give all the same number.")

    def on_epoch_begin(self) -> None:
        """Move the place in the data to the epoch that begins."""
        if self._epoch_began_at is not None:
            self._place.next_epoch()
        self._epoch_began_at = self._trainer.state.global_step - self._place.rows // self._rows_per_step
        self._place.begin_epoch(self._loader)

    def capture(self) -> dict[str, Any]:
        """Return the place after the steps that have been taken."""
        if self._epoch_began_at is not None:
            self._place.rows = (self._trainer.state.global_step - self._epoch_began_at) * self._rows_per_step
        return self._place.state_dict()

    def _plan_epochs(
        self, original: Callable[..., Any], args: Any, loader: Any, *more: Any
    ) -> tuple[Any, ...]:
        """Keep the first start's number of steps, on which the schedule rests, and allow the epochs that it takes."""
        epochs, per_epoch, *middle, max_steps = original(args, loader, *more)
        self._loader = loader
        self._rows_per_step = rows_per_batch(loader) * args.gradient_accumulation_steps
        if self._saved is not None:
            place, state = self._place, self._saved["state"]
            # Rounding down repeats less than one step's rows, and drops none.
            skipped = 0 if args.ignore_data_skip else place.rows // self._rows_per_step
            place.rows, max_steps = skipped * self._rows_per_step, state["max_steps"]
            if not has_length(loader):
                per_epoch += skipped
            elif skipped >= per_epoch:
                place.next_epoch()
            steps_left = max_steps - state["global_step"] + place.rows // self._rows_per_step
            epochs = place.epoch + math.ceil(steps_left / per_epoch) if has_length(loader) else epochs
        self._steps_per_epoch = per_epoch
        return epochs, per_epoch, *middle, max_steps

    def _skip_to_place(self, original: Callable[[], None]) -> None:
        """Have the Trainer skip to the place in the data, which it works out from `global_step` right after this call.

        It is shown the step at which a run that always had this many nodes would be there.
        """
        original()
        state, back = self._trainer.state, ExitStack()
        require(state, "init_training_references")
        set_references = state.init_training_references

        def end_pretence(*args: Any, **kwargs: Any) -> None:
            back.close()
            set_references(*args, **kwargs)

        step = self._place.epoch * self._steps_per_epoch + self._place.rows // self._rows_per_step
        override(back, state, "global_step", step)
        override(back, state, "init_training_references", end_pretence)

    def _skip_batches(self, loader: Any, num_batches: int = 0) -> Any:
        return skip_batches(loader, num_batches, self._place.epoch)
