"""`LoCoCallback`, which turns LoCo on in the Transformers Trainer."""

from contextlib import ExitStack
from typing import Any

from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from loco_hf.adapters.trainer import (
    RunningTrainer,
    move_callback_to_front,
    protect_checkpoints,
    protect_trainers,
)
from loco_hf.checks.install import is_single_process
from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.elastic.keeper import Request
from loco_hf.elastic.launch import check_launch, refuse_without_recover
from loco_hf.elastic.trainer import TrainerRecovery
from loco_hf.plugin import LoCoPlugin


class LoCoCallback(TrainerCallback):
    """A Trainer callback that compresses the traffic between ranks during each `train()`.

    It adds LoCo's figures to the logs and its state to the checkpoints. It also guards the Trainer's own
    checkpoints, even on one process: every trainable weight is loaded or the run stops, the Hub token stays out of
    the saved arguments, and it warns if `save_model()` would write no model.

    Args:
        config: The settings. Without one, they are read from `LOCO_BITS` and the like.
    """

    def __init__(self, config: LoCoConfig | None = None) -> None:
        self.plugin = LoCoPlugin(config)
        self._undo = ExitStack()
        self._recovery: TrainerRecovery | None = None
        self._awaits_recover = self.plugin.config.elastic
        protect_trainers(_has_callback)

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Install LoCo on the wrapped model, and restore its state if the run resumes."""
        # An earlier `train()` may have ended in an exception.
        self._undo.close()
        if self._awaits_recover:
            refuse_without_recover()
        self._awaits_recover, recovery = self.plugin.config.elastic, self._recovery
        if recovery is not None:
            self._undo.callback(self._end_recovery)
        trainer = RunningTrainer()
        trainer.ensure_protected()
        self.plugin.install(
            trainer.model, trainer.optimizer, trainer.accelerator, reference=trainer.reference
        )
        self._undo.callback(self.plugin._remove, synchronize=False)
        if (local := self.plugin._local) is not None:
            trainer.serve_local_steps(local, self._undo)
        trainer.move_callback_to_front(self)
        trainer.on_checkpoint(self._save, self._undo)
        if trainer.resumed_from and not (recovery and recovery.checkpoint):
            self.plugin.load(trainer.resumed_from, steps=state.global_step)
        if recovery is not None and local is not None:
            recovery.on_train_begin(local, trainer.resumed_from, self.plugin._schedule)

    def on_epoch_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """With `elastic=True`, follow the place in the data."""
        if self._recovery is not None:
            self._recovery.place.on_epoch_begin()

    def on_step_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Under local steps, return to this replica group's own weights after an evaluation or a save."""
        # A step may begin without gradients, by generating or by scoring with the LoRA adapters disabled.
        if (local := self.plugin._local) is not None:
            local.prepare_to_train()
            local.before_training()

    def on_log(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Add LoCo's figures to each log of the training loss."""
        logs = kwargs["logs"]
        if world.size() > 1 and ("loss" in logs or "train_loss" in logs):
            stats = self.plugin.stats()
            logs.update(stats)
            state.log_history[-1].update(stats)

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Leave all ranks with one model, and remove LoCo from it."""
        self.plugin.synchronize()
        self._undo.close()

    def _recover(self, trainer: Trainer, request: Request) -> str | None:
        check_launch(self.plugin.config)
        # An earlier `train()` may have ended in an exception, or never have been called.
        self._undo.close()
        self._end_recovery()
        if not is_single_process():
            protect_checkpoints(trainer)
            # The other callbacks must find the recovered weights when training begins.
            move_callback_to_front(trainer, self)
            self._recovery = TrainerRecovery(trainer, self.plugin.config, request)
        self._awaits_recover = False
        return self._recovery.checkpoint if self._recovery else None

    def _end_recovery(self) -> None:
        if self._recovery is not None:
            self._recovery.close()
            self._recovery = None

    def _save(self, folder: str) -> None:
        self.plugin.save(folder)
        # Only after this does the first rank write trainer_state.json and delete older checkpoints.
        world.barrier()


def _has_callback(trainer: Trainer) -> bool:
    return any(isinstance(each, LoCoCallback) for each in trainer.callback_handler.callbacks)
