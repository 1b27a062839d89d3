"""What local steps ask of a wrapper."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from torch import Tensor

from loco_hf.errors import LoCoError
from loco_hf.rounds.node import Node

USE_HSDP = (
    "Use DDP, or HSDP (FSDP2 on a 2-D mesh) with `dp_replicate_size` as the number of nodes and `dp_shard_size` as "
    "the ranks of one; or leave local_steps unset."
)


class Wrapper(ABC):
    """The constructor checks the setup, changes nothing and involves no other rank."""

    node: Node
    sizes: list[int]
    """Of each trained parameter, with all of its shards."""
    roots: list[Any]
    """The modules whose call begins a forward pass."""
    is_sharded = False
    reduces = 0
    """How often gradients have been averaged inside the node."""

    @abstractmethod
    def weights(self) -> dict[str, Tensor]:
        """This rank's trained weights as plain tensors, to read and to write."""

    def buffers(self) -> Mapping[str, Tensor]:
        """Those that the wrapper keeps equal on all ranks."""
        return {}

    @abstractmethod
    def keep_in_node(self, undo: ExitStack) -> None:
        """Average gradients exactly, over this node alone, until `undo` is closed."""

    @abstractmethod
    def check_unchanged(self) -> None:
        """Refuse what can begin only after install."""


def refuse_unfrozen(name: str) -> LoCoError:
    return LoCoError(
        f"{name} was unfrozen after install(), so rounds of local steps would leave it out and the nodes would drift "
        "apart. Call remove() before you unfreeze it, and install() after."
    )
