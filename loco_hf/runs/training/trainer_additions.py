"""What `loco train` adds to the Trainer besides LoCo."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from transformers import Trainer, TrainerCallback

from loco_hf.adapters.trainer import RunningTrainer
from loco_hf.comm import world
from loco_hf.runs.training.arguments import fsdp_setting
from loco_hf.runs.training.output import STATE_NAME


class RecipeTrainer(Trainer):
    """The Trainer of `loco train`."""

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        """Return the batches of the next step, or none if the run has taken all its steps.

        Transformers' own Trainer takes one more step when it is resumed from its last one, as after a kill
        during the final save.
        """
        if self.state.global_step < self.state.max_steps:
            return super().get_batch_samples(*args, **kwargs)
        self.control.should_training_stop = True
        return [], None


class Progress(TrainerCallback):
    """A callback that times the training steps across resumes, and logs the loss at the last step.

    With `evaluate`, it also measures the held-out loss at the last step.
    """

    _KEY = "loco train"

    def __init__(self, evaluate: bool) -> None:
        self.evaluate = evaluate
        self.seconds = 0.0
        self.since = 0.0

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Restore the time of the steps before the checkpoint."""
        self.seconds = state.stateful_callbacks.get(self._KEY, {}).get("seconds", 0.0)
        self.since = 0.0

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Start the clock, if it is stopped."""
        self.since = self.since or time.perf_counter()  # Not before: a resume first skips its old batches.

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Add the step's time, and after the last step ask for a log and an evaluation."""
        now = time.perf_counter()
        self.seconds, self.since = self.seconds + now - self.since, now
        state.stateful_callbacks[self._KEY] = {"seconds": self.seconds}
        if state.global_step >= state.max_steps:
            control.should_log, control.should_evaluate = True, self.evaluate

    def on_evaluate(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Stop the clock, so that evaluation and saving are not counted."""
        self.since = 0.0

    on_save = on_evaluate


class WholeCheckpoints(TrainerCallback):
    """A callback that makes each checkpoint with a trainer_state.json complete, and readable by `loco eval`."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        config = model.peft_config["default"] if hasattr(model, "peft_config") else model.config
        self.description = (config, tokenizer)

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Arrange for a sharded checkpoint to get the model's config and tokenizer."""
        sharded = fsdp_setting(args, "state_dict_type") == "SHARDED_STATE_DICT"

        def finish(folder: str) -> None:
            if sharded and args.should_save:  # The Trainer writes only the shards.
                for part in self.description:
                    part.save_pretrained(folder)
            world.barrier()

        RunningTrainer().on_checkpoint(finish, ExitStack())

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Mark a checkpoint's folder as incomplete before it is written again."""
        if not control.should_save:
            return
        # After a resume from an earlier step the folder may exist, and while rewritten it is not complete.
        if args.should_save:
            Path(args.output_dir, f"checkpoint-{state.global_step}", STATE_NAME).unlink(missing_ok=True)
        world.barrier()

    on_epoch_end = on_step_end
