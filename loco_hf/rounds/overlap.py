"""Rounds that overlap compute: the model's fragments take turns, and each one's update is added a few steps late.

This is the schedule of Streaming DiLoCo (arXiv 2501.18512). A fragment's `Round` takes the ends of three steps:

1. Start: `prepare` sends the report, and starts the reduce-scatter.
2. Half way: `advance` waits for those, and starts the all-gather.
3. End: `perform` waits for that, and after the `commit` the update is added to the weights as they are by then.

All calls come from the training thread, at steps that all groups agree on, so their order is the same everywhere.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch.profiler import record_function

from loco_hf.comm import world
from loco_hf.rounds.fragment import Fragment
from loco_hf.rounds.round import Phase, Round
from loco_hf.rounds.state import RoundState

FRAGMENTS = 8
# An all-reduce crosses the link twice, and each crossing gets at least one step.
FEWEST_STEPS = 2


class Slot(NamedTuple):
    """When one fragment has the link, in each interval of `local_steps` steps."""

    parameters: slice
    start: int
    """The step of the interval after which the fragment is sent."""
    delay: int
    """How many steps later its update is added."""


def plan_slots(sizes: Sequence[int], interval: int) -> list[Slot]:
    """Cut parameters of these `sizes` into fragments, and give each a slot in proportion to its size.

    Slots never overlap, and the last fragment is sent at the multiples of `interval`.
    """
    shortest, total = max(FEWEST_STEPS, interval // FRAGMENTS), max(1, sum(sizes))
    # Each fragment's first parameter, and the step at which its slot begins.
    edges = [(0, 0)]
    for count, values in enumerate(accumulate(sizes[:-1]), start=1):
        step = interval * values // total
        if min(step - edges[-1][1], interval - step) >= shortest:
            edges.append((count, step))
    stops = [*edges[1:], (None, interval)]
    slots = []
    for (first, step), (last, next_step) in zip(edges, stops, strict=True):
        # An update that comes later than this costs more loss than the wait that it saves.
        delay = min(next_step - step, max(FEWEST_STEPS, interval // 4))
        slots.append(Slot(slice(first, last), (step - edges[-1][1]) % interval, delay))
    return slots


class Overlap:
    """Runs the fragments' rounds in their slots. At most one fragment is in flight at a time."""

    def __init__(self, state: RoundState) -> None:
        self._state = state
        self.slots = plan_slots(state.model.sizes, state.interval)
        self._fragments = [Fragment(state.model, slot.parameters, state.whole) for slot in self.slots]
        self._in_flight: Round | None = None
        self._warned_of_discards = False
        self.steps_behind = 0
        """The steps that have ended, and that `catch_up` has not handled yet."""

    @property
    def is_idle(self) -> bool:
        """Whether `catch_up` and `wait` have nothing to do, and so would not communicate."""
        return self._in_flight is None and not self.steps_behind

    @torch.no_grad()
    def catch_up(self) -> None:
        """Do what the schedule has for the end of each step since the last call.

        That is normally one step. It is more if a step ended at a moment when the weights could not be changed.
        """
        counts, interval = self._state.counts, self._state.interval
        while self.steps_behind:
            self.steps_behind -= 1
            step = counts.steps - self.steps_behind
            # How many steps ago each fragment was last sent, from 1 to `interval`.
            ages = [(step - slot.start - 1) % interval + 1 for slot in self.slots]
            for slot, fragment, age in zip(self.slots, self._fragments, ages, strict=True):
                if age == slot.delay // 2 and self._in_flight and self._in_flight.phase is Phase.PREPARED:
                    self._in_flight.advance()
                if age == slot.delay:
                    self.wait()
                    self._add_update(fragment)
            if interval in ages:
                index = ages.index(interval)
                # The self-check takes one fragment of a round, and each in its turn.
                may_check = index == counts.rounds % len(self.slots)
                self._in_flight = Round(self._state, self._fragments[index], may_check=may_check)
                self._in_flight.prepare()
            if step % interval == 0:
                counts.last_round, counts.rounds = step, counts.rounds + 1

    def wait(self) -> None:
        """Perform and commit the round that is in flight, if there is one.

        Its update is still added at its own step, so calling this early, as for a checkpoint, changes no result.
        """
        current, self._in_flight = self._in_flight, None
        if current is not None and current.phase is not Phase.ABORTED:
            current.perform()
            current.commit()
            self._warn_of_discards(current)

    def _add_update(self, fragment: Fragment) -> None:
        state = self._state
        pending, state.pending = state.pending, None
        if pending is None:
            return
        with record_function("loco::round_write"):
            if pending.is_ruined:
                # The whole model is reset, since the other fragments would ruin this one again.
                state.whole.write(state.whole.start)
                state.reset_optimizers()
            else:
                fragment.write(fragment.read().add_(pending.values))

    def _warn_of_discards(self, current: Round) -> None:
        """Warn if the loop throws gradients away as a habit. A round behind compute cannot be postponed for that."""
        discards, steps = current.reports.common_discards, max(current.reports.steps)
        if discards > 1 and 8 * discards >= steps and not self._warned_of_discards:
            self._warned_of_discards = True
            world.warn(
                f"{discards} of the first {steps} steps ended in zero_grad() with no optimizer.step(). With "
                "overlap_rounds each counts as a step, and the weights may be sent or changed there. Turn "
                "overlap_rounds off if your loop has several backward passes for one step, as SAM does."
            )
