"""Reading FSDP2's units: their parameters, their groups, and how they lay out their buffers."""

import copy
import importlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule

from loco_hf.adapters import versions
from loco_hf.adapters.models import plain_name, submodules
from loco_hf.adapters.private import missing, override, require
from loco_hf.adapters.replicas import ReplicaAllReduce, ReplicaGroup
from loco_hf.comm.layout import Layout
from loco_hf.errors import LoCoError

_COLLECTIVES = "torch.distributed.fsdp._fully_shard._fsdp_collectives"
try:
    collectives: Any = importlib.import_module(_COLLECTIVES)
except ImportError:
    collectives = None

_GROUP_NAMES = (
    "fsdp_params",
    "modules",
    "mesh_info",
    "post_forward_mesh_info",
    "device",
    "post_backward",
    "finalize_backward",
    "is_sharded_post_forward",
    "gradient_divide_factor",
    "force_sum_reduction_for_comms",
    "_reduce_scatter_comm",
    "_all_gather_comm",
    "_all_reduce_hook",
    "_all_gather_result",
    "wait_for_unshard",
)
_PARAM_NAMES = (
    "sharded_param",
    "sharded_size",
    "padded_sharded_param_size",
    "fsdp_placement",
    "mp_policy",
    "offload_to_cpu",
    "_module_info",
    "_orig_size",
    "_sharded_param_data",
)


class Allocating:
    """The `allocate` method that FSDP2 requires of a custom collective."""

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return an ordinary empty tensor."""
        return torch.empty(size, dtype=dtype, device=device)


class Unit:
    """One group of parameters that FSDP2 communicates together. Methods take a parameter by its index in the group.

    `shards` and `replicas` are the process groups that it is sharded and replicated over. Each is None if it would
    have only one rank.
    """

    def __init__(self, module: FSDPModule, group: Any, paths: dict[nn.Module, str]) -> None:
        group_names, param_names = versions.names_for_reduce(group)
        require(group, *_GROUP_NAMES, *group_names)
        require(type(group), "_reduce_scatter_process_group")
        self.module, self.group, self.params = module, group, group.fsdp_params
        for param in self.params:
            require(param, *_PARAM_NAMES, *param_names)
            require(type(param), "unsharded_param")
            require(param.sharded_param, "_post_accumulate_grad_hooks")
        self.names = [
            plain_name(paths[p._module_info.module], p._module_info.param_name) for p in self.params
        ]
        self.shards = _if_several(getattr(group.mesh_info, "shard_process_group", None))
        self.replicas = _if_several(getattr(group.mesh_info, "replicate_process_group", None))

    def parameters_in_modules(self) -> list[Tensor]:
        """Return the parameters as the modules have them now. After a load, FSDP2 may still know older ones."""
        return [getattr(param._module_info.module, param._module_info.param_name) for param in self.params]

    def forget_gathered(self) -> None:
        """Drop the gathered weights, so that the next pass gathers them anew."""
        # A prefetch that no module has used would outlive `reshard`, and hand its old weights to that pass.
        self.group.wait_for_unshard()
        self.module.reshard()

    def gather_dtype(self, index: int) -> torch.dtype:
        """Return the dtype in which a parameter is gathered."""
        param = self.params[index]
        stored: torch.dtype = param.sharded_param.dtype
        return (param.mp_policy.param_dtype or stored) if stored.is_floating_point else stored

    def bytes_gathered(self) -> int:
        """Return the full size of what one forward and one backward pass gather from all shards."""
        after_forward = getattr(self.group.post_forward_mesh_info, "shard_process_group", None)
        again = (
            after_forward is not None
            and self.shards is not None
            and after_forward.size() == self.shards.size()
        )
        sizes = (
            param._orig_size.numel() * self.gather_dtype(index).itemsize
            for index, param in enumerate(self.params)
        )
        return int(sum(sizes)) * (1 + again)

    def gathers_itself(self, index: int) -> bool:
        """Return whether a parameter is a tensor subclass that tells FSDP2 what to gather, as torchao's do."""
        return hasattr(self.params[index].sharded_param.to_local(), "fsdp_pre_all_gather")

    def reduce_dtype(self, index: int) -> torch.dtype:
        """Return the dtype in which a parameter's gradient is reduced."""
        param = self.params[index]
        own = self.gather_dtype(index) if versions.reduces_as_gathered(param) else param.sharded_param.dtype
        return param.mp_policy.reduce_dtype or own

    def with_gradient(self) -> tuple[int, ...]:
        """Return the parameters that `post_backward` is about to put in the buffer, in the buffer's order."""
        return versions.about_to_reduce(self.group)

    def foreign_reduce(self) -> Any:
        """Return the custom collective that is already in place of the reduce that LoCo needs, or None."""
        group = self.group
        if not self.replicas:
            own, original = group._reduce_scatter_comm, collectives.DefaultReduceScatter
        elif versions.has_collective(group, "all_reduce"):
            require(collectives, "DefaultAllReduce")
            own, original = group._all_reduce_comm, collectives.DefaultAllReduce
        else:
            return self.replicas if isinstance(self.replicas, ReplicaGroup) else None
        return None if type(own) is original else own

    def take_over(self, undo: ExitStack, kind: str, collective: Any) -> None:
        """Replace the "all_gather" or "reduce_scatter" until `undo` is closed."""
        versions.set_collective(undo, self.module, self.group, kind, collective)

    def take_over_replicas(self, undo: ExitStack, all_reduce: Callable[[Tensor, float], None]) -> None:
        """Replace the all-reduce across replicas until `undo` is closed."""
        assert self.replicas is not None
        if versions.has_collective(self.group, "all_reduce"):
            self.take_over(undo, "all_reduce", ReplicaAllReduce(all_reduce))
        else:
            mesh_info = copy.copy(self.group.mesh_info)
            mesh_info.replicate_process_group = ReplicaGroup(self.replicas, all_reduce)
            override(undo, self.group, "mesh_info", mesh_info)

    def has_gradient_hooks(self) -> bool:
        """Return whether user code reads the gradient as soon as the reduce returns."""
        hooks = (param.sharded_param._post_accumulate_grad_hooks for param in self.params)
        return self.group._all_reduce_hook is not None or any(hooks)

    def copies_gradients_to_host(self) -> bool:
        """Return whether gradients are offloaded. That copy is asynchronous, so nothing can be added to it later."""
        return self.group.device.type != "cpu" and any(param.offload_to_cpu for param in self.params)

    def scaling(self, dtype: torch.dtype) -> tuple[float, float]:
        """Return what FSDP2 multiplies the gradient by before our exchange, and what it divides by afterwards."""
        group = self.group
        before, after, scatter_op, _ = collectives._get_gradient_divide_factors(
            getattr(group.mesh_info, "shard_process_group", None),
            self.replicas,
            dtype,
            group.device.type,
            group.gradient_divide_factor,
            group.force_sum_reduction_for_comms,
        )
        prescale = 1 / (before or 1)
        if self.replicas and self.shards and scatter_op == dist.ReduceOp.SUM:
            prescale *= self.shards.size()
        return prescale, after or 1

    def offsets(self, indices: Iterable[int]) -> list[int]:
        """Return where each parameter starts in a shard, followed by the shard's size."""
        return [0, *accumulate(self.params[index].padded_sharded_param_size.numel() for index in indices)]

    def sharded_layout(self, indices: Sequence[int]) -> Layout:
        """Return the layout of FSDP2's buffer for these parameters."""
        return Layout.interleaved((self.names[index], *self.part_and_size(index)) for index in indices)

    def part_and_size(self, index: int) -> tuple[int, int]:
        """Return the size of one rank's padded part of a parameter, and how much of all ranks' parts must travel."""
        assert self.shards is not None
        param = self.params[index]
        part = param.padded_sharded_param_size.numel()
        return part, param._orig_size.numel() if self._pads_at_end(index) else part * self.shards.size()

    def own_size(self, index: int) -> int:
        """Return how much of this rank's padded part of a parameter must travel."""
        param = self.params[index]
        shape = param.sharded_size if self._pads_at_end(index) else param.padded_sharded_param_size
        return int(shape.numel())

    def _pads_at_end(self, index: int) -> bool:
        """Return whether all padding is at the end. Sharding on a later dimension puts it between the rows."""
        return bool(self.params[index].fsdp_placement.dim == 0)


