"""Refusing the DDP setups that LoCo does not support."""

from typing import Any

from loco_hf.adapters.private import require
from loco_hf.adapters.refusals import refuse_second_hook
from loco_hf.errors import LoCoError


def check_hook_is_free(ddp: Any, has_ours: bool) -> None:
    """Raise if DDP has someone else's communication hook, or would bypass ours."""
    require(ddp, "_comm_hooks", "_get_ddp_logging_data", "_use_python_reducer", "_delay_all_reduce_params")
    if ddp._use_python_reducer:
        raise LoCoError(
            "DDP's Python reducer calls no bucket hook. Unset torch._dynamo.config.optimize_ddp='python_reducer'."
        )
    if ddp._delay_all_reduce_params:
        raise LoCoError("DDP reduces `delay_all_reduce_named_params` past its hook. Leave that argument out.")
    for hook, _ in ddp._comm_hooks:
        raise refuse_second_hook("DDP", hook)
    if not has_ours and (builtin := ddp._get_ddp_logging_data().get("comm_hook")):
        raise refuse_second_hook("DDP", builtin)


def check_plain(ddp: Any, parameters: list[Any]) -> None:
    """Raise unless the parameters are ordinary tensors on one device, with dense gradients."""
    for path, module in ddp.module.named_modules():
        if getattr(module, "sparse", False) is True and any(p.requires_grad for p in module.parameters()):
            raise LoCoError(
                f"LoCo cannot compress the sparse gradient of {path}. Build it with sparse=False."
            )
    if len({parameter.device for parameter in parameters}) > 1:
        raise LoCoError("The DDP model is spread over several devices. Give each process one device.")
    if any(hasattr(parameter, "to_local") for parameter in parameters):
        raise LoCoError(
            "LoCo does not support DDP over sharded parameters. Use FSDP2 with a 2-D mesh instead."
        )
