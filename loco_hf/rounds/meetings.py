"""When nodes meet, and what they do then: a round, or showing one model without ending the round."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from loco_hf.comm import world
from loco_hf.comm.exchange import Exchange
from loco_hf.errors import LoCoError
from loco_hf.rounds.buffers import Buffers
from loco_hf.rounds.check import RoundCheck
from loco_hf.rounds.part import Model, Part
from loco_hf.rounds.reports import Report, Reports

T = TypeVar("T")


@dataclass
class Counts:
    steps: int = 0
    """Skipped ones too."""
    last_round: int = 0
    """The step for which the last round was due."""
    rounds: int = 0
    left_out: int = 0
    """Changes of a node that were not finite."""
    relative_error: float = 0.0


class Aside(NamedTuple):
    """A node's own model, kept on the CPU while the ranks hold another."""

    weights: Tensor
    buffers: dict[str, Tensor]
    in_place_of: list[int]
    """The fingerprints of what the ranks may hold. Any other weights are the user's, and stay."""


class Arrived(NamedTuple):
    """Where rounds overlap compute: what a part's round adds to the node's weights, kept until its step comes."""

    offset: int
    values: Tensor


class Meetings:
    def __init__(self, model: Model, exchange: Exchange, versions: str, repair: Callable[[], None]) -> None:
        """`repair` is called on a node whose change was not finite, once it has the common weights."""
        assert exchange.config.local_steps is not None
        self.model, self._node, self.exchange, self.repair = model, model.node, exchange, repair
        self.interval, self._overlaps = exchange.config.local_steps, exchange.config.overlap_rounds
        self.whole = Part(model)
        self.check = RoundCheck(self._node, sum(model.sizes), versions)
        self.buffers = Buffers(self._node, model.buffers)
        self.counts = Counts()
        self.start_is_stale = True
        """Weights are loaded after install, so the start is read only when training goes on."""
        self.restarts = 0
        self.aside: Aside | None = None
        self.arrived: Arrived | None = None
        self._warned_of_starts = False

    @property
    def is_due(self) -> bool:
        """Rounds fall on multiples of the interval, wherever the nodes parted or resumed."""
        return self.counts.steps // self.interval > self.counts.last_round // self.interval

    @torch.no_grad()
    def go_on(self) -> bool:
        """Get ready to train, with the node's other ranks. False if the user has replaced what was set aside."""
        whole, aside, self.aside = self.whole, self.aside, None
        replaced = aside is not None and self._node.anywhere(
            whole.fingerprint(whole.read()) not in aside.in_place_of
        )
        if aside is not None and not replaced:
            whole.write(aside.weights.to(self._node.device))
            self.buffers.take_as_given()
            self.buffers.set(aside.buffers)
        elif replaced or self.start_is_stale:
            whole.start.copy_(whole.read())
            whole.outer.forget()
            self.buffers.take_as_given()
            self.exchange.compressor.clear()
            self.restarts, self.arrived = self.restarts + 1, None
        self.start_is_stale = False
        return not replaced

    @torch.no_grad()
    def meet(self, for_round: bool) -> None:
        """End the round; or else give all ranks the model that it would end with now, until `go_on`.

        A node that has taken fewer steps, and only wants to see the model, first sits in on the others' rounds.
        """
        while True:
            change = self.whole.change()
            if (arrived := self.arrived) is not None:
                change.narrow(0, arrived.offset, len(arrived.values)).add_(arrived.values)
            report = self.report(self.whole, change, for_round)
            reports = self.hear(report)
            if not for_round:
                self.counts.steps = max(reports.steps)
            self._unite(change, report.is_finite, reports)
            if for_round or not any(reports.in_round):
                return

    def report(self, part: Part, change: Tensor, in_round: bool) -> Report:
        """Reports are of one size, so that nodes which have come for different things can tell."""
        squares = change.new_zeros(len(self.model.sizes), dtype=torch.float64)
        squares[part.parameters] = part.shares.squares(change)
        finite_buffers = True
        if part is self.whole:
            self.buffers.notice()
            finite_buffers = self.buffers.are_finite()
        start = part.fingerprint(part.start)
        return Report(self._node, in_round, self.counts.steps, start, squares, finite_buffers)

    def hear(self, report: Report) -> Reports:
        reports = report.wait()
        if self._overlaps and any(reports.in_round) and not all(reports.in_round):
            raise LoCoError(
                "Some nodes have stopped training while others go on. With overlap_rounds, all must take the same "
                "number of steps, and call synchronize() after the same ones."
            )
        return reports

    def counted(self, send: Callable[[], T], steps: int) -> T:
        """The compression ratio is against gradients in bf16 on each of the `steps` that `send` stands for."""
        traffic = self.exchange.traffic
        before, result = traffic.bf16, send()
        traffic.bf16 = before + (traffic.bf16 - before) * steps
        return result

    def mean_of_weights(self, part: Part, own: Tensor, is_finite: bool, healthy: int) -> Tensor:
        """Changes from different starts cannot be added, so the weights themselves are averaged."""
        if not self._warned_of_starts:
            self._warned_of_starts = True
            world.warn(
                "The nodes began this round from different weights, so LoCo averages the weights themselves, "
                "uncompressed. Give all nodes the same weights, and call synchronize() before you copy them away."
            )
        nodes = self._node.count
        self.exchange.traffic.add(2 * own.nbytes * (nodes - 1) // nodes, 0)
        return part.exact_mean(own if is_finite else own.zero_(), healthy)

    def count_left_out(self, reports: Reports) -> None:
        nodes = self._node.count
        if left_out := nodes - len(reports.squares):
            self.counts.left_out += left_out
            world.warn(
                f"LoCo left {left_out} of {nodes} nodes out of the round at step {min(reports.steps)}, since "
                "their weights were not finite. They go on from the common weights, with their optimizer's state at "
                "zero. If this repeats, lower the learning rate, or check those nodes' data and hardware."
            )

    def _unite(self, change: Tensor, is_finite: bool, reports: Reports) -> None:
        whole, counts, healthy, keep = self.whole, self.counts, len(reports.squares), any(reports.in_round)
        self.buffers.agree()
        own = None if keep else (whole.read().cpu(), self.buffers.own())
        if not is_finite:
            change.zero_()
        # A node that skipped the round's last step may come one step late.
        due = [step for step, in_round in zip(reports.steps, reports.in_round, strict=True) if in_round]
        steps = (min(due) - min(due) % self.interval if keep else counts.steps) - counts.last_round
        # What was written to the weights after the last round's step is not training's, and is left alone.
        has_trained = (steps > 0 or self._overlaps) and bool(reports.squares.any())
        common = None
        if not healthy:
            common = whole.start
        elif reports.starts_differ:
            common = self.mean_of_weights(whole, whole.read(), is_finite, healthy)
            if keep:
                whole.outer.forget()
                self.exchange.compressor.clear()
        elif has_trained:
            self._average(change, steps, keep)
            # Parts that take turns are half way through their rounds, on average.
            progress = 0.5 if self._overlaps else min(1.0, steps / self.interval)
            whole.outer.apply(change, reports.squares, counts.rounds, progress, keep)
            common = change.add_(whole.start)
        if common is not None:
            whole.write(common)
            self.check.judge_weights(whole.weights())
        self.buffers.broadcast(reports.buffers_from)

        if own is not None:
            self.aside = Aside(*own, [whole.fingerprint(whole.read())])
            return
        if common is not None:
            whole.start.copy_(common)
        counts.last_round += steps
        counts.rounds += 1
        self.count_left_out(reports)
        if not is_finite:
            self.repair()

    def _average(self, change: Tensor, steps: int, keep: bool) -> None:
        compressor, whole = self.exchange.compressor, self.whole
        errors = None if keep else compressor.errors.records.to("cpu", copy=True)
        whole.outer.prepare(change)
        if keep:
            self.check.begin(self.counts.rounds, whole.shares, change)
        self.counted(lambda: whole.shares.average(change), steps * keep)
        self.check.judge_mean(change)
        if errors is None:
            self.counts.relative_error = compressor.last_pass()[0]
        else:
            compressor.errors.records.copy_(errors)
