"""Finding and naming the parts of a wrapped model."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from loco_hf.adapters import optimizers

_WRAPPER_NAMES = {"_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module"}


def trained_outside(
    model: nn.Module, followed: list[torch.optim.Optimizer], averaged: Iterable[Tensor]
) -> list[str]:
    """Return the names of the model's parameters that an optimizer trains, and that are not in `averaged`."""
    trained = {
        id(each)
        for optimizer in followed
        for each in optimizers.parameters_of(optimizer)
        if each.requires_grad
    }
    trained -= set(map(id, averaged))
    return [plain_name(name) for name, parameter in model.named_parameters() if id(parameter) in trained]


def plain_name(*paths: str) -> str:
    """Join the paths into a parameter's name, without what compiling, checkpointing or sharding has added."""
    return ".".join(part for path in paths for part in path.split(".") if part and part not in _WRAPPER_NAMES)


def submodules(model: Any, kind: type) -> list[tuple[str, Any]]:
    """Return the path and module of each submodule of type `kind`, the model itself included."""
    modules = model.named_modules() if isinstance(model, nn.Module) else ()
    return [(path, module) for path, module in modules if isinstance(module, kind)]


def device_of(model: Any) -> torch.device | None:
    """Return the accelerator that a model or a list of model chunks is on, or None if it is on none."""
    modules = [
        each
        for each in (model if isinstance(model, list | tuple) else [model])
        if isinstance(each, nn.Module)
    ]
    devices = (parameter.device for module in modules for parameter in module.parameters())
    return next((device for device in devices if device.type not in ("cpu", "meta")), None)


def is_packed(module: nn.Module, name: str, parameter: Tensor) -> bool:
    """Return whether bitsandbytes has packed 4-bit codes into the parameter, which rounding would scramble."""
    return hasattr(parameter, "quant_state") or (hasattr(module, "quant_state") and name != "bias")


def uncompiled(module: nn.Module) -> nn.Module:
    """Return the module inside `torch.compile`'s wrapper, which hands its attributes on to it, or else `module`."""
    return dict(module.named_children()).get("_orig_mod", module)


def without_ddp(model: nn.Module) -> nn.Module:
    """Return the module inside DDP, whether or not that is compiled, or else `model`."""
    inner = uncompiled(model)
    return inner.module if isinstance(inner, nn.parallel.DistributedDataParallel) else inner
