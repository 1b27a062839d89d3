"""Rounds that overlap compute: the model's fragments take turns, and each one's update is added a few steps late.

This is the schedule of Streaming DiLoCo (arXiv 2501.18512). A fragment's round has the phases of `sync.py`, spread
over the ends of three steps:

1. Start: report, orthogonalize, and start the reduce-scatter.
2. Half way: wait for the reports and the reduce-scatter, and start the all-gather.
3. Apply: wait for the all-gather, take the outer step, and add its result to the weights as they are by then.

All calls come from the training thread, at steps that all groups agree on, so their order is the same everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.comm.work import Work
from loco_hf.rounds.fragment import Fragment
from loco_hf.rounds.pins import Pins
from loco_hf.rounds.reports import Reports, ReportWork
from loco_hf.rounds.sync import OuterSync, PendingUpdate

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


@dataclass
class _InFlight:
    """A fragment whose round has started."""

    fragment: Fragment
    sent_weights: Tensor
    """The group's own weights when the round started."""
    mean: Tensor
    """The group's delta, which `average` replaces by the mean."""
    report: ReportWork
    average: Work
    rounds: int
    restarts: int
    reports: Reports | None = None
    """All groups' reports, once the round is half way."""
    pins: Pins | None = None
    """The exchange of pinned entries. It starts half way, in a round that will take an outer step."""


class Overlap:
    """Runs the fragments' rounds in their slots. At most one fragment is in flight at a time."""

    def __init__(self, sync: OuterSync) -> None:
        self._sync = sync
        self.slots = plan_slots(sync.model.sizes, sync.interval)
        self._fragments = [Fragment(sync.model, slot.parameters, sync.whole) for slot in self.slots]
        self._in_flight: _InFlight | None = None
        self.steps_behind = 0
        """The steps that have ended, and that `catch_up` has not handled yet."""

    @torch.no_grad()
    def catch_up(self) -> None:
        """Do what the schedule has for the end of each step since the last call.

        That is normally one step. It is more if a step ended at a moment when the weights could not be changed.
        """
        counts, interval = self._sync.counts, self._sync.interval
        while self.steps_behind:
            self.steps_behind -= 1
            step = counts.steps - self.steps_behind
            # How many steps ago each fragment was last sent, from 1 to `interval`.
            ages = [(step - slot.start - 1) % interval + 1 for slot in self.slots]
            for slot, fragment, age in zip(self.slots, self._fragments, ages, strict=True):
                if age == slot.delay // 2:
                    self._advance()
                if age == slot.delay:
                    self.wait()
                    self._add_update(fragment)
            if interval in ages:
                self._start(ages.index(interval))
            if step % interval == 0:
                counts.last_round, counts.rounds = step, counts.rounds + 1

    def _start(self, index: int) -> None:
        """Send a fragment's report, and start the reduce-scatter of its delta."""
        sync, fragment = self._sync, self._fragments[index]
        rounds = sync.counts.rounds
        with record_function("loco::round_report"):
            own = fragment.read()
            delta = fragment.delta(own)
            report = sync.start_report(fragment, own, delta, ends_round=True)
        if not report.is_finite:
            # The whole model is reset, since the other fragments would ruin this one again.
            delta.zero_()
            sync.whole.write(sync.whole.start)
            sync.repair()
            own = fragment.read()
        fragment.outer.prepare(delta)
        if index == rounds % len(self._fragments):
            sync.check.record_delta(rounds, fragment.sharding, delta)
        with sync.all_reduce_replacing(sync.interval):
            average = fragment.sharding.start_average(delta)
        self._in_flight = _InFlight(fragment, own, delta, report, average, rounds, sync.restarts)

    def _advance(self) -> None:
        """Wait for the reports and the reduce-scatter, and start the all-gather, unless that has been done."""
        sync, flight = self._sync, self._in_flight
        if flight is None or flight.reports is not None:
            return
        with record_function("loco::round_report"):
            flight.reports = reports = sync.wait_for_reports(flight.report)
            if reports.healthy and not reports.needs_exact_mean:
                flight.pins = flight.fragment.start_pins(flight.sent_weights, reports)
        with sync.all_reduce_replacing(sync.interval):
            flight.average.advance()

    @torch.no_grad()
    def wait(self) -> None:
        """Finish the round that is in flight, if any, and keep its update as the sync's `pending` one.

        The update is still added at its own step, so calling this early, as for a checkpoint, changes no result.
        """
        self._advance()
        sync, flight, self._in_flight = self._sync, self._in_flight, None
        if flight is None:
            return
        fragment, reports = flight.fragment, flight.reports
        assert reports is not None
        with record_function("loco::round_all_reduce"):
            flight.average.wait()
            # The update may be dropped below, but a transfer must not be.
            if flight.pins is not None:
                flight.pins.wait()
        sync.check.check_mean(flight.mean)
        sync.check.end()
        sync.counts.relative_error = sync.exchange.compressor.last_pass()[0]
        sync.count_left_out(reports)

        common = fragment.start
        if reports.healthy and reports.needs_exact_mean:
            own = flight.sent_weights.clone()
            common = sync.average_weights(fragment, own, flight.report.is_finite, reports)
            fragment.outer.reset()
            sync.exchange.compressor.clear()
        if flight.restarts != sync.restarts:
            return  # The user has loaded other weights since, and the update is not for those.
        if flight.pins is not None:
            with record_function("loco::round_outer_step"):
                common = fragment.step(
                    flight.mean, reports, flight.pins, flight.rounds, progress=1.0, commit=True
                )
        fragment.start.copy_(common)
        # A mask's -inf minus itself would be NaN.
        update = (common - flight.sent_weights).masked_fill_(common == flight.sent_weights, 0)
        sync.pending = PendingUpdate(fragment.offset, update)

    def _add_update(self, fragment: Fragment) -> None:
        """Add the pending update to the weights, which keeps what the group has learned since it sent them."""
        pending, self._sync.pending = self._sync.pending, None
        if pending is not None:
            with record_function("loco::round_write"):
                fragment.write(fragment.read().add_(pending.values))
