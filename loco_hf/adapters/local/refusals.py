"""The wrappers and optimizers that local steps can serve, and what is said of the others."""

from typing import Any

from torch.optim import Optimizer

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.ddp.adapter import DDPAdapter
from loco_hf.adapters.fsdp2.adapter import FSDP2Adapter
from loco_hf.adapters.local.ddp import LocalDDP
from loco_hf.adapters.local.hsdp import LocalHSDP
from loco_hf.adapters.local.wrapper import USE_HSDP, Wrapper
from loco_hf.errors import LoCoError

_SPAN_NODES = ("ZeroRedundancyOptimizer", "PostLocalSGDOptimizer")


def check_wrapper(kind: type[Adapter]) -> None:
    if kind not in (DDPAdapter, FSDP2Adapter):
        raise LoCoError(
            f"local_steps does not work under {kind.__name__.removesuffix('Adapter')}. {USE_HSDP}"
        )


def wrapper_for(adapter: Adapter, model: Any) -> Wrapper:
    return LocalDDP(adapter) if isinstance(adapter, DDPAdapter) else LocalHSDP(model, adapter.exchange)


def check_optimizers(given: Any, found: list[Optimizer]) -> None:
    """`found` are the torch optimizers in `given`, whose wrappers count too."""
    outer = list(given) if isinstance(given, list | tuple) else [given]
    for each in (*outer, *(getattr(each, "optimizer", None) for each in outer), *found):
        if any(kind.__name__ in _SPAN_NODES for kind in type(each).__mro__):
            raise LoCoError(
                f"{type(each).__name__} sends weights between nodes by itself, which local_steps cannot share with "
                "it. Use a plain optimizer, with HSDP if its state must be sharded."
            )
    for each in found:
        schedule_free = any("train_mode" in group for group in each.param_groups)
        if schedule_free or getattr(each, "master_weights", False):
            raise LoCoError(
                f"{type(each).__name__} keeps weights of its own, which would undo each round of local_steps. Use "
                "an optimizer that changes the model's weights in place, such as AdamW."
            )
