"""Counting the weight gathers that ZeRO makes itself, for the traffic figures."""

import functools
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import torch.distributed as dist
from deepspeed.runtime.zero.partition_parameters import ZeroParamStatus

from loco_hf.adapters.private import override
from loco_hf.comm.exchange import Exchange


def count_gather_after_step(zero: Any, exchange: Exchange) -> None:
    """Count the gather with which ZeRO-1 and 2 end a step."""
    for flat, group in zip(zero.bit16_groups_flat, zero.real_dp_process_group, strict=True):
        ranks: Any = group or dist.group.WORLD
        exchange.count_collective(ranks, flat.nbytes, compressed=bool(exchange.config.weight_bits))


def count_zero3_gathers(params: Iterable[Any], exchange: Exchange, undo: ExitStack) -> None:
    """Count each of ZeRO-3's own gathers until `undo` is closed.

    Call it before `weight_bits` is attached, which then counts the gathers that it takes over.
    """

    def count(requested: list[Any]) -> None:
        for param in requested:
            # With hpZ, a parameter that has a secondary partition is gathered inside the node.
            if param.ds_status == ZeroParamStatus.NOT_AVAILABLE and param.ds_secondary_tensor is None:
                exchange.count_collective(param.ds_process_group, gathered_bytes(param))

    def all_gather_coalesced(original: Any, params: Iterable[Any], *args: Any, **kwargs: Any) -> Any:
        count(params := list(params))
        return original(params, *args, **kwargs)

    def all_gather(original: Any, param: Any, *args: Any, **kwargs: Any) -> Any:
        count(listed_params(param, args, kwargs))
        return original(*args, **kwargs)

    for param in params:
        if hasattr(param, "ds_tensor"):
            counted = functools.partial(all_gather_coalesced, param.all_gather_coalesced)
            override(undo, param, "all_gather_coalesced", counted)
            override(undo, param, "all_gather", functools.partial(all_gather, param.all_gather, param))


def listed_params(param: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
    """Return the parameters that a call of `param.all_gather` or `param.partition` is for."""
    param_list = args[0] if args else kwargs.get("param_list")
    return [param] if param_list is None else list(param_list)


def gathered_bytes(param: Any) -> int:
    """Return the size of a ZeRO-3 parameter when it is gathered."""
    return int(param.ds_numel * param.ds_tensor.element_size())
