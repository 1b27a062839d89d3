"""Saving and restoring the optimizer state of one replica group.

Under local steps each group has its own, and an ordinary checkpoint holds only one of them. Where several ranks of a
group hold the same tensor, one of them saves it. That rank is the tensor's "keeper".
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard
from torch.optim import Optimizer

from loco_hf.adapters.optimizers import parameters_of
from loco_hf.comm.tree import Unstorable, pack, unpack
from loco_hf.rounds.replica_group import ReplicaGroup


def shapes(optimizers: Sequence[Optimizer]) -> list[list[int]]:
    """Return the shape of each parameter of the optimizers, in order."""
    return [list(each.shape) for optimizer in optimizers for each in parameters_of(optimizer)]


def capture(
    optimizers: Sequence[Optimizer], group: ReplicaGroup, copy: bool = True
) -> tuple[list[Any], dict[str, Tensor]]:
    """Return a JSON description of each parameter's state, and the tensors that this rank keeps.

    The description is the same on all ranks that hold the same state. It raises `Unstorable` for a type that it cannot
    store. Without `copy`, the tensors are the optimizers' own, and not copies on the CPU.
    """
    tensors: dict[str, Tensor] = {}
    bytes_kept = [0] * len(group.replica_ranks)
    count = 0

    def describe(tensor: Tensor) -> dict[str, Any]:
        nonlocal count
        own = tensor.to_local() if isinstance(tensor, DTensor) else tensor
        if type(own) not in (Tensor, torch.nn.Parameter) or own.layout != torch.strided:
            raise Unstorable(type(own).__name__)
        key, keeper = f"optimizer/{count}", bytes_kept.index(min(bytes_kept))
        count += 1
        bytes_kept[keeper] += own.nbytes
        if keeper == group.link.local_index:
            own = own.detach()
            tensors[key] = own.to("cpu", copy=True, memory_format=torch.contiguous_format) if copy else own
        described = {
            "key": key,
            "keeper": keeper,
            "dtype": str(own.dtype).removeprefix("torch."),
            "shape": list(own.shape),
            "on_host": own.device.type == "cpu",
        }
        if isinstance(tensor, DTensor):
            placements = [_name_of(each) for each in tensor.placements]
            described["mesh"] = [placements, list(tensor.shape), list(tensor.stride())]
        return described

    states = (optimizer.state.get(each) for optimizer in optimizers for each in parameters_of(optimizer))
    return [pack(state, describe) for state in states], tensors


def check(described: Sequence[Any], tensors: Mapping[str, Tensor], group: ReplicaGroup) -> None:
    """Raise `KeyError` unless `tensors` has every tensor that this rank keeps, in the described shape."""

    def find(entry: Mapping[str, Any]) -> Any:
        if entry["keeper"] == group.link.local_index and list(tensors[entry["key"]].shape) != entry["shape"]:
            raise KeyError(entry["key"])

    for state in described:
        unpack(state, find)


@torch.no_grad()
def restore(
    optimizers: Sequence[Optimizer],
    group: ReplicaGroup,
    described: Sequence[Any],
    tensors: Mapping[str, Tensor],
) -> None:
    """Put the result of `capture` back into the optimizers.

    All ranks of the replica group must call it, since each keeper broadcasts its tensors.
    """

    def build(parameter: Any, entry: Mapping[str, Any]) -> Tensor:
        values = torch.empty(entry["shape"], dtype=getattr(torch, entry["dtype"]), device=group.device)
        if entry["keeper"] == group.link.local_index:
            values.copy_(tensors[entry["key"]])
        if group.replicas is not None and values.numel():
            dist.broadcast(
                values.view(-1).view(torch.uint8), group.replica_ranks[entry["keeper"]], group.replicas
            )
        values = values.cpu() if entry["on_host"] else values
        if "mesh" in entry:
            names, shape, stride = entry["mesh"]
            placements = [_placement(name) for name in names]
            return DTensor.from_local(
                values, parameter.device_mesh, placements, shape=torch.Size(shape), stride=tuple(stride)
            )
        if values.shape == parameter.shape and not parameter.is_contiguous():
            # Fused optimizers need the parameter's own layout, such as channels last.
            return torch.empty_like(parameter, dtype=values.dtype, device=values.device).copy_(values)
        return values

    pairs = ((optimizer, each) for optimizer in optimizers for each in parameters_of(optimizer))
    for (optimizer, parameter), packed in zip(pairs, described, strict=True):
        present, state = optimizer.state.pop(parameter, {}), unpack(packed, partial(build, parameter))
        if state is None:
            continue
        for name, value in state.items():
            # In place where possible, since some optimizers keep other references, or page their state.
            if _is_alike(old := present.get(name), value):
                _local(old).copy_(_local(value))
                state[name] = old
        optimizer.state[parameter] = state


def _local(tensor: Any) -> Any:
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


def _is_alike(old: Any, new: Any) -> bool:
    return (
        torch.is_tensor(new)
        and type(old) is type(new)
        and (old.dtype, _local(old).shape) == (new.dtype, _local(new).shape)
        and getattr(old, "placements", None) == getattr(new, "placements", None)
    )


def _name_of(placement: Any) -> int | str | None:
    if type(placement) is Shard:
        return int(placement.dim)
    if type(placement) is Partial:
        return str(placement.reduce_op)
    if type(placement) is Replicate:
        return None
    raise Unstorable(type(placement).__name__)


def _placement(name: int | str | None) -> Any:
    return Replicate() if name is None else Shard(name) if isinstance(name, int) else Partial(name)
