"""The settings that make a run what it is. They must be equal on all nodes, and in every snapshot that is resumed."""

import dataclasses
import json
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

from torch import nn
from torch.optim import Optimizer

from loco_hf.adapters.models import plain_name, without_ddp
from loco_hf.config import LoCoConfig

Settings = dict[str, str]
"""Each value as JSON, under the name that a message gives it."""

_FREE_IN_LOCO = {"backend", "save_state", "self_check", "elastic_timeout"}
# `save_pretrained`, which one rank may have called, sets the first three.
_FREE_IN_MODEL = {
    "architectures",
    "dtype",
    "torch_dtype",
    "transformers_version",
    "_name_or_path",
    "_commit_hash",
    "use_cache",
}
# The batch size and the accumulation are left out, since a script may derive them from the number of nodes.
_TRAINING_ARGUMENTS = (
    "learning_rate",
    "weight_decay",
    "optim",
    "adam_beta1",
    "adam_beta2",
    "adam_epsilon",
    "max_grad_norm",
    "lr_scheduler_type",
    "lr_scheduler_kwargs",
    "warmup_steps",
    "warmup_ratio",
    "optim_args",
    "max_steps",
    "num_train_epochs",
    "seed",
    "data_seed",
    "fp16",
    "bf16",
)
_ADAPTER_SETTINGS = ("lora_alpha", "alpha_pattern", "lora_dropout", "use_rslora")
_ABSENT = "absent"


def of_model(config: LoCoConfig, model: nn.Module) -> Settings:
    """Describe LoCo's settings and the model, whether or not it is wrapped."""
    loco = {
        f"`{name}`": value for name, value in dataclasses.asdict(config).items() if name not in _FREE_IN_LOCO
    }
    model = without_ddp(model)
    described: dict[str, Any] = {}
    if hasattr(model_config := getattr(model, "config", None), "to_diff_dict"):
        own: Any = model_config
        # Nodes may keep the same model in different folders.
        described["the model's name"] = PurePath(own.name_or_path).name
        described |= {f"the model's `{name}`": value for name, value in _without_free(own.to_dict()).items()}
    for adapter, adapter_config in getattr(model, "peft_config", {}).items():
        described |= {
            f"`{name}` of the adapter {adapter}": getattr(adapter_config, name, None)
            for name in _ADAPTER_SETTINGS
        }
    for name, each in model.named_parameters():
        described[f"the parameter {plain_name(name)}"] = [*each.shape, *["frozen"] * (not each.requires_grad)]
    return as_json(loco | described)


def of_trainer(trainer: Any) -> Settings:
    """Describe a Trainer's optimizer, schedule and data."""
    described = {f"`{name}`": getattr(trainer.args, name, None) for name in _TRAINING_ARGUMENTS}
    try:
        described["the number of training rows"] = len(trainer.train_dataset)
    except TypeError:
        described["the number of training rows"] = None
    return as_json(described)


def of_optimizers(optimizers: Iterable[Optimizer]) -> Settings:
    """Describe the optimizers of a loop, as they were built."""
    described: dict[str, Any] = {}
    for number, optimizer in enumerate(optimizers):
        described[f"optimizer {number}"] = type(optimizer).__name__
        described |= {f"`{name}` of optimizer {number}": value for name, value in optimizer.defaults.items()}
    return as_json(described)


def difference(first: Mapping[str, str], second: Mapping[str, str], where: tuple[str, str]) -> str | None:
    """Say which setting is the first to differ, and its value in each of the places `where`, or return None.

    A setting that only one of them has is ignored, unless it is a parameter, since libraries add and drop settings.
    """
    for name in {**first, **second}:
        values = first.get(name, _ABSENT), second.get(name, _ABSENT)
        if values[0] != values[1] and (_ABSENT not in values or name.startswith("the parameter ")):
            return f"{name} is {values[0]} {where[0]}, and {values[1]} {where[1]}"
    return None


def _without_free(config: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        str(name): _without_free(value) if isinstance(value, dict) else value
        for name, value in config.items()
        if name not in _FREE_IN_MODEL
    }


def as_json(values: Mapping[str, Any]) -> Settings:
    """Write each value as JSON. Any other object counts by its type alone, since its text may hold its address."""
    return {
        name: json.dumps(value, sort_keys=True, default=lambda each: type(each).__name__)
        for name, value in values.items()
    }
