"""Putting each plugin's state into the checkpoints of Accelerate's `save_state` and `load_state`."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

_INSTALLED = "_loco_models"


def hook_save_and_load_state(
    accelerator: Any, model: Any, save: Callable[[Path], None], load: Callable[[Path], None], undo: ExitStack
) -> None:
    """Call `save` and `load` with a folder of this model's own in each checkpoint, until `undo` is closed.

    The only plugin of an Accelerator gets the checkpoint's folder. Each of several gets `loco_model_K` in it,
    where K is the model's number in Accelerate's own file names.
    """
    installed: list[int] = vars(accelerator).setdefault(_INSTALLED, [])
    number = _number_of(model, getattr(accelerator, "_models", []), installed)
    installed.append(number)
    undo.callback(installed.remove, number)

    def save_own(_models: Any, _weights: Any, checkpoint: str) -> None:
        save(Path(checkpoint, f"loco_model_{number}") if len(installed) > 1 else Path(checkpoint))

    def load_own(_models: Any, checkpoint: str) -> None:
        common, own = Path(checkpoint), Path(checkpoint, f"loco_model_{number}")
        if len(installed) == 1:
            load(own if own.is_dir() and not (common / "loco").is_dir() else common)
        else:
            # Earlier releases gave all plugins the common folder, where the one installed last overwrote the rest.
            load(common if number == installed[-1] and not own.is_dir() else own)

    undo.enter_context(accelerator.register_save_state_pre_hook(save_own))
    undo.enter_context(accelerator.register_load_state_pre_hook(load_own))


def _number_of(model: Any, prepared: list[Any], taken: list[int]) -> int:
    """Return the model's place among the `prepared` ones, or a free number after them if it was wrapped by hand."""
    for number, each in enumerate(prepared):
        # Accelerate lists a model with some of its wrappers, and returns it with all.
        if number not in taken and any(module is each for module in model.modules()):
            return number
    return max([len(prepared) - 1, *taken]) + 1
