"""The checks at install of which wrappers and optimizers support local steps."""

from typing import Any

from torch.optim import Optimizer

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.ddp.adapter import DDPAdapter
from loco_hf.adapters.fsdp2.adapter import FSDP2Adapter
from loco_hf.adapters.local.ddp import LocalDDP
from loco_hf.adapters.local.hsdp import LocalHSDP
from loco_hf.adapters.local.wrapper import USE_HSDP, Wrapper
from loco_hf.errors import LoCoError

_SEND_WEIGHTS = ("ZeroRedundancyOptimizer", "PostLocalSGDOptimizer")


def check_wrapper(kind: type[Adapter]) -> None:
    """Raise `LoCoError` unless the adapter class is DDP's or FSDP2's."""
    if kind not in (DDPAdapter, FSDP2Adapter):
        raise LoCoError(
            f"local_steps does not work under {kind.__name__.removesuffix('Adapter')}. {USE_HSDP}"
        )


def wrapper_for(adapter: Adapter, model: Any) -> Wrapper:
    """Build the local-steps `Wrapper` for a DDP or FSDP2 adapter."""
    return LocalDDP(adapter) if isinstance(adapter, DDPAdapter) else LocalHSDP(model, adapter.exchange)


def check_optimizers(given: Any, found: list[Optimizer]) -> None:
    """Raise `LoCoError` for an optimizer that sends weights between ranks, or keeps a copy of them.

    `given` is what the user passed to install, and `found` are the torch optimizers inside it. Both are checked.
    """
    outer = list(given) if isinstance(given, list | tuple) else [given]
    for each in (*outer, *(getattr(each, "optimizer", None) for each in outer), *found):
        if any(kind.__name__ in _SEND_WEIGHTS for kind in type(each).__mro__):
            raise LoCoError(
                f"{type(each).__name__} sends weights between nodes by itself, which would mix the models that "
                "local_steps trains separately. Use a plain optimizer, with HSDP if its state must be sharded."
            )
    for each in found:
        schedule_free = any("train_mode" in group for group in each.param_groups)
        if schedule_free or getattr(each, "master_weights", False):
            raise LoCoError(
                f"{type(each).__name__} keeps weights of its own, which would undo each round of local_steps. Use "
                "an optimizer that changes the model's weights in place, such as AdamW."
            )
