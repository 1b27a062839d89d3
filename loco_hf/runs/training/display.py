"""The progress display of training: short aligned lines, and on a terminal one bar under them."""

import logging
import sys
from contextlib import ExitStack
from typing import Any

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm
from transformers import TrainerCallback

from loco_hf.runs.recipe.recipe import Recipe
from loco_hf.runs.training.pauses import announce_if_long, on_terminal
from loco_hf.runs.training.traffic import how_to_save_more, percent_saved
from loco_hf.runs.training.trainer_additions import Progress

_BAR = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}] {desc}"
_EVALUATING = "Measuring the held-out loss"


class Display(TrainerCallback):
    """A callback that prints the progress on rank 0, in place of the Trainer's bars and dictionaries.

    It must come after `progress`, whose clock it reads, and after LoCo's callback, whose metrics it prints.
    """

    def __init__(self, progress: Progress, recipe: Recipe) -> None:
        self.progress, self.recipe, self.advised = progress, recipe, False
        self.bar: Any = None
        self.undo, self.waiting = ExitStack(), ExitStack()
        self.logged = (0, 0.0)  # tokens and seconds at the last line

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Start the bar, if there is a terminal."""
        self.logged = (state.num_input_tokens_seen, self.progress.seconds)
        if on_terminal() and not args.disable_tqdm:
            bar = tqdm(total=state.max_steps, initial=state.global_step, dynamic_ncols=True, bar_format=_BAR)
            self.bar = self.undo.enter_context(bar)
            self.bar.leave = False
            self.undo.enter_context(logging_redirect_tqdm([logging.getLogger("loco_hf")]))
        if state.global_step:
            self.wait("Skipping the batches that were already trained on")
        else:
            self.wait(_EVALUATING if args.eval_on_start else "Taking the first step")

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Advance the bar, and announce an evaluation or a save that follows the step."""
        if self.bar is not None:
            self.bar.update(state.global_step - self.bar.n)
        self.wait(_EVALUATING if control.should_evaluate else _saving(state, control))

    on_epoch_end = on_step_end

    def on_evaluate(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Announce what follows the evaluation."""
        self.wait(_saving(state, control) if state.global_step else "Taking the first step")

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Clear the announcement of the save."""
        self.wait(None)

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **_: Any) -> None:
        """Print a line with the loss and the speed, or with the held-out loss."""
        step = f"step {state.global_step:>{len(str(state.max_steps))}}/{state.max_steps}"
        if "eval_loss" in logs:
            self._print(f"{step}  held-out loss {logs['eval_loss']:.4f}")
        if "loss" not in logs:
            return
        now = (state.num_input_tokens_seen, self.progress.seconds)
        tokens, seconds = (new - old for new, old in zip(now, self.logged, strict=True))
        self.logged = now
        line = f"{step}  loss {logs['loss']:7.4f}"
        if tokens and seconds:
            line += f"  {tokens / seconds:>9,.0f} tokens/s"
        if logs.get("loco/bytes_sent"):
            line += f"  traffic saved {percent_saved(logs):>3}"
        self._print(line)
        if not self.advised and (advice := how_to_save_more(self.recipe, logs)):
            self.advised = True
            self._print(advice)

    def close(self) -> None:
        """Remove the bar, and cancel any pending announcement."""
        self.waiting.close()
        self.undo.close()
        self.bar = None

    def wait(self, what: str | None) -> None:
        """Show what the run is waiting for, until the next call.

        It is shown beside the bar. Without a bar, it is printed as a line if the wait is long.
        """
        self.waiting.close()
        if self.bar is not None and (what or self.bar.desc):
            self.bar.set_description_str(what or "")
        elif what:
            self.waiting.callback(announce_if_long(what, self._print).cancel)

    def _print(self, line: str) -> None:
        tqdm.write(line, file=sys.stdout)
        sys.stdout.flush()


def _saving(state: Any, control: Any) -> str | None:
    return f"Saving checkpoint-{state.global_step}" if control.should_save else None
