"""Rounds behind compute. The model's parts take turns, and each one's result is added a few steps late.

This is the schedule of Streaming DiLoCo (arXiv 2501.18512). All calls come from the training thread, at steps
that all nodes agree on, so their order is the same everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from loco_hf.comm.stages import Finish, Relay
from loco_hf.rounds.meetings import Arrived, Meetings
from loco_hf.rounds.part import Part
from loco_hf.rounds.reports import Report, Reports

# An all-reduce crosses the link twice, and each crossing gets a step at least.
PARTS, FEWEST_STEPS = 8, 2


class Turn(NamedTuple):
    parameters: slice
    begins: int
    """After which step of the interval."""
    takes: int


def turns_for(sizes: Sequence[int], interval: int) -> list[Turn]:
    """Each part has the link for its share of the interval. The last begins on the interval's multiples."""
    least, total = max(FEWEST_STEPS, interval // PARTS), max(1, sum(sizes))
    edges = [(0, 0)]
    for count, values in enumerate(accumulate(sizes[:-1]), start=1):
        step = interval * values // total
        if min(step - edges[-1][1], interval - step) >= least:
            edges.append((count, step))
    stops = [*edges[1:], (None, interval)]
    turns = []
    for (first, step), (last, next_step) in zip(edges, stops, strict=True):
        # A result that comes later than this costs more loss than the wait that it saves.
        takes = min(next_step - step, max(FEWEST_STEPS, interval // 4))
        turns.append(Turn(slice(first, last), (step - edges[-1][1]) % interval, takes))
    return turns


@dataclass
class _UnderWay:
    part: Part
    own: Tensor
    """The node's weights when the part left."""
    mean: Tensor
    report: Report
    relay: Relay
    rounds: int
    restarts: int
    heard: tuple[Reports, Finish] | None = None


class Overlap:
    def __init__(self, meetings: Meetings) -> None:
        self._meetings = meetings
        self.turns = turns_for(meetings.model.sizes, meetings.interval)
        self._parts = [Part(meetings.model, turn.parameters, meetings.whole) for turn in self.turns]
        self._under_way: _UnderWay | None = None
        self.behind = 0
        """Steps that have ended, and that nothing has been done for yet."""

    @torch.no_grad()
    def catch_up(self) -> None:
        counts, interval = self._meetings.counts, self._meetings.interval
        while self.behind:
            self.behind -= 1
            step = counts.steps - self.behind
            ages = [(step - turn.begins - 1) % interval + 1 for turn in self.turns]
            for turn, part, age in zip(self.turns, self._parts, ages, strict=True):
                if age == turn.takes // 2:
                    self._relay()
                if age == turn.takes:
                    self._land(part)
            if interval in ages:
                self._begin(ages.index(interval))
            if step % interval == 0:
                counts.last_round, counts.rounds = step, counts.rounds + 1

    @torch.no_grad()
    def wait(self) -> None:
        """Leave nothing on the link. The result is still added at its own step, so training is not changed."""
        self._relay()
        meetings, under_way, self._under_way = self._meetings, self._under_way, None
        if under_way is None or under_way.heard is None:
            return
        part, mean, (reports, finish) = under_way.part, under_way.mean, under_way.heard
        finish()
        meetings.check.judge_mean(mean)
        meetings.check.end()
        meetings.counts.relative_error = meetings.exchange.compressor.last_pass()[0]
        meetings.count_left_out(reports)
        healthy, common = len(reports.squares), part.start
        if healthy and reports.starts_differ:
            common = meetings.mean_of_weights(
                part, under_way.own.clone(), under_way.report.is_finite, healthy
            )
            part.outer.forget()
        if under_way.restarts != meetings.restarts:
            return  # Weights have been loaded since.
        if healthy and not reports.starts_differ:
            part.outer.apply(mean, reports.squares[:, part.parameters], under_way.rounds, 1.0, keep=True)
            common = mean.add_(part.start)
        part.start.copy_(common)
        meetings.arrived = Arrived(part.offset, common - under_way.own)

    def _begin(self, index: int) -> None:
        meetings, part = self._meetings, self._parts[index]
        rounds, change = meetings.counts.rounds, part.change()
        report = meetings.report(part, change, in_round=True)
        if not report.is_finite:
            # All at once, since the other parts would ruin this one again.
            change.zero_()
            meetings.whole.write(meetings.whole.start)
            meetings.repair()
        part.outer.prepare(change)
        if index == rounds % len(self._parts):
            meetings.check.begin(rounds, part.shares, change)
        relay = meetings.counted(lambda: part.shares.begin_average(change), meetings.interval)
        self._under_way = _UnderWay(part, part.read(), change, report, relay, rounds, meetings.restarts)

    def _relay(self) -> None:
        if (under_way := self._under_way) is not None and under_way.heard is None:
            meetings = self._meetings
            under_way.heard = (
                meetings.hear(under_way.report),
                meetings.counted(under_way.relay, meetings.interval),
            )

    def _land(self, part: Part) -> None:
        self.wait()
        meetings = self._meetings
        arrived, meetings.arrived = meetings.arrived, None
        if arrived is not None:
            part.write(part.read().add_(arrived.values))
