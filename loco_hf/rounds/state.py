"""What a rank keeps from one round to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from loco_hf.comm.exchange import Exchange
from loco_hf.rounds.buffers import Buffers
from loco_hf.rounds.check import CheckSchedule
from loco_hf.rounds.fragment import Fragment, Model, is_mostly_frozen
from loco_hf.rounds.gains import looks_random
from loco_hf.rounds.reports import Reports


@dataclass
class Counts:
    """The progress of local steps. Checkpoints store it under these field names."""

    steps: int = 0
    """The optimizer steps so far, including those that were skipped."""
    last_round: int = 0
    """The step at which the last round was due."""
    rounds: int = 0
    left_out: int = 0
    """How many deltas were left out of a round because they were not finite."""
    relative_error: float = 0.0
    """The compression error of this rank's last delta."""
    discards: int = 0
    """How many of the steps since the last round ended with a gradient thrown away, and no `optimizer.step()`."""
    agreement: float = 0.0
    """How alike the groups' last deltas were; see `agreement.py`."""
    is_from_scratch: bool | None = None
    """Whether the run began with random weights. It is None until the first step has ended."""

    def take_back(self, discards: int) -> None:
        """Stop counting this many discarded gradients as steps.

        A group cannot tell a step that it alone skips from a gradient that every group throws away, as in SAM. It
        counts both, which keeps all groups in step, and takes the second kind back when the groups next talk.
        """
        self.steps, self.discards = self.steps - discards, max(0, self.discards - discards)


class PendingUpdate(NamedTuple):
    """With `overlap_rounds`, a fragment's committed update, which is added to the weights when its step comes."""

    offset: int
    """Where the fragment begins in the whole model's shard."""
    values: Tensor
    is_ruined: bool = False
    """Whether this group's delta was not finite, so that it must start again from the common weights."""


class RoundState:
    """The counts, and the common weights and outer momentum, which only a commit or a load changes."""

    def __init__(
        self,
        model: Model,
        exchange: Exchange,
        versions: str,
        reset_optimizers: Callable[[], None],
        inspect: Callable[[Reports], None],
    ) -> None:
        """Allocate the state.

        Args:
            model: The wrapped model.
            exchange: The install's shared state, which holds the stored compression error.
            versions: The libraries' versions, for the self-check's message.
            reset_optimizers: Is called on a group whose delta was not finite.
            inspect: Gets the reports of every round as they arrive, and may raise.
        """
        assert exchange.config.local_steps is not None
        self.model, self.group, self.exchange = model, model.group, exchange
        self.reset_optimizers, self.inspect = reset_optimizers, inspect
        self.interval = exchange.config.local_steps
        self.whole = Fragment(model)
        self.buffers = Buffers(model.group, model.buffers, model.frozen)
        self.checks = CheckSchedule(model.group, sum(model.sizes), versions)
        self.counts = Counts()
        self.pending: PendingUpdate | None = None
        self.restarts = 0
        """How often `restart` has been called. A round that was in flight at such a time has no effect."""
        self.warned_of_starts = False

    def detect_from_scratch(self) -> None:
        """Find out whether the run is from scratch, unless that is known already."""
        if self.counts.is_from_scratch is None:
            model = self.model
            self.counts.is_from_scratch = not is_mostly_frozen(model) and looks_random(
                model.weights().values()
            )

    def restart(self) -> None:
        """Take the model's present weights as the common ones, and forget what earlier rounds have left."""
        self.whole.start.copy_(self.whole.read())
        self.whole.outer.reset()
        self.buffers.mark_clean()
        self.exchange.compressor.clear()
        self.restarts += 1
        if self.pending is not None:
            # Adding it is a collective inside the group, whose other ranks may not have restarted.
            self.pending.values.zero_()
