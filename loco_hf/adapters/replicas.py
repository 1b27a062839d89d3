"""Taking over the all-reduce across replicas under hybrid sharding."""

from collections.abc import Callable
from typing import Any

import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.versions import premultiplier
from loco_hf.errors import LoCoError


class ReplicaGroup:
    """Stands in for the replicas' process group on one unit, where FSDP has no hook for that all-reduce.

    `dist.all_reduce` calls its `allreduce`, so FSDP's own streams, divisors and accumulation stay as they are.
    `all_reduce` takes the buffer, and the factor that turns its mean into what FSDP asked for.
    """

    def __init__(self, group: dist.ProcessGroup, all_reduce: Callable[[Tensor, float], None]) -> None:
        """Wrap the real group, to which all other calls go."""
        self._group, self._all_reduce = group, all_reduce

    def allreduce(self, tensors: list[Tensor], options: Any) -> None:
        """Run LoCo's all-reduce in place of the group's."""
        self._all_reduce(tensors[0], factor_of(options.reduceOp, self._group.size()))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._group, name)

    # When a collective fails, torch looks its group up to log it, and a miss would hide the real error.
    def __eq__(self, other: object) -> bool:
        return other is self or other is self._group

    def __hash__(self) -> int:
        return hash(self._group)


class ReplicaAllReduce:
    """The custom all-reduce for newer releases of FSDP2, which accept one."""

    def __init__(self, all_reduce: Callable[[Tensor, float], None]) -> None:
        self._all_reduce = all_reduce

    def __call__(self, tensor: Tensor, group: dist.ProcessGroup, op: Any, async_op: bool = False) -> None:
        """Run LoCo's all-reduce."""
        self._all_reduce(tensor, factor_of(op, group.size()))


def factor_of(op: Any, ranks: int) -> float:
    """Return what to multiply a mean over `ranks` by, to get the result of the reduce operation `op`."""
    kind = getattr(op, "op", op).name
    if kind == "AVG":
        return 1.0
    if kind == "SUM":
        return float(ranks)
    if kind == "PREMUL_SUM":
        return premultiplier(op) * ranks
    raise LoCoError(f"LoCo averages or sums gradients, but FSDP asked for {kind}.")