def with_padding(param: Any, shard: Tensor) -> Tensor:
    """Return one parameter's flat shard as FSDP2 gathers it. An uneven shard of columns is stored without padding."""
    if len(shard) == param.padded_sharded_param_size.numel():
        return shard
    padded = shard.new_zeros(param.padded_sharded_param_size.numel())
    without_padding(param, padded, 0).copy_(shard.view(param.sharded_size))
    return padded


def without_padding(param: Any, shard: Tensor, offset: int) -> Tensor:
    """Return a view of one parameter's values in a reduced shard, shaped as its local gradient."""
    padded = param.padded_sharded_param_size
    return shard[offset : offset + padded.numel()].view(padded)[tuple(map(slice, param.sharded_size))]


def find_units(model: nn.Module) -> list[Unit]:
    """Return all FSDP2 units of the model."""
    if collectives is None:
        raise missing(_COLLECTIVES)
    require(collectives, "DefaultAllGather", "DefaultReduceScatter", "_get_gradient_divide_factors")
    paths = {module: path for path, module in model.named_modules()}
    units: dict[int, Unit] = {}
    for _, module in submodules(model, FSDPModule):
        require(module, "_get_fsdp_state")
        groups = versions.param_groups(module._get_fsdp_state())
        if groups is None:
            raise missing("FSDPState._fsdp_param_groups")
        # Modules that were sharded as a list share one state.
        for group in groups:
            if id(group) not in units:
                units[id(group)] = Unit(module, group, paths)
    if not units:
        raise LoCoError("FSDP2 manages no parameter of this model, so there is nothing for LoCo to compress.")
    return list(units.values())


def _if_several(group: dist.ProcessGroup | None) -> dist.ProcessGroup | None:
    return group if group is not None and group.size() > 1 else None
