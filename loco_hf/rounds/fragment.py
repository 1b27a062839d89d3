"""A fragment of the model: consecutive parameters that are synchronized together."""

from collections.abc import Mapping
from typing import Protocol

import torch.distributed as dist
from torch import Tensor

from loco_hf.rounds.buffers import fingerprint
from loco_hf.rounds.outer import OuterStep
from loco_hf.rounds.replica_group import ReplicaGroup
from loco_hf.rounds.shards import Sharding


class Model(Protocol):
    """What a round needs to know of the wrapped model."""

    group: ReplicaGroup
    sizes: list[int]
    """The number of values in each trained parameter, over all of its shards."""

    def weights(self) -> dict[str, Tensor]:
        """Return this rank's trained weights as plain tensors, which may be written to."""

    def buffers(self) -> Mapping[str, Tensor]:
        """Return the buffers that the wrapper would keep equal on all ranks."""


class Fragment:
    """Consecutive parameters, with their common weights and outer optimizer.

    A blocking round has one fragment, the whole model. With `overlap_rounds` several smaller ones take turns.
    Each rank keeps only its shard of the fragment, as one flat fp32 tensor; see `Sharding`.
    """

    def __init__(
        self, model: Model, parameters: slice = slice(None), whole: "Fragment | None" = None
    ) -> None:
        """Allocate the state of the whole model, or with `whole`, take views of its state for `parameters`."""
        self._model, self._group, self.parameters = model, model.group, parameters
        self._compressor = compressor = model.group.reducer.compressor
        shapes = [(name, each.shape) for name, each in model.weights().items()]
        self.sharding = sharding = Sharding(model.group.reducer, dict(shapes[parameters]))
        self.offset = sum(whole.sharding.sizes[: parameters.start]) if whole else 0
        """Where this fragment's shard begins in the whole model's."""
        own = slice(self.offset, self.offset + sum(sharding.sizes))
        self.start: Tensor = whole.start[own] if whole else sharding.zeros()
        """This rank's shard of the common weights, from which the round began."""
        momentum = None
        if whole is not None and whole.outer.momentum is not None:
            momentum = whole.outer.momentum[own]
        elif compressor.config.effective_outer[1]:
            momentum = sharding.zeros()
        self.outer: OuterStep = OuterStep(
            compressor.config, model.group, sharding, momentum, may_communicate=whole is None
        )

    def weights(self) -> list[Tensor]:
        """Return the model's own tensors for this fragment's parameters."""
        return list(self._model.weights().values())[self.parameters]

    def read(self) -> Tensor:
        """Copy this rank's shard out of the model's weights."""
        return self.sharding.read(self.weights())

    def write(self, shard: Tensor) -> None:
        """Set the model's weights from each rank's `shard`.

        All ranks of the replica group must call it.
        """
        self.sharding.write(shard, self.weights())

    def delta(self) -> Tensor:
        """Return this rank's shard of the pseudo-gradient: the weights now, minus those at the round's start."""
        weights, split = self.weights(), self.sharding.by_parameter
        delta = self.sharding.read(weights)
        for own, start, weight in zip(split(delta), split(self.start), weights, strict=True):
            # Weights in 16 bits began from the rounded start, and that rounding is no part of training.
            own.sub_(start.to(weight.dtype))
        return delta

    def fingerprint(self, shard: Tensor) -> int:
        """Hash a shard's values, to tell cheaply whether two are the same."""
        return fingerprint(self._compressor.backend, shard)

    def exact_mean(self, shard: Tensor, contributors: int) -> Tensor:
        """Average `shard` over the replica groups, in place and uncompressed.

        Only `contributors` of the groups count. The others must pass zeros.
        """
        dist.all_reduce(shard, group=self._group.peers)
        return shard.div_(contributors)
