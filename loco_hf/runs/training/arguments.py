"""A recipe's TrainingArguments, and the checks that need Transformers but no workers."""

import os
from typing import Any

from accelerate import ParallelismConfig
from transformers import TrainingArguments

from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.defaults import OUR_DEFAULTS
from loco_hf.runs.recipe.recipe import Recipe

_NEED_WORKERS = ("tf32", "ddp_backend", "deepspeed")


def check_arguments(recipe: Recipe, world_size: int) -> None:
    """Have Transformers check the settings in this process, without touching a GPU."""
    settings = {
        key: value for key, value in recipe.training_for(world_size).items() if key not in _NEED_WORKERS
    }
    _build(settings | {"use_cpu": True})


def training_arguments(recipe: Recipe, world_size: int, **changes: Any) -> TrainingArguments:
    """Build a worker's TrainingArguments, with `changes` over the recipe's settings.

    Building them joins the process group.
    """
    settings = recipe.training_for(world_size) | changes
    if settings["use_cpu"] and settings.get("fp16"):
        raise LoCoError("fp16 needs a GPU for its loss scaling. Use --bf16 true, or --fp16 false.")
    # The recipe has taken in what the launcher's variables say; left set, they would outrank it.
    for name in ("ACCELERATE_MIXED_PRECISION", "ACCELERATE_USE_FSDP", "ACCELERATE_USE_PARALLELISM_CONFIG"):
        os.environ.pop(name, None)
    os.environ.pop("FSDP_SHARDING_STRATEGY", None)
    if settings["fsdp"] and settings["fsdp_config"].get("version") == 1:
        # Accelerate takes FSDP1's strategy from this variable alone.
        os.environ["FSDP_SHARDING_STRATEGY"] = settings["fsdp_config"]["reshard_after_forward"].upper()
    return _build(settings)


def fsdp_setting(arguments: Any, name: str, default: Any = None) -> Any:
    """Return an entry of `fsdp_config`, or None if the run does not use FSDP."""
    return arguments.fsdp_config.get(name, default) if arguments.fsdp else None


def _check_save_only_model(settings: dict[str, Any]) -> None:
    """Refuse the uses of `save_only_model` that the Trainer would refuse only after the model has loaded."""
    if not (settings.get("save_only_model") and settings["fsdp"]):
        return
    if settings.get("load_best_model_at_end"):
        raise LoCoError(
            "Under FSDP, `load_best_model_at_end` needs whole checkpoints. Use --save_only_model false."
        )
    if settings["fsdp_config"].get("state_dict_type") == "SHARDED_STATE_DICT":
        raise LoCoError(
            "`save_only_model` cannot write FSDP's sharded checkpoints. "
            "Add --fsdp_config.state_dict_type FULL_STATE_DICT, or leave it out."
        )


def _build(settings: dict[str, Any]) -> TrainingArguments:
    settings = OUR_DEFAULTS | settings
    _check_save_only_model(settings)
    if "fsdp_config" in settings:
        settings["fsdp_config"] = dict(settings["fsdp_config"])  # TrainingArguments fills it in place.
    try:
        if settings.get("parallelism_config"):
            settings["parallelism_config"] = ParallelismConfig(**settings["parallelism_config"])
        return TrainingArguments(**settings)
    except (ValueError, TypeError, OSError, ImportError) as error:
        raise LoCoError(
            f"Transformers refuses the training settings: {' '.join(str(error).split())}"
        ) from error
