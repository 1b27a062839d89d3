"""Making a run that was killed at an awkward moment resume where it should."""

import functools
import json
import re
from pathlib import Path
from typing import Any

from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from loco_hf.comm import world


def checkpoint_to_resume(output_dir: str) -> str | bool:
    """Return the newest checkpoint that is complete on all ranks, or True to leave the choice to the Trainer.

    The Trainer would take the newest folder, even if a kill cut its writing short. All ranks must call this.
    """
    folders = {
        int(match[1]): path
        for path in Path(output_dir).glob("*")
        if path.is_dir() and (match := re.fullmatch(rf"{PREFIX_CHECKPOINT_DIR}-(\d+)", path.name))
    }
    complete = world.all_gather_object({step for step, path in folders.items() if _is_complete(path)})
    if not (common := set.intersection(*complete)):
        return True
    step = max(common)
    if step < max(folders):
        world.warn(f"LoCo: {folders[max(folders)]} is incomplete, so the run resumes from {folders[step]}.")
    return str(folders[step])


def stop_at_max_steps(trainer: Any) -> None:
    """Keep a run that is resumed from its last step from taking one more, as after a kill in the final save."""
    get_batch_samples = trainer.get_batch_samples

    @functools.wraps(get_batch_samples)
    def unless_finished(*args: Any, **kwargs: Any) -> Any:
        if not 0 < trainer.state.max_steps <= trainer.state.global_step:
            return get_batch_samples(*args, **kwargs)
        trainer.control.should_training_stop = True
        return [], None

    trainer.get_batch_samples = unless_finished


def _is_complete(checkpoint: Path) -> bool:
    """Return whether the Trainer's state, which it writes last, can be read."""
    try:
        json.loads((checkpoint / TRAINER_STATE_NAME).read_bytes())
    except (OSError, ValueError):
        return False
    return True
