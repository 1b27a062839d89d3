"""The warning for a configuration under which `trainer.save_model()` leaves no loadable model."""

import functools
import inspect
from typing import Any

from transformers import Trainer

from loco_hf.comm import world

# DeepSpeed takes the option under each of these names.
_ZERO3_GATHERS = (
    "stage3_gather_16bit_weights_on_model_save",
    "gather_16bit_weights_on_model_save",
    "stage3_gather_fp16_weights_on_model_save",
)


def warn_of_unsaved_model(trainer: Any, gathers_final_model: bool) -> None:
    """Warn now if `save_model()` will write no model, and again after each call of it that wrote none."""
    save_model = trainer.save_model

    @functools.wraps(save_model)
    def save_and_warn(*args: Any, **kwargs: Any) -> Any:
        result = save_model(*args, **kwargs)
        if not kwargs.get("_internal_call") and (cause := _fsdp_cause(trainer)):
            world.warn(f"LoCo: trainer.save_model() wrote no model, because {cause}")
        return result

    trainer.save_model = save_and_warn
    if cause := (None if gathers_final_model else _fsdp_cause(trainer)) or _zero3_cause(trainer):
        world.warn(
            f"LoCo: trainer.save_model() will write no model that from_pretrained loads, because {cause}"
        )


def _fsdp_cause(trainer: Any) -> str | None:
    if not trainer.is_fsdp_enabled:
        return None
    kind = str(trainer.accelerator.state.fsdp_plugin.state_dict_type).rpartition(".")[2]
    if kind == "FULL_STATE_DICT":
        return None
    return (
        f"FSDP's state dict type is {kind}. Set `fsdp_state_dict_type: FULL_STATE_DICT` in the Accelerate config, "
        'or call trainer.accelerator.state.fsdp_plugin.set_state_dict_type("FULL_STATE_DICT") just before '
        "save_model(). `loco export CHECKPOINT OUT` makes a model of a sharded checkpoint."
    )


def _zero3_cause(trainer: Any) -> str | None:
    if not trainer.is_deepspeed_enabled:
        return None
    zero = trainer.accelerator.state.deepspeed_plugin.deepspeed_config.get("zero_optimization", {})
    if zero.get("stage") != 3 or any(zero.get(name) for name in _ZERO3_GATHERS):
        return None
    if hasattr(trainer.model, "peft_config") and _gathers_adapters():
        return None
    return (
        "ZeRO-3 is not set to gather the weights. Set `zero3_save_16bit_model: true` in the Accelerate config, or "
        "`stage3_gather_16bit_weights_on_model_save` in DeepSpeed's."
    )


def _gathers_adapters() -> bool:
    """Return whether this release of Transformers gathers a PEFT adapter whatever ZeRO-3's config says."""
    return "_zero3_consolidated_16bit_state_dict" in inspect.unwrap(Trainer.save_model).__code__.co_names
