"""Local steps under HSDP, which is FSDP2 on a mesh of replicas and shards."""

from contextlib import ExitStack
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.distributed.checkpoint import default_planner
from torch.distributed.fsdp import FSDPModule

from loco_hf.adapters.fsdp2.units import find_units
from loco_hf.adapters.local.wrapper import USE_HSDP, Wrapper
from loco_hf.adapters.private import override, require
from loco_hf.adapters.refusals import check_dtypes
from loco_hf.comm import world
from loco_hf.comm.exchange import Exchange
from loco_hf.errors import LoCoError
from loco_hf.rounds.replica_group import ReplicaGroup


class LocalHSDP(Wrapper):
    """Replaces HSDP's all-reduce across replicas by one over the replicas of this replica group."""

    is_sharded = True

    def __init__(self, model: Any, exchange: Exchange) -> None:
        self._units = units = find_units(model)
        meshes = {(_ranks(unit.replicas), _ranks(unit.shards)) for unit in units}
        for replicas, shards in meshes:
            if len(replicas) == 1 or len({exchange.node_names[rank] for rank in shards}) > 1:
                raise LoCoError(
                    "local_steps needs a whole model on each node, and FSDP2 shards this one across nodes; on one "
                    f"machine, each rank counts as a node. {USE_HSDP}"
                )
        if len(meshes) > 1 or len(replicas) * len(shards) != world.size():
            raise LoCoError(
                f"local_steps does not work with tensor, expert or pipeline parallelism. {USE_HSDP}"
            )
        require(default_planner, "dedup_save_plans")
        assert units[0].replicas is not None
        self.group = ReplicaGroup(exchange, units[0].replicas, shards)
        self.roots = _outermost(model)
        params = {name: param for unit in units for name, param in zip(unit.names, unit.params, strict=True)}
        self._frozen = {name: each for name, each in params.items() if not each.sharded_param.requires_grad}
        trained = [each.sharded_param for name, each in params.items() if name not in self._frozen]
        check_dtypes(each.dtype for each in trained)
        self.sizes = [each.numel() for each in trained]

    def weights(self) -> dict[str, Tensor]:
        """Reshard the model, and return this rank's shard of each trained parameter."""
        return {name: each for name, each in self._shards().items() if name not in self._frozen}

    def frozen(self) -> dict[str, Tensor]:
        """Reshard the model, and return this rank's frozen shards, if they are plain tensors on the device."""
        shards = self._shards() if self._frozen else {}
        return {
            name: each
            for name, each in shards.items()
            if name in self._frozen and type(each) is Tensor and each.device == self.group.device
        }

    def _shards(self) -> dict[str, Tensor]:
        # After an evaluation some units stay gathered, and would go on with weights that have been replaced.
        for unit in self._units:
            unit.forget_gathered()
        return {
            name: parameter.detach().to_local()  # type: ignore[attr-defined]
            for unit in self._units
            for name, parameter in zip(unit.names, unit.parameters_in_modules(), strict=True)
        }

    def confine_to_group(self, undo: ExitStack) -> None:
        """Take over each unit's all-reduce, and have sharded checkpoints come from one replica."""
        for unit in self._units:
            unit.take_over_replicas(undo, self._all_reduce)
        # A sharded checkpoint takes each tensor from whichever replica has written least. That could pair one group's
        # first Adam moment with another's second, which gives steps of any size. The planner object is out of our
        # reach, so its module's function is told to take everything from the lowest rank.
        dedup = default_planner.dedup_save_plans
        override(undo, default_planner, "dedup_save_plans", lambda plans, *_, **__: dedup(plans, True))

    def check_unchanged(self) -> None:
        """Raise `LoCoError` if a parameter has been unfrozen since install."""
        for name, param in self._frozen.items():
            if param.sharded_param.requires_grad:
                raise LoCoError(
                    f"{name} was unfrozen after install(), so rounds of local steps would leave it out and the "
                    "replicas would drift apart. Call remove() before you unfreeze it, and install() after."
                )

    def _all_reduce(self, buffer: Tensor, factor: float) -> None:
        self.reduces += 1
        if (replicas := self.group.replicas) is not None:
            dist.all_reduce(buffer, group=replicas)
            factor /= replicas.size()
        if factor != 1:
            buffer.mul_(factor)


def _ranks(group: dist.ProcessGroup | None) -> tuple[int, ...]:
    return (world.rank(),) if group is None else tuple(dist.get_process_group_ranks(group))


def _outermost(module: Any) -> list[Any]:
    if isinstance(module, FSDPModule):
        return [module]
    return [root for child in module.children() for root in _outermost(child)]
