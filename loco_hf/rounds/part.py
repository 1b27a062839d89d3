"""A run of the model's parameters that ends its rounds together: all of them, unless rounds overlap compute."""

from collections.abc import Mapping
from typing import Protocol

import torch.distributed as dist
from torch import Tensor

from loco_hf.rounds.buffers import fingerprint
from loco_hf.rounds.node import Node
from loco_hf.rounds.outer import OuterStep
from loco_hf.rounds.shares import Shares


class Model(Protocol):
    node: Node
    sizes: list[int]
    """Of each trained parameter, with all of its shards."""

    def weights(self) -> dict[str, Tensor]:
        """This rank's trained weights as plain tensors, to read and to write."""

    def buffers(self) -> Mapping[str, Tensor]:
        """Those that the wrapper keeps equal on all ranks."""


class Part:
    def __init__(self, model: Model, parameters: slice = slice(None), whole: "Part | None" = None) -> None:
        """A part of `whole` works on the same memory."""
        self._model, self._node, self.parameters = model, model.node, parameters
        self._compressor = compressor = model.node.reducer.compressor
        shapes = [(name, each.shape) for name, each in model.weights().items()]
        self.shares = shares = Shares(model.node.reducer, dict(shapes[parameters]))
        self.offset = sum(whole.shares.sizes[: parameters.start]) if whole else 0
        """In the whole model's share."""
        own = slice(self.offset, self.offset + sum(shares.sizes))
        self.start: Tensor = whole.start[own] if whole else shares.zeros()
        """This rank's share of the common weights, from which the round began."""
        momentum = None
        if compressor.config.effective_outer[1]:
            momentum = (
                shares.zeros() if whole is None or whole.outer.momentum is None else whole.outer.momentum[own]
            )
        self.outer: OuterStep = OuterStep(
            compressor.config, model.node, shares, momentum, may_wait=whole is None
        )

    def weights(self) -> list[Tensor]:
        return list(self._model.weights().values())[self.parameters]

    def read(self) -> Tensor:
        return self.shares.read(self.weights())

    def write(self, share: Tensor) -> None:
        """The node's ranks must call it together."""
        self.shares.write(share, self.weights())

    def change(self) -> Tensor:
        weights, split = self.weights(), self.shares.by_parameter
        change = self.shares.read(weights)
        for own, start, weight in zip(split(change), split(self.start), weights, strict=True):
            # Weights in 16 bits began from the start as rounded.
            own.sub_(start.to(weight.dtype))
        return change

    def fingerprint(self, share: Tensor) -> int:
        return fingerprint(self._compressor.backend, share)

    def exact_mean(self, share: Tensor, nodes: int) -> Tensor:
        """In place and uncompressed, where all but `nodes` give zeros."""
        dist.all_reduce(share, group=self._node.column)
        return share.div_(nodes)
