"""What a callback needs from the Trainer and is not told: the wrapper, the scaler and the checkpoint folders."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from transformers import Trainer

from loco_hf.adapters.local.drivers import hook_trainer
from loco_hf.adapters.local.training import LocalSteps
from loco_hf.adapters.private import missing, override, require
from loco_hf.adapters.trainer.safeguards import protect_checkpoints
from loco_hf.errors import LoCoError


def move_callback_to_front(trainer: Any, callback: Any) -> None:
    """Have `callback` get each event before all of the Trainer's others."""
    handler = trainer.callback_handler
    # A new list, since the Trainer may be iterating over the old one.
    handler.callbacks = sorted(handler.callbacks, key=lambda each: each is not callback)


class RunningTrainer:
    """The Trainer whose `train()` is calling us, found on the call stack.

    Attributes:
        model: The wrapped model.
        optimizer: The Trainer's optimizer.
        accelerator: The Trainer's Accelerator.
        reference: The frozen model that the loss compares with, as in DPO, or None.
        resumed_from: The checkpoint's folder, or None.
    """

    def __init__(self) -> None:
        frame, trainer = inspect.currentframe(), None
        while frame is not None:
            if isinstance(frame.f_locals.get("self"), Trainer):
                trainer = frame.f_locals["self"]
                if "resume_from_checkpoint" in frame.f_locals:
                    break
            frame = frame.f_back
        if trainer is None:
            raise LoCoError(
                "LoCoCallback works only inside Trainer.train(). In a loop of your own, use LoCoPlugin."
            )
        if frame is None:
            raise missing("Trainer._inner_training_loop(resume_from_checkpoint)")
        require(trainer, "model_wrapped", "accelerator", "callback_handler", "_save_rng_state")
        self._trainer: Any = trainer
        self.model, self.optimizer, self.accelerator = (
            trainer.model_wrapped,
            trainer.optimizer,
            trainer.accelerator,
        )
        # TRL's trainers have these. Scores that were computed beforehand are a reference that nothing can round.
        precomputed = getattr(trainer.args, "precompute_ref_log_probs", False)
        self.reference = object() if precomputed else getattr(trainer, "ref_model", None)
        self.resumed_from: str | None = frame.f_locals["resume_from_checkpoint"]

    def ensure_protected(self) -> None:
        """Add the checkpoint safeguards now, if the start of `train()` did not.

        That happens where a subclass replaces `train()`, or the callback is added during it.
        """
        trainer = self._trainer
        is_sharded = trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled
        if protect_checkpoints(trainer) and self.resumed_from and not is_sharded:
            trainer._load_from_checkpoint(self.resumed_from)

    def move_callback_to_front(self, callback: Any) -> None:
        """Move `callback` before all others, so that the loggers among them see what it adds to the logs."""
        move_callback_to_front(self._trainer, callback)

    def serve_local_steps(self, local: LocalSteps, undo: ExitStack) -> None:
        """Make the Trainer evaluate and save one common model, and not communicate inside a local step."""
        hook_trainer(local, self._trainer, undo)

    def on_checkpoint(self, save: Callable[[str], None], undo: ExitStack) -> None:
        """Call `save` with each checkpoint's folder, on all ranks.

        `on_save` would be too late: by then the checkpoint looks complete, and older ones are deleted. The
        random state is the last thing that every rank writes before that.
        """
        save_rng_state = self._trainer._save_rng_state

        def save_all(output_dir: str) -> None:
            save_rng_state(output_dir)
            save(output_dir)

        override(undo, self._trainer, "_save_rng_state", save_all)
