"""Adding a recipe's LoRA adapter to a model."""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch.distributed.tensor import DTensor
from transformers.pytorch_utils import Conv1D

from loco_hf.runs.recipe.schema import LoraSpec

_ALL_LINEAR = "all-linear"
_FROM_THE_WEIGHTS = ("pissa", "olora", "loftq", "mica")


def add_adapter(model: Any, lora: LoraSpec, revision: str | None, empty: bool) -> Any:
    """Wrap `model` with a new adapter, which records the `revision` of the model that it belongs to.

    An `empty` model has no weights from which a method such as PiSSA could compute the adapter's first values.
    """
    import peft

    settings = lora.to_dict()
    if not settings["target_modules"] and not settings.get("target_parameters"):
        settings["target_modules"] = default_targets(model)
    for key in settings.keys() & {"target_modules", "exclude_modules"}:
        settings[key] = _names_or_pattern(settings[key])
    config = peft.LoraConfig(task_type="CAUSAL_LM", **settings)
    method = config.init_lora_weights
    if empty and str(method).lower().startswith(_FROM_THE_WEIGHTS):
        config.init_lora_weights = True
    model = peft.get_peft_model(model, config, revision=revision)
    config.init_lora_weights = method
    _keep_ties(model)
    return model


def _keep_ties(model: Any) -> None:
    """Make `tie_weights()`, which Accelerate calls under FSDP2, restore the ties that peft has left.

    The model's own method would fail on an output layer that peft has wrapped, or tie its trained copy to the
    frozen embeddings.
    """
    embeddings, head = model.get_input_embeddings(), model.get_output_embeddings()
    if head is not None and head.weight is not embeddings.weight:
        # FSDP2 shards these two apart, so their frozen originals must not be one parameter.
        for module in head.modules():
            if any(
                dict(module.named_parameters(recurse=False)).get("weight") is p
                for p in embeddings.parameters()
            ):
                module.weight = torch.nn.Parameter(module.weight.data, requires_grad=False)
    holders = defaultdict(list)
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False):
            holders[parameter].append((module, name))
    ties = [places for places in holders.values() if len(places) > 1]

    def tie_weights(*_: Any, **__: Any) -> None:
        for first, *others in ties:
            for module, name in others:
                setattr(module, name, getattr(*first))

    model.tie_weights = tie_weights
    for _, *others in ties:
        for module, name in others:
            module.register_load_state_dict_pre_hook(functools.partial(_load_under_first_name, name))


def _load_under_first_name(name: str, module: Any, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    """Skip a sharded weight's second name when a checkpoint is loaded, since peft shards only its first."""
    parameter, loaded = getattr(module, name), state_dict.get(prefix + name)
    if isinstance(parameter, DTensor) and loaded is not None and not isinstance(loaded, DTensor):
        state_dict[prefix + name] = parameter.detach()


def default_targets(model: Any) -> Sequence[str]:
    """Return the layers to adapt: peft's choice for this family, or else the projections of the attention.

    peft knows few families, and for a mixture of experts it overlooks its own choice.
    """
    from peft.utils import TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING as KNOWN

    if model.config.model_type in KNOWN:
        return KNOWN[model.config.model_type]
    linear = (name for name, module in model.named_modules() if isinstance(module, torch.nn.Linear | Conv1D))
    # With the parent's name, since a feed-forward layer may use the same name for its own projection.
    found = (re.search(r"\w*(attn|attention)\w*\.\w+$", name) for name in linear)
    return sorted({match[0] for match in found if match}) or _ALL_LINEAR


def _names_or_pattern(modules: Any) -> Any:
    """Return a lone regular expression or "all-linear" as text, which is how peft tells them from names."""
    if isinstance(modules, list) and len(modules) == 1 and not re.fullmatch(r"[\w.]+", str(modules[0])):
        return modules[0]
    return modules
