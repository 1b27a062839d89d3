"""Finding the trainable weights that a load has skipped, whichever library did the loading.

The loaders of Transformers and PEFT are not strict, and the Trainer drops most of their reports. So one entry of
each weight is set to a marker beforehand, and a weight that still has it afterwards was not loaded. That needs no
knowledge of tied weights or of an adapter's names.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from loco_hf.adapters.models import plain_name
from loco_hf.comm import world
from loco_hf.errors import LoCoError

# It is exact in every 16-bit type, and far from any trained weight.
_MARKER = -24704.0
_MOST_NAMED = 3


@contextmanager
def finding_unloaded(trainer: Any) -> Iterator[list[str]]:
    """Yield a list that afterwards names this rank's trainable weights which the body did not load.

    Frozen weights are not looked at, since many programs leave them out of their checkpoints.
    """
    model = trainer.model
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()
    originals = {}
    for name, parameter in _expected_weights(trainer).items():
        entry = _first_entry(parameter)
        originals[name] = entry.clone()
        entry.fill_(_MARKER)
    unloaded: list[str] = []
    try:
        yield unloaded
    finally:
        # A loader may have replaced the parameters.
        for name, parameter in model.named_parameters():
            if name in originals and _local(parameter).numel() and _first_entry(parameter) == _MARKER:
                _first_entry(parameter).copy_(originals[name])
                unloaded.append(plain_name(name))


def refuse_unloaded(trainer: Any, folder: Path, skipped: list[str]) -> None:
    """Raise an error that names the `skipped` weights, if there are any."""
    if skipped:
        more = f" and {len(skipped) - _MOST_NAMED} more" if len(skipped) > _MOST_NAMED else ""
        advice = "Use a checkpoint of this model, built with the same settings."
        if hasattr(trainer.model, "peft_config"):
            advice += " PEFT saves a weight outside its adapter only if `modules_to_save` names it."
        raise LoCoError(
            f"The run stops, because these trainable weights were not loaded from {folder}: "
            f"{', '.join(skipped[:_MOST_NAMED])}{more}. {advice}"
        )


def _expected_weights(trainer: Any) -> dict[str, nn.Parameter]:
    model = trainer.model
    trainable = {
        name: each
        for name, each in model.named_parameters()
        if each.requires_grad and _local(each).numel() and not each.is_meta
        # Another rank's shard of FSDP1's flat parameter may be padding, which is never loaded.
        if world.rank() == 0 or not hasattr(each, "_is_flat_param")
    }
    if trainer.is_fsdp_enabled:
        # FSDP loads a whole model strictly.
        return trainable if hasattr(model, "peft_config") else {}
    saved = model.state_dict().keys() - set(getattr(model, "_keys_to_ignore_on_save", None) or ())
    return {name: each for name, each in trainable.items() if name in saved}


def _local(parameter: Tensor) -> Tensor:
    with torch.no_grad():
        return (parameter.to_local() if isinstance(parameter, DTensor) else parameter).detach()


def _first_entry(parameter: Tensor) -> Tensor:
    local = _local(parameter)
    return local[(0,) * local.dim()]
