"""One round, as a state machine with three phases.

1. `prepare` measures this group's delta, and starts to send a small report on it.
2. `perform` does all that involves the other groups. It reads their reports, averages the deltas through the
   compressed exchange, and computes the outer step. Its results stay inside the `Round`.
3. `commit` writes those results to the model and to the `RoundState`. It waits for no other group.

A round that raises before its commit leaves the model and the state as they were. For `synchronize()`, `show` takes
the place of the commit: it writes to the model alone, whose own weights the caller has kept.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.comm import world
from loco_hf.comm.plans import MEAN
from loco_hf.comm.work import Work
from loco_hf.errors import LoCoError
from loco_hf.rounds.check import RoundCheck
from loco_hf.rounds.fragment import Fragment
from loco_hf.rounds.gains import Stage
from loco_hf.rounds.pins import Pins
from loco_hf.rounds.reports import Facts, Reports, ReportWork
from loco_hf.rounds.state import PendingUpdate, RoundState


class Phase(Enum):
    """How far a round has come."""

    NEW = auto()
    PREPARED = auto()
    PERFORMED = auto()
    COMMITTED = auto()
    ABORTED = auto()


class Purpose(Enum):
    """What a round is for. The groups settle that between them, in their reports."""

    END = auto()
    """Some group has taken `local_steps` steps, so all go on from new common weights."""
    PREVIEW = auto()
    """All groups have come from `synchronize()`. The result is shown, and never committed."""
    POSTPONE = auto()
    """The round is not due after all, since some of its steps were only gradients that all groups threw away."""


class Round:
    """A round of the whole model, or with `overlap_rounds` of one fragment. All ranks must take the same phases."""

    reports: Reports
    """All groups' reports, from the first `advance` on."""

    def __init__(
        self,
        state: RoundState,
        fragment: Fragment | None = None,
        is_due: bool = True,
        is_swapped: bool = False,
        may_check: bool = True,
    ) -> None:
        """Set up a round, without touching anything yet.

        Args:
            state: What the round reads, and what its commit changes.
            fragment: The part of the model, for a round that runs behind compute. None is all of it.
            is_due: False if this group has come from `synchronize()`.
            is_swapped: Whether the model holds other weights than those of training, such as a moving average.
            may_check: False keeps the self-check out of this round, even if it is due.
        """
        self._state, self._fragment = state, fragment or state.whole
        self._is_behind_compute, self._is_due, self._is_swapped = fragment is not None, is_due, is_swapped
        self._index, self._restarts = state.counts.rounds, state.restarts
        self._may_check = may_check
        self._check: RoundCheck | None = None
        self._errors_before: dict[str, Tensor] = {}
        self._relative_error: float | None = None
        self.phase, self.purpose = Phase.NEW, Purpose.END
        # The results of `perform`. None leaves a thing as it is.
        self._common: Tensor | None = None
        self._momentum: Tensor | None = None
        self._buffers: dict[str, Tensor] = {}
        self._starts_afresh = False

    # Prepare.

    def prepare(self) -> None:
        """Measure the delta and start to send, without waiting for another group."""
        state, fragment = self._state, self._fragment
        with self._in_phase(Phase.NEW):
            with record_function("loco::round_report"):
                self._own = fragment.read()
                self._delta = fragment.delta(self._own, state.pending)
                self._report = ReportWork(
                    state.group, self._facts(), fragment.measure(self._own, self._delta)
                )
            if not self._report.is_finite:
                self._delta.zero_()
            self._work = Work(self._perform())
            self._work.advance()
        self.phase = Phase.PREPARED

    def _facts(self) -> Facts:
        state, fragment, counts = self._state, self._fragment, self._state.counts
        has_ruined_buffers = False
        if not self._is_behind_compute:
            state.buffers.detect_changes()
            has_ruined_buffers = not state.buffers.are_finite()
        start = fragment.fingerprint(fragment.start)
        return Facts(
            self._is_due,
            counts.steps,
            counts.discards,
            has_ruined_buffers,
            self._is_swapped,
            bool(counts.is_from_scratch),
            start,
        )

    # Perform.

    def advance(self) -> None:
        """Perform the next half of the round. The first ends when the all-gather of the mean has been started."""
        with self._in_phase(Phase.PREPARED):
            if not self._work.advance():
                self.phase = Phase.PERFORMED

    def perform(self) -> None:
        """Perform all that is left of the round."""
        while self.phase is not Phase.PERFORMED:
            self.advance()

    def _perform(self) -> Iterator[None]:
        """Compute the round's results. It pauses before it waits for the reduce-scatter, and for the all-gather."""
        state, fragment, average, pins = self._state, self._fragment, None, None
        if self._is_behind_compute:
            # The delta cannot wait for the reports, so this group's own findings stand in for them.
            average = self._start_average(bool(state.counts.is_from_scratch), self._report.is_rewritten)
        yield

        reports = self._read_reports()
        if self.purpose is Purpose.POSTPONE:
            return
        if self._is_swapped and self.purpose is Purpose.END:
            # This group has run out of data and is evaluating other weights, which are no part of the others' round.
            self._delta.zero_()
        if not reports.healthy:
            self._common = fragment.start
        elif reports.needs_exact_mean or (reports.is_swapped and self.purpose is Purpose.PREVIEW):
            self._starts_afresh = True
        elif self._has_trained():
            pins = fragment.start_pins(self._own, reports)
            self._rewritten = [each.clone() for each in fragment.flagged(self._own, reports.is_rewritten)]
        if pins and not self._is_behind_compute:
            del self._own
            average = self._start_average(reports.is_from_scratch, reports.is_rewritten)
        if average:
            with self._on_the_link():
                average.advance()
        yield

        if average:
            with self._on_the_link():
                average.wait()
            self._relative_error = state.exchange.compressor.last_pass()[0]
            if self._check:
                self._check.check_mean(self._delta)
        if self._starts_afresh:
            self._common = self._average_weights()
        elif pins:
            self._take_outer_step(pins)
        if not self._is_behind_compute:
            self._buffers = state.buffers.broadcast(reports.buffers_from)

    def _read_reports(self) -> Reports:
        """Wait for all groups' reports, and settle the round's `purpose` and its length in steps."""
        state, counts = self._state, self._state.counts
        with record_function("loco::round_report"):
            self.reports = reports = self._report.wait()
        if state.exchange.config.overlap_rounds and len(set(reports.ends_round)) > 1:
            raise LoCoError(
                "Some ranks have stopped training while others go on. With overlap_rounds, all must take the same "
                "number of steps, and call synchronize() after the same ones."
            )
        state.inspect(reports)
        if self._is_behind_compute:
            return reports
        state.buffers.agree_on_changes()
        if due := [steps for steps, ends in zip(reports.steps, reports.ends_round, strict=True) if ends]:
            # A group that skipped the round's last step may come one step late.
            steps = min(due) - reports.common_discards
            self._ends_at = steps - steps % state.interval
            self.purpose = Purpose.END if self._ends_at > counts.last_round else Purpose.POSTPONE
        else:
            self.purpose, self._ends_at = Purpose.PREVIEW, max(reports.steps) - reports.common_discards
        return reports

    def _steps(self) -> int:
        """Return the number of steps that the delta covers."""
        state = self._state
        return state.interval if self._is_behind_compute else self._ends_at - state.counts.last_round

    def _progress(self) -> float:
        """Return the fraction of a round that the delta covers."""
        # With overlap, each fragment's round starts at a different step, so on average they are half way through.
        if self._state.exchange.config.overlap_rounds and not self._is_behind_compute:
            return 0.5
        return min(1.0, self._steps() / self._state.interval)

    def _has_trained(self) -> bool:
        """Return whether the deltas hold any training, and so need an outer step."""
        # With overlap, even a delta of zero can hide a pending update.
        if self._state.exchange.config.overlap_rounds:
            return True
        # What was written to the weights after the last round, with no step since, is the user's, and is left alone.
        return self._steps() > 0 and bool(self.reports.squares.any())

    def _start_average(self, is_from_scratch: bool, is_rewritten: list[bool]) -> Work:
        """Turn the delta into what this group sends, and start to replace it by the mean over the groups."""
        state, fragment, delta = self._state, self._fragment, self._delta
        for each in fragment.flagged(delta, is_rewritten):
            each.zero_()
        if self._may_check and self.purpose is Purpose.END:
            self._check = state.checks.start(self._index, fragment, delta)
        fragment.outer.prepare(delta, Stage(self._index, is_from_scratch))
        if self._check:
            self._check.record_sent(delta)
        # The exchange updates the stored error in place, and so is the one thing that an abort must undo.
        errors, names = state.exchange.compressor.errors.views(), set(fragment.sharding.names)
        self._errors_before = {
            key: each.clone() for key, each in errors.items() if key.removeprefix(MEAN) in names
        }
        with self._on_the_link():
            return fragment.sharding.start_average(delta, all_at_once=self._is_behind_compute)

    @contextmanager
    def _on_the_link(self) -> Iterator[None]:
        """Label a part of the all-reduce, and count it as replacing the bf16 gradients of the round's steps.

        That count is the numerator of `loco/compression_ratio`.
        """
        traffic = self._state.exchange.traffic
        before = traffic.bf16
        with record_function("loco::round_all_reduce"):
            yield
        steps = self._steps() if self.purpose is Purpose.END else 0
        traffic.bf16 = before + (traffic.bf16 - before) * steps

    def _take_outer_step(self, pins: Pins) -> None:
        """Turn the mean delta into the new common weights. Rewritten matrices and pinned entries skip the step."""
        fragment, reports, split = self._fragment, self.reports, self._fragment.sharding.by_parameter
        with record_function("loco::round_outer_step"):
            stage = Stage(self._index, reports.is_from_scratch)
            momentum = fragment.outer.apply(self._delta, reports, stage, self._progress())
            if self._check:
                self._check.check_step(self._delta, reports)
            self._common = self._delta.add_(fragment.start)
            for common, own in zip(
                fragment.flagged(self._common, reports.is_rewritten), self._rewritten, strict=True
            ):
                common.copy_(self._exact_mean(own))
            for each in () if momentum is None else fragment.flagged(momentum, reports.is_rewritten):
                each.zero_()
            pins.apply(split(self._common), None if momentum is None else split(momentum))
        self._momentum = momentum if self.purpose is Purpose.END else None
        # Behind compute the groups do not agree on the outer step's factors, and may differ in a last bit.
        if self._check and not self._is_behind_compute:
            self._check.check_common_weights(self._common)

    def _average_weights(self) -> Tensor:
        """Average the groups' weights themselves, uncompressed. They are not the result of one round's training."""
        state = self._state
        if self.reports.starts_differ and not state.warned_of_starts:
            state.warned_of_starts = True
            world.warn(
                "The replica groups began this round from different weights, so LoCo averages the weights themselves, "
                "uncompressed. Load the same weights on all ranks, and call synchronize() before you take a copy of "
                "the weights to load later."
            )
        with record_function("loco::round_all_reduce"):
            return self._exact_mean(self._delta.copy_(self._own))

    def _exact_mean(self, own: Tensor) -> Tensor:
        return self._fragment.exact_mean(own if self._report.is_finite else own.zero_(), self.reports.healthy)

    # Commit, or abort.

    def commit(self) -> None:
        """Begin the next round from the results. Behind compute, the weights get theirs as `state.pending`."""
        state, fragment, counts = self._state, self._fragment, self._state.counts
        with self._in_phase(Phase.PERFORMED):
            assert self.purpose is Purpose.END
            if state.restarts != self._restarts:
                # The user has loaded other weights since, and the results are not for those. Other ranks may not
                # have, so this one still takes part in writing the update, and counts the round as they do.
                self._common, self._momentum, self._starts_afresh = None, None, True
            if self._is_behind_compute:
                state.pending = self._pending_update()
            else:
                self._write()
                state.buffers.end_round()
                counts.take_back(self.reports.common_discards)
                counts.last_round, counts.rounds, counts.discards = self._ends_at, counts.rounds + 1, 0
                if not self._report.is_finite:
                    state.reset_optimizers()
            if self._common is not None:
                fragment.start.copy_(self._common)
            if self._momentum is not None and fragment.outer.momentum is not None:
                fragment.outer.momentum.copy_(self._momentum)
            if self._starts_afresh:
                fragment.outer.reset()
                state.exchange.compressor.clear()
            self._count()
        self.phase = Phase.COMMITTED

    def show(self) -> None:
        """Write the results to the model alone, and abort. The caller keeps a backup of the group's own model."""
        with self._in_phase(Phase.PERFORMED):
            self._write()
        self.abort()

    def abort(self) -> None:
        """End the round without a result."""
        errors = self._state.exchange.compressor.errors.views()
        for name, before in self._errors_before.items():
            errors[name].copy_(before)
        self._state.exchange.compressor.steps.end_pass()
        self._errors_before, self.phase = {}, Phase.ABORTED

    def _write(self) -> None:
        with record_function("loco::round_write"):
            if self._common is not None:
                self._fragment.write(self._common)
                if self._check:
                    self._check.check_written(self._fragment.weights())
            self._state.buffers.write(self._buffers)

    def _pending_update(self) -> PendingUpdate:
        """Return what takes the weights that were sent to the common ones. Adding it keeps what was learned since."""
        common = self._own if self._common is None else self._common
        # A mask's -inf minus itself would be NaN.
        values = (common - self._own).masked_fill_(common == self._own, 0)
        return PendingUpdate(self._fragment.offset, values, is_ruined=not self._report.is_finite)

    def _count(self) -> None:
        state, counts, reports = self._state, self._state.counts, self.reports
        counts.agreement, counts.is_from_scratch = reports.agreement, reports.is_from_scratch
        if self._relative_error is not None:
            counts.relative_error = self._relative_error
        if self._check:
            state.checks.record(self._check)
        if left_out := state.group.num_groups - reports.healthy:
            counts.left_out += left_out
            world.warn(
                f"LoCo left {left_out} of {state.group.num_groups} replica groups out of the round at step "
                f"{min(reports.steps)}, since their weights were not finite. They go on from the common weights, with "
                "their optimizer's state at zero. If this repeats, lower the learning rate, or check those nodes' data "
                "and hardware."
            )

    @contextmanager
    def _in_phase(self, phase: Phase) -> Iterator[None]:
        """Run a block that belongs to `phase`, and abort the round if it raises."""
        if self.phase is not phase:
            raise LoCoError(f"A round of local steps cannot go on, since it is {self.phase.name.lower()}.")
        try:
            with torch.no_grad():
                yield
        except BaseException:
            self.abort()
            raise
