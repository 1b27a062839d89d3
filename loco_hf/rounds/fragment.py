"""A fragment of the model: consecutive parameters that are synchronized together."""

from collections.abc import Mapping
from itertools import compress
from typing import Protocol

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm.exact import is_small
from loco_hf.rounds.agreement import sketch, sketch_size
from loco_hf.rounds.buffers import fingerprint
from loco_hf.rounds.outer import OuterStep
from loco_hf.rounds.pins import Alike, Pins, Segment, drop_huge, find_pins
from loco_hf.rounds.replica_group import ReplicaGroup
from loco_hf.rounds.reports import Measures, Reports
from loco_hf.rounds.shards import Sharding
from loco_hf.rounds.spectrum import columns_of


class Model(Protocol):
    """What a round needs to know of the wrapped model."""

    group: ReplicaGroup
    sizes: list[int]
    """The number of values in each trained parameter, over all of its shards."""

    def weights(self) -> dict[str, Tensor]:
        """Return this rank's trained weights as plain tensors, which may be written to."""

    def buffers(self) -> Mapping[str, Tensor]:
        """Return the buffers that the wrapper would keep equal on all ranks."""

    def frozen(self) -> Mapping[str, Tensor]:
        """Return this rank's frozen weights."""


def is_mostly_frozen(model: Model) -> bool:
    """Return whether most of this rank's weights are frozen, as when an adapter or a head is trained."""
    frozen, trained = (
        sum(each.numel() for each in kind.values()) for kind in (model.frozen(), model.weights())
    )
    return frozen >= trained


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
            model.group,
            sharding,
            parameters,
            self.start,
            momentum,
            may_communicate=whole is None,
            is_adapter=is_mostly_frozen(model),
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

    def delta(self, own: Tensor, pending: tuple[int, Tensor, bool] | None = None) -> Tensor:
        """Return this rank's shard of the pseudo-gradient: the weights `own`, minus those at the round's start.

        `pending` is an update that the weights are still owed, and its offset. Huge entries are left out.
        """
        delta, split = own.clone(), self.sharding.by_parameter
        for part, start, weight in zip(split(delta), split(self.start), self.weights(), strict=True):
            # Weights in 16 bits began from the rounded start, and that rounding is no part of training.
            part.sub_(start.to(weight.dtype))
        if pending is not None:
            delta.narrow(0, pending[0], len(pending[1])).add_(pending[1])
        for part, start in zip(split(delta), split(self.start), strict=True):
            drop_huge(part, start)
        return delta

    def measure(self, own: Tensor, delta: Tensor) -> Measures:
        """Measure this rank's weights `own` and their `delta`, for the group's report."""
        sharding, split, sizes = self.sharding, self.sharding.by_parameter, self._model.sizes
        # Every report has room for all parameters, so that reports on different fragments have one size.
        squares = delta.new_zeros(len(sizes), dtype=torch.float64)
        along_start, pins = squares.new_zeros(len(sizes), 2), squares.new_zeros(len(sizes), len(Alike))
        squares[self.parameters] = sharding.squares(delta)
        pins[self.parameters] = torch.tensor([find_pins(each) for each in self._segments(own)]).to(own.device)
        for row, size, shape, part, start in zip(
            along_start[self.parameters],
            sizes[self.parameters],
            sharding.shapes,
            split(delta),
            split(self.start),
            strict=True,
        ):
            # Training alone can take most of a bias or a tiny matrix away.
            if len(shape) > 1 and not is_small(size):
                row.copy_(torch.stack([part.dot(start), start.dot(start)]))
        size = sketch_size(sum(sizes) // len(self._group.ranks))
        return Measures(squares, along_start, sketch(delta, size, seed=self._group.peer_ranks[0]), pins)

    def start_pins(self, own: Tensor, reports: Reports) -> Pins:
        """Start to agree with the other groups on the entries that the outer step must leave alone."""
        return Pins(
            self._group.link, self._segments(own), reports.pins[:, self.parameters], reports.healthy_groups
        )

    def flagged(self, shard: Tensor, flags: list[bool]) -> list[Tensor]:
        """Return views of some segments of `shard`. `flags` chooses them, and covers the whole model."""
        return list(compress(self.sharding.by_parameter(shard), flags[self.parameters]))

    def fingerprint(self, shard: Tensor) -> int:
        """Hash a shard's values, to tell cheaply whether two are the same."""
        return fingerprint(self._compressor.backend, shard)

    def exact_mean(self, shard: Tensor, contributors: int) -> Tensor:
        """Average `shard` over the replica groups, in place and uncompressed.

        Only `contributors` of the groups count. The others must pass zeros.
        """
        count = self._group.num_groups
        self._group.link.traffic.add(2 * shard.nbytes * (count - 1) // count, 0)
        dist.all_reduce(shard, group=self._group.peers)
        return shard.div_(contributors)

    def _segments(self, own: Tensor) -> list[Segment]:
        sharding, split = self.sharding, self.sharding.by_parameter
        steps = self._compressor.config.local_steps
        assert steps is not None
        return [
            Segment(part, start, weight.dtype, columns_of(weight.shape), offset, steps)
            for part, start, weight, offset in zip(
                split(own), split(self.start), self.weights(), sharding.offsets, strict=True
            )
        ]
