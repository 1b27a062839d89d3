"""`LoCoCallback`: LoCo for the Trainer."""

from contextlib import ExitStack
from typing import Any

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from loco_hf.adapters.trainer import RunningTrainer
from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.plugin import LoCoPlugin


class LoCoCallback(TrainerCallback):
    """Installs LoCo for the length of each `train()`, logs its figures and keeps its state in checkpoints.

    Args:
        config: The settings. Without one, they are read from `LOCO_BITS` and the like.
    """

    def __init__(self, config: LoCoConfig | None = None) -> None:
        self.plugin = LoCoPlugin(config)
        self._undo = ExitStack()

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        # An earlier `train()` may have ended in an exception.
        self._undo.close()
        trainer = RunningTrainer()
        self.plugin.install(
            trainer.model, trainer.optimizer, trainer.accelerator, reference=trainer.reference
        )
        self._undo.callback(self.plugin._remove, synchronize=False)
        if (local := self.plugin._local) is not None:
            trainer.serve_local_steps(local, self._undo)
        trainer.run_first(self)
        trainer.on_checkpoint(self._save, self._undo)
        if trainer.resumed_from:
            self.plugin.load(trainer.resumed_from, steps=state.global_step)

    def on_step_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        # A step may begin without gradients, by generating or by scoring with adapters off.
        if (local := self.plugin._local) is not None:
            local.go_on()

    def on_log(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        logs = kwargs["logs"]
        if world.size() > 1 and ("loss" in logs or "train_loss" in logs):
            stats = self.plugin.stats()
            logs.update(stats)
            state.log_history[-1].update(stats)

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        self.plugin.synchronize()
        self._undo.close()

    def _save(self, folder: str) -> None:
        self.plugin.save(folder)
        # Only after this does the first rank write trainer_state.json and delete older checkpoints.
        world.barrier()
