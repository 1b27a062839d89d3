"""Reading of a DeepSpeed ZeRO checkpoint, without DeepSpeed and without running the code in its pickles.

DeepSpeed's own zero_to_fp32.py unpickles the files without limits, so it is not used.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from loco_hf.errors import LoCoError

Tensors = dict[str, torch.Tensor]


class _Ignored:
    """A stand-in for each object in a checkpoint that is not a tensor or plain data, such as the loss scaler."""

    def __init__(self, *args: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def read_zero_shards(folder: Path) -> Tensors:
    """Join the files of one DeepSpeed save, and return the whole tensors by name.

    The trained weights are the optimizer's fp32 copies, which are more exact than the model's 16-bit ones.
    """
    if any(folder.glob("*mp_rank_01*")) or any(folder.glob("*expert*")) or any(folder.glob("layer_*")):
        raise LoCoError(
            f"{folder} was saved with tensor, pipeline or expert parallelism, which we cannot join."
        )
    models = [_load(path) for path in _by_rank(folder, "*_model_states.pt")]
    optimizers = [_load(path)["optimizer_state_dict"] for path in _by_rank(folder, "*_optim_states.pt")]
    first = models[0]
    is_stage_3 = any(folder.glob("zero_pp_rank_*_model_states.pt"))
    if not is_stage_3 and first.get("param_shapes") is None:  # Without ZeRO, nothing is sharded.
        return first["module"]
    ranks = torch.tensor(optimizers[0]["partition_count"]).max() if optimizers else first["dp_world_size"]
    if len(optimizers) != ranks or (is_stage_3 and len(models) != ranks):
        raise LoCoError(
            f"{folder} lacks the files of some of its {int(ranks)} ranks. Copy every node's into that folder."
        )
    if is_stage_3:
        tensors = {name: first["module"][name] for name in first["buffer_names"] if name in first["module"]}
        for name, shape in (first.get("frozen_param_shapes") or {}).items():
            tensors[name] = _unpadded([model["frozen_param_fragments"][name] for model in models], shape)
        trained = dict(_join_stage_3(first["param_shapes"], optimizers))
    else:
        tensors, trained = dict(first["module"]), dict(_join_stage_2(first["param_shapes"], optimizers))
    tensors |= trained
    return tensors | {
        alias: tensors[name] for alias, name in first["shared_params"].items() if name in tensors
    }


def _join_stage_2(groups: list[dict[str, Any]], optimizers: list[Any]) -> Iterator[tuple[str, torch.Tensor]]:
    """Yield the weights of ZeRO-1 or 2, where each parameter group is one flat buffer split over the ranks."""
    paddings = optimizers[0].get("param_alignment_paddings")
    for group, shapes in enumerate(groups):
        flat = torch.cat([optimizer["single_partition_of_fp32_groups"][group] for optimizer in optimizers])
        offset = 0
        for index, (name, shape) in enumerate(shapes.items()):
            yield name, flat[offset : offset + math.prod(shape)].view(shape).clone()
            offset += math.prod(shape) + (paddings[group][index] if paddings else 0)
        alignment = 2 * len(optimizers)
        _check_used(math.ceil(offset / alignment), math.ceil(len(flat) / alignment))


def _join_stage_3(groups: list[dict[str, Any]], optimizers: list[Any]) -> Iterator[tuple[str, torch.Tensor]]:
    """Yield the weights of ZeRO-3, where a rank's flat buffers hold its shard of each parameter in turn."""
    buffers = [optimizer["fp32_flat_groups"] for optimizer in optimizers]
    index = offset = 0
    for name, shape in (item for shapes in groups for item in shapes.items()):
        size = math.ceil(math.prod(shape) / len(optimizers))
        while size and offset == len(buffers[0][index]):  # A shard never spans two buffers.
            index, offset = index + 1, 0
        yield name, _unpadded([flat[index][offset : offset + size] for flat in buffers], shape)
        offset += size
    _check_used(offset, sum(map(len, buffers[0][index:])))


def _unpadded(shards: list[torch.Tensor], shape: Any) -> torch.Tensor:
    return torch.cat([shard.flatten() for shard in shards])[: math.prod(shape)].view(shape)


def _check_used(used: int, stored: int) -> None:
    if used != stored:
        raise ValueError("the sizes of its parameters do not add up to those of its shards")


def _by_rank(folder: Path, pattern: str) -> list[Path]:
    return sorted(folder.glob(pattern), key=lambda path: list(map(int, re.findall(r"\d+", path.name))))


def _load(path: Path) -> Any:
    stand_ins: list[Any] = [
        (_Ignored, name) for name in torch.serialization.get_unsafe_globals_in_checkpoint(path)
    ]
    with torch.serialization.safe_globals(stand_ins):
        return torch.load(path, map_location="cpu", weights_only=True, mmap=True)
