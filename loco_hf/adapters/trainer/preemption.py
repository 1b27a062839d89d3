"""Making the checkpoint that `enable_jit_checkpoint` writes at SIGTERM one that resumes exactly.

Transformers saves at the next callback event on each rank. That may come after a backward pass, which has
changed LoCo's error and the random state, and which the resumed run repeats. It may also be another event on
each rank, and then the ranks wait for each other in different collectives.
"""

from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from transformers import TrainerCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from loco_hf.comm import world

# Transformers documents this file as the mark of a checkpoint that the final kill cut short.
_INCOMPLETE = "checkpoint-is-incomplete.txt"


def save_between_steps(trainer: Any) -> None:
    """Put a `StopAfterStep` in the place of the Trainer's own just-in-time checkpoint callback, if it has one."""
    callbacks = trainer.callback_handler.callbacks
    for index, callback in enumerate(callbacks):
        if getattr(callback, "jit_manager", None) is not None:
            callbacks[index] = StopAfterStep(callback)


class StopAfterStep(TrainerCallback):
    """A callback that saves and stops at the end of the step in which any rank has seen SIGTERM.

    The `original` callback still handles the signal.
    """

    def __init__(self, original: Any) -> None:
        self._original = original
        self._stopping = False
        self._saved_step: int | None = None
        self._marker: Path | None = None

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Ask all ranks whether to stop. What is due at this step is still logged, evaluated and saved."""
        requested = self._original.jit_manager.is_checkpoint_requested
        if world.size() > 1:
            votes = torch.tensor(int(requested), device=args.device)
            dist.all_reduce(votes)
            requested = bool(votes)
        if requested:
            self._stopping = control.should_training_stop = True

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Have the Trainer write the checkpoint. It sends this event whenever it leaves an epoch's loop."""
        if not self._stopping:
            return
        # An evaluation that the unbroken run lacks would draw random numbers. Under "best" it could veto the save.
        if state.epoch % 1 or args.save_strategy == "best":
            control.should_log = control.should_evaluate = False
        control.should_save = control.should_evaluate or self._saved_step != state.global_step
        if control.should_save and args.should_save:
            self._marker = Path(args.output_dir, f"{PREFIX_CHECKPOINT_DIR}-{state.global_step}", _INCOMPLETE)
            self._marker.parent.mkdir(parents=True, exist_ok=True)
            self._marker.write_text("This checkpoint is being written.\n", encoding="utf-8")

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Note that this step has a complete checkpoint."""
        self._saved_step = state.global_step
        if self._marker is not None:
            self._marker.unlink(missing_ok=True)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Forget the request, and give SIGTERM its earlier handler back."""
        self._original.jit_manager.is_checkpoint_requested = self._stopping = False
        self._saved_step = self._marker = None
        self._original.on_train_end(args, state, control, **kwargs)
