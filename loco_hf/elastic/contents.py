"""Capturing and restoring a rank's part of its replica group: the weights, the outer state and the optimizers.

Unlike a checkpoint's restore, this one has no fallback, and takes the state of any node in a world of any size:

- The common weights, the outer momentum and the counts are the same on all nodes.
- The optimizer state and the buffers are the node's own. A node that has lost them takes another's.
- The stored error belongs to one rank of one world. Anywhere else it starts from zero.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.local.training import LocalSteps
from loco_hf.comm import world
from loco_hf.errors import LoCoError
from loco_hf.rounds.state import Counts
from loco_hf.state import optimizers

_TRAFFIC = ("sent", "bf16", "total", "total_without_loco")


def capture(local: LocalSteps) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return JSON values, and the tensors themselves, uncopied. It does not communicate."""
    rounds, whole = local.state, local.state.whole
    exchange, split = rounds.exchange, whole.sharding.by_parameter
    described, tensors = optimizers.capture(local.optimizers, local.group, copy=False)
    for index, (own, start) in enumerate(
        zip(whole.sharding.segments(whole.weights()), split(whole.start), strict=True)
    ):
        # Right after a round the two are equal, unless the loop has changed the weights.
        if not (local.is_local and torch.equal(own, start.to(own.dtype))):
            tensors[f"weights/{index}"] = own
    if local.is_local:
        tensors["start"] = whole.start
        if whole.outer.momentum is not None:
            tensors["momentum"] = whole.outer.momentum
    exchange.compressor.settle()
    tensors["errors"] = exchange.compressor.errors.records
    state = {
        "layout": _layout(local),
        "segments": [whole.sharding.offsets, whole.sharding.sizes],
        "counts": dataclasses.asdict(rounds.counts),
        "checked_error": rounds.checks.error,
        "optimizers": described,
        "place_of_errors": _place_of_errors(local),
        "traffic": [getattr(exchange.traffic, name) for name in _TRAFFIC],
    }
    return state, tensors


def check(local: LocalSteps, state: Mapping[str, Any]) -> None:
    """Raise `LoCoError` unless the state is of a model that was wrapped and optimized like this one."""
    for name, now in _layout(local).items():
        if (then := state["layout"][name]) != now:
            values = f"was {then}, and is now {now}" if len(str(now)) < 80 else "differ"
            raise LoCoError(
                f"The snapshot is of another setup: {name} {values}. Start every node as before, and always at least "
                "two of them, as with `--nnodes 2:N`."
            )


def restore(
    local: LocalSteps, state: Mapping[str, Any], tensors: Mapping[str, Tensor], is_same_node: bool
) -> None:
    """Put back what has passed `check`. All ranks of the replica group must call it."""
    rounds, whole, exchange = local.state, local.state.whole, local.state.exchange
    offsets, sizes = state["segments"]
    starts: Sequence[Any] = tensors["start"].split(sizes) if "start" in tensors else [None] * len(sizes)
    if "start" in tensors:
        local.start_local_phase()
        _place(local, starts, offsets, whole.start)
    if "momentum" in tensors and whole.outer.momentum is not None:
        _place(local, tensors["momentum"].split(sizes), offsets, whole.outer.momentum)
    own = [tensors.get(f"weights/{index}", start) for index, start in enumerate(starts)]
    whole.write(_place(local, own, offsets, whole.sharding.zeros()))
    rounds.counts, rounds.checks.error = Counts(**state["counts"]), state["checked_error"]
    optimizers.restore(local.optimizers, local.group, state["optimizers"], tensors)
    exchange.compressor.clear()
    errors = exchange.compressor.errors.records
    if (
        is_same_node
        and state["place_of_errors"] == _place_of_errors(local)
        and errors.shape == tensors["errors"].shape
    ):
        errors.copy_(tensors["errors"])
    for name, value in zip(_TRAFFIC, state["traffic"], strict=True):
        setattr(exchange.traffic, name, value)


def _place(local: LocalSteps, parts: Sequence[Tensor], offsets: Sequence[int], shard: Tensor) -> Tensor:
    """Fill this rank's `shard` from the segments that its replica group stored, and return it.

    Where one rank's segment ends and the next begins depends on the number of nodes.
    """
    sharding, group = local.state.whole.sharding, local.group
    targets = zip(sharding.by_parameter(shard), sharding.offsets, sharding.shapes, strict=True)
    for part, offset, (target, own_offset, shape) in zip(parts, offsets, targets, strict=True):
        if group.replicas is None:
            target.copy_(part)
        elif shape.numel():
            full = shard.new_zeros(shape.numel())
            full[offset : offset + len(part)] = part
            # As integers, since adding a zero to a float may change its bits.
            dist.all_reduce(full.view(torch.int32), group=group.replicas)
            target.copy_(full[own_offset : own_offset + len(target)])
    return shard


def _layout(local: LocalSteps) -> dict[str, Any]:
    sharding = local.state.whole.sharding
    return {
        "the number of ranks in a replica group": len(local.group.ranks),
        "the number of copies of the model in it": len(local.group.replica_ranks),
        "the optimizer": ", ".join(type(each).__name__ for each in local.optimizers),
        "the trained parameters": [
            [name, *shape] for name, shape in zip(sharding.names, sharding.shapes, strict=True)
        ],
        "the optimizer's parameters": optimizers.shapes(local.optimizers),
    }


def _place_of_errors(local: LocalSteps) -> list[int]:
    return [world.rank(), world.size(), local.state.exchange.compressor.errors.signature()]
