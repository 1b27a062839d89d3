"""The defaults of a recipe's settings, so that two runs compare as equal whether or not they spell them out."""

import dataclasses
from typing import Any

from loco_hf.config import LoCoConfig
from loco_hf.runs.recipe.schema import DataSpec, LoraSpec, training_defaults

# Where `loco train` departs from the defaults of TrainingArguments.
OUR_DEFAULTS: dict[str, Any] = {
    "include_num_input_tokens_seen": "non_padding",
    "prediction_loss_only": True,
    "logging_nan_inf_filter": False,  # A diverged run must not log a plausible loss.
}
# As Transformers reads `fsdp_config`. `accelerate launch` spells most of these out.
_FSDP = {
    "version": 2,
    "cpu_offload": False,
    "auto_wrap_policy": "TRANSFORMER_BASED_WRAP",
    "min_num_params": 0,
    "cpu_ram_efficient_loading": False,
    "state_dict_type": "FULL_STATE_DICT",
    "activation_checkpointing": False,
}
_FSDP1_ONLY = {
    "forward_prefetch": False,
    "backward_prefetch": "NO_PREFETCH",
    "use_orig_params": True,
    "sync_module_states": True,
    "limit_all_gathers": True,
}


def in_effect(resolved: dict[str, Any]) -> dict[str, Any]:
    """Return a resolved recipe with each default filled in, and without the settings that the run ignores."""
    settings = training_defaults() | OUR_DEFAULTS | resolved
    for name, cls in (("data", DataSpec), ("lora", LoraSpec), ("loco", LoCoConfig)):
        if isinstance(settings.get(name), dict):
            fields = (field for field in dataclasses.fields(cls) if field.default is not dataclasses.MISSING)
            settings[name] = {field.name: field.default for field in fields} | settings[name]
    if isinstance(settings.get("fsdp_config"), dict):
        fsdp = _FSDP | _FSDP1_ONLY | settings["fsdp_config"]
        unread = [] if fsdp["version"] == 1 else [*_FSDP1_ONLY]
        unread += [] if fsdp["auto_wrap_policy"] == "SIZE_BASED_WRAP" else ["min_num_params"]
        settings["fsdp_config"] = {key: value for key, value in fsdp.items() if key not in unread}
    return settings


def without_defaults(resolved: dict[str, Any]) -> dict[str, Any]:
    """Return a resolved recipe without the settings that have their default values."""
    sections: dict[str, Any] = {name: {} for name, value in resolved.items() if isinstance(value, dict)}
    return _differing(resolved, in_effect(sections))


def _differing(settings: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _differing(value, defaults.get(key) or {}) if isinstance(value, dict) else value
        for key, value in settings.items()
        if isinstance(value, dict) or key not in defaults or value != defaults[key]
    }
