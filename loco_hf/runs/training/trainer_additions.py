"""What `loco train` adds to the Trainer besides LoCo."""

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from transformers import Trainer, TrainerCallback

from loco_hf.adapters.trainer import RunningTrainer
from loco_hf.comm import world
from loco_hf.errors import LoCoError
from loco_hf.runs.training.arguments import fsdp_setting
from loco_hf.runs.training.output import STATE_NAME

_FOR_INFERENCE = {"use_cache": True, "output_router_logits": False}


@contextmanager
def configured_for_inference(config: Any) -> Iterator[None]:
    """Give a model's config the values that it must be saved with, for the length of the `with` block.

    Training turns the key-value cache off, and may ask for the router's logits for the loss that balances the
    experts. Saved like that, a model generates slowly or fails.
    """
    with ExitStack() as undo:
        for part, (key, value) in itertools.product(
            (config, config.get_text_config()), _FOR_INFERENCE.items()
        ):
            if hasattr(part, key):
                undo.callback(setattr, part, key, getattr(part, key))
                setattr(part, key, value)
        yield


class RecipeTrainer(Trainer):
    """The Trainer of `loco train`, whose saved models are configured for inference."""

    def __init__(self, model: Any, *args: Any, **kwargs: Any) -> None:
        try:
            super().__init__(model, *args, **kwargs)
        except (ValueError, OSError) as error:  # Settings that do not go together, or the Hub's refusal.
            cause = " ".join(str(error).split())[:400]
            raise LoCoError(f"The Trainer cannot start: {cause}") from error

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        """Save the model, at a checkpoint or at the end, without the settings that only training needs."""
        model: Any = self.model
        with configured_for_inference(model.config):
            super().save_model(*args, **kwargs)


@dataclass(frozen=True)
class CheckedCollator:
    """A collator that names a token for which the model has no embedding, before a device fails on it."""

    collate: Callable[[Any], dict[str, Any]]
    tokenizer: Any
    embeddings: int

    def __call__(self, rows: Any) -> dict[str, Any]:
        """Collate `rows` into a batch."""
        batch = self.collate(rows)
        if (largest := int(batch["input_ids"].max())) >= self.embeddings:
            raise LoCoError(
                f"The data has the token {self.tokenizer.decode([largest])!r}, for which the model has no "
                "embedding. Remove it, or call `resize_token_embeddings` on the model and save it again."
            )
        return batch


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
        self.config = model.config
        if hasattr(model, "peft_config"):
            self.description = [tokenizer, model.peft_config["default"]]
        else:
            self.description = [tokenizer, model.config, *([model.generation_config] * model.can_generate())]

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Arrange for a sharded checkpoint to get the model's config, generation settings and tokenizer."""
        sharded = fsdp_setting(args, "state_dict_type") == "SHARDED_STATE_DICT"

        def finish(folder: str) -> None:
            if sharded and args.should_save:  # The Trainer writes only the shards.
                with configured_for_inference(self.config):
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
