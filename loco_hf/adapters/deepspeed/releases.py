"""Everything that differs between DeepSpeed 0.18, 0.19 and 0.20.

Each function asks what an object has or what a method uses, and never for a version number. `zero` is the engine's
ZeRO optimizer.
"""

from collections.abc import Iterable
from itertools import accumulate
from typing import Any

import torch
from deepspeed.runtime.zero import partition_parameters
from deepspeed.runtime.zero.stage3 import DeepSpeedZeroOptimizer_Stage3
from torch import Tensor

from loco_hf.adapters.private import undecorated

STAGE_3_REDUCE = "_DeepSpeedZeroOptimizer_Stage3__avg_scatter_grads"


def manages_accumulation(engine: Any) -> bool:
    """Return whether the engine knows which micro-batch ends a step. Only newer releases let the user decide later."""
    return bool(getattr(engine, "managed_gradient_accumulation", lambda: True)())


def is_last_micro_batch(zero: Any) -> bool:
    """Return whether this backward pass ends a step. Older releases have a flag where newer ones have a method."""
    boundary = zero.is_gradient_accumulation_boundary
    return bool(boundary() if callable(boundary) else boundary)


def mean_divisor(zero: Any, ranks: int) -> float:
    """Return what ZeRO divides the sum of `ranks` data-parallel gradients by.

    Older releases ignore `gradient_average` under ZeRO-1 and 2, and sequence parallelism under ZeRO-3. LoCo does as
    the installed release does, so that turning it on does not change the size of a step.
    """
    is_stage_3 = hasattr(zero, STAGE_3_REDUCE)
    used = undecorated(
        getattr(type(zero), STAGE_3_REDUCE if is_stage_3 else "average_tensor")
    ).__code__.co_names
    if "gradient_average" in used and not zero.gradient_average:
        return 1
    return ranks / zero.sequence_parallel_size if "sequence_parallel_size" in used else ranks


def known_faults() -> str | None:
    """Return how this release gives wrong gradients even without LoCo, for when the self-check fails."""
    if hasattr(DeepSpeedZeroOptimizer_Stage3, "_fill_missing_grad_partitions"):
        return None
    return (
        "The likely cause is a fault in this DeepSpeed, which is there without LoCo too. It can lose or repeat "
        "gradients if offload_optimizer is combined with accumulation or grad_accum_dtype, and if a parameter is "
        "used in only some micro-batches or in several nested backward passes. Upgrade it to 0.20.2, or avoid those."
    )


# ZeRO-1 and 2


def flat_offsets(zero: Any, group: int) -> list[tuple[Tensor, int]]:
    """Return each parameter of a group with its offset in the flat buffer. Only newer releases pad between them."""
    params = zero.round_robin_bit16_groups[group]
    if hasattr(zero, "round_robin_bit16_offsets"):
        return list(zip(params, zero.round_robin_bit16_offsets[group], strict=True))
    return list(zip(params, accumulate((param.numel() for param in params), initial=0), strict=False))


def has_fp32_accumulators(zero: Any) -> bool:
    """Return whether this release can sum gradients in fp32 buffers of the partition's size."""
    return hasattr(zero, "_get_compact_grad_partition_slice")


def fp32_accumulator(zero: Any, param: Tensor, group: int, rank: int, size: int) -> Any:
    """Return this rank's part of such a buffer for one parameter, or None if the gradient belongs in `.grad`."""
    if not has_fp32_accumulators(zero):
        return None
    return zero._get_compact_grad_partition_slice(group, rank, zero.get_param_id(param), size)


def copy_to_partition(zero: Any, param: Tensor, group: int) -> None:
    """Have ZeRO take over a reduced gradient. Releases with those buffers would search for the group if not told."""
    zero.copy_grads_in_partition(param, *[group] * has_fp32_accumulators(zero))


# ZeRO-3


def partition_group(zero: Any, param: Any) -> Any:
    """Return the process group that a gradient is reduced over. Older releases have only one."""
    if hasattr(zero, "_get_param_partition_group"):
        return zero._get_param_partition_group(param)
    return zero.dp_process_group


def averaging_ranks(zero: Any, param: Any, group_size: int) -> int:
    """Return over how many ranks a gradient is a mean. Experts get the tokens of more ranks than hold them."""
    if hasattr(zero, "_gradient_averaging_world_size"):
        return int(zero._gradient_averaging_world_size([param], group_size))
    return group_size


def accumulation_dtype(zero: Any, param: Any) -> torch.dtype:
    """Return the dtype in which ZeRO sums a parameter's gradients. Newer releases keep some in fp32."""
    for_param = getattr(zero, "_grad_accumulation_dtype", lambda _: zero.gradient_accumulation_dtype)
    dtype: torch.dtype = for_param(param)
    return dtype


class UserGathers:
    """Knows which parameters are inside `GatheredParameters`, whose end may write them back.

    Newer releases mark them. In older ones, that context alone passes `param_list` by keyword, both when it gathers
    and when it partitions.
    """

    _MARK = getattr(partition_parameters, "DS_Z3_GATHERED_PARAM_CONTEXT_DEPTH_ATTR", None)

    def __init__(self) -> None:
        self._inside: set[Any] = set()

    def __contains__(self, param: Any) -> bool:
        return param in self._inside if self._MARK is None else bool(getattr(param, self._MARK, 0))

    def on_gather(self, keywords: dict[str, Iterable[Any]]) -> None:
        """Take note of the keyword arguments of a parameter's `all_gather`."""
        self._inside.update(keywords.get("param_list") or ())

    def on_partition(self, keywords: dict[str, Iterable[Any]]) -> None:
        """Take note of the keyword arguments of a parameter's `partition`."""
        self._inside.difference_update(keywords.get("param_list") or ())
