"""The interface that a wrapper, such as DDP or HSDP, must offer to run local steps."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from torch import Tensor

from loco_hf.rounds.replica_group import ReplicaGroup

USE_HSDP = (
    "Use DDP, or HSDP (FSDP2 on a 2-D mesh) with `dp_replicate_size` as the number of nodes and `dp_shard_size` as "
    "the ranks of one; or leave local_steps unset."
)


class Wrapper(ABC):
    """Gives access to a wrapped model's weights, and confines its gradient averaging to the replica group.

    The constructor checks the setup, changes nothing and involves no other rank.
    """

    group: ReplicaGroup
    sizes: list[int]
    """The number of values in each trained parameter, over all of its shards."""
    roots: list[Any]
    """The modules whose call begins a forward pass."""
    is_sharded = False
    reduces = 0
    """How often gradients have been averaged inside the replica group."""

    @abstractmethod
    def weights(self) -> dict[str, Tensor]:
        """Return this rank's trained weights as plain tensors, which may be written to."""

    def buffers(self) -> Mapping[str, Tensor]:
        """Return the buffers that the wrapper would keep equal on all ranks."""
        return {}

    @abstractmethod
    def frozen(self) -> Mapping[str, Tensor]:
        """Return this rank's frozen weights as plain tensors, which may be written to."""

    @abstractmethod
    def confine_to_group(self, undo: ExitStack) -> None:
        """Average gradients exactly, and over this replica group alone, until `undo` is closed."""

    @abstractmethod
    def check_unchanged(self) -> None:
        """Raise `LoCoError` if something unsupported has begun since install."""
