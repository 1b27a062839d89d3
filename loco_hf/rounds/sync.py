"""The outer sync, in which the replica groups come back to one model.

A round has these phases, each with a `loco::round_*` label for the profiler:

1. Report: each group measures its delta, and tells the others its step count and whether the delta is finite.
2. Orthogonalize: with `outer_step="even"`, each group makes the singular values of its own delta about equal.
3. All-reduce: the deltas are averaged through the compressed exchange.
4. Outer step: the mean delta becomes the new common weights. `pins.py` says which entries skip this.
5. Write: the common weights go into the model, and one group's buffers go to all.

A preview, for `synchronize()`, first takes part in any rounds that other groups still have to run. It then runs these
phases once more without committing them, and keeps a backup of each group's own model.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.comm import world
from loco_hf.comm.exchange import Exchange
from loco_hf.errors import LoCoError
from loco_hf.rounds.buffers import Buffers
from loco_hf.rounds.check import RoundCheck
from loco_hf.rounds.fragment import Fragment, Model
from loco_hf.rounds.pins import Tie
from loco_hf.rounds.reports import Reports, ReportWork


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


class Backup(NamedTuple):
    """A replica group's own model, kept on the CPU while its ranks hold a preview or a checkpoint's weights."""

    weights: Tensor
    buffers: dict[str, Tensor]
    expected: list[int]
    """The fingerprints of what the model may hold meanwhile. Any other weights came from the user, and are kept."""


class PendingUpdate(NamedTuple):
    """With `overlap_rounds`, a fragment's finished update, which is added to the weights when its step comes."""

    offset: int
    """Where the fragment begins in the whole model's shard."""
    values: Tensor


class _Reported(NamedTuple):
    """The result of a round's first phase."""

    delta: Tensor
    is_finite: bool
    reports: Reports


class OuterSync:
    """Keeps the common weights, and runs the rounds and previews of the whole model.

    `Overlap` runs the rounds of single fragments instead, with this object's state and helpers.
    """

    def __init__(self, model: Model, exchange: Exchange, versions: str, repair: Callable[[], None]) -> None:
        """Allocate the state. `repair` resets the inner optimizers of a group whose delta was not finite."""
        assert exchange.config.local_steps is not None
        self.model, self._group, self.exchange, self.repair = model, model.group, exchange, repair
        self.interval, self._overlaps = exchange.config.local_steps, exchange.config.overlap_rounds
        self.whole = Fragment(model)
        self.check = RoundCheck(self._group, sum(model.sizes), versions)
        self.buffers = Buffers(self._group, model.buffers, model.frozen)
        self.counts = Counts()
        self.start_is_stale = True
        """Whether `whole.start` must be read from the model again. Weights may be loaded at any time after install."""
        self.restarts = 0
        """How often it has been read again. A fragment that was in flight at such a time is dropped."""
        self.backup: Backup | None = None
        self.pending: PendingUpdate | None = None
        self.inspect: Callable[[Reports], None] = lambda _: None
        """Gets all reports as they arrive, and may raise."""
        self._previewed_swap = self._warned_of_starts = False

    @property
    def is_due(self) -> bool:
        """Whether a multiple of `local_steps` has been reached since the last round."""
        return self.counts.steps // self.interval > self.counts.last_round // self.interval

    @torch.no_grad()
    def prepare_to_train(self, is_swapped: Callable[[], bool]) -> bool:
        """Restore the backup if there is one, or restart the round if the user has loaded other weights.

        All ranks of the replica group must call it. It returns False if a backup was dropped because the user had
        replaced the weights. Copying the training weights back after an evaluation of others is no replacement.
        `is_swapped` returns whether the model's weights differ from those of the last step.
        """
        whole, backup, self.backup = self.whole, self.backup, None
        replaced = backup is not None and self._group.any(
            whole.fingerprint(whole.read()) not in backup.expected
        )
        was_put_back = (
            replaced and self._previewed_swap and not self._group.any(self.start_is_stale or is_swapped())
        )
        replaced &= not was_put_back
        if backup is not None and not replaced:
            if not was_put_back:
                whole.write(backup.weights.to(self._group.device))
            self.buffers.mark_clean()
            self.buffers.restore(backup.buffers)
        elif replaced or self.start_is_stale:
            whole.start.copy_(whole.read())
            whole.outer.reset()
            self.buffers.mark_clean()
            self.exchange.compressor.clear()
            self.restarts, self.pending = self.restarts + 1, None
        self.start_is_stale = self._previewed_swap = False
        return not replaced

    @torch.no_grad()
    def run_round(self) -> None:
        """End the round, so that all groups go on from new common weights.

        All ranks must call this or `preview`.
        """
        with record_function("loco::round"):
            self._finish_round(self._report(ends_round=True))

    @torch.no_grad()
    def preview(self, is_swapped: bool) -> None:
        """Give all ranks the model that the round would end with now, until `prepare_to_train` is called.

        All ranks must call it. A group that has run out of data early first takes part in the others' rounds.
        `is_swapped` says that the present weights are not those of training. They then get no outer step.
        """
        with record_function("loco::synchronize"):
            while True:
                reported = self._report(ends_round=False, is_swapped=is_swapped)
                self.counts.steps = max(reported.reports.steps)
                if not any(reported.reports.ends_round):
                    break
                self._finish_round(reported)
                is_swapped = False
            whole, self._previewed_swap = self.whole, reported.reports.is_swapped
            own_weights, own_buffers = whole.read().cpu(), self.buffers.copy_to_cpu()
            common = self._common_weights(reported, self.counts.steps - self.counts.last_round, commit=False)
            self._write(common, reported.reports)
            self.backup = Backup(own_weights, own_buffers, [whole.fingerprint(whole.read())])

    def _report(self, ends_round: bool, is_swapped: bool = False) -> _Reported:
        """Measure the delta, exchange the reports, and agree on which buffers will travel."""
        with record_function("loco::round_report"):
            own = self.whole.read()
            delta = self.whole.delta(own, self.pending)
            work = self.start_report(self.whole, own, delta, ends_round, is_swapped)
            reports = self.wait_for_reports(work)
            self.buffers.agree_on_changes()
        return _Reported(delta if work.is_finite else delta.zero_(), work.is_finite, reports)

    def _finish_round(self, reported: _Reported) -> None:
        """Compute the new common weights, write them to the model, and begin the next round from them."""
        counts, reports = self.counts, reported.reports
        # A group that skipped the round's last step may come one step late.
        first = min(step for step, ends in zip(reports.steps, reports.ends_round, strict=True) if ends)
        due_at = first - first % self.interval
        common = self._common_weights(reported, due_at - counts.last_round, commit=True)
        self._write(common, reports)
        if common is not None:
            self.whole.start.copy_(common)
        self.buffers.end_round()
        counts.last_round, counts.rounds = due_at, counts.rounds + 1
        self.count_left_out(reports)
        if not reported.is_finite:
            self.repair()

    def _common_weights(self, reported: _Reported, steps: int, commit: bool) -> Tensor | None:
        """Return this rank's shard of the weights that end a round of `steps` steps, or None to keep the present ones.

        Without `commit`, the outer momentum and the stored compression error stay as they were.
        """
        whole, (delta, is_finite, reports) = self.whole, reported
        if not reports.healthy:
            return whole.start
        if reports.needs_exact_mean:
            common = self.average_weights(whole, whole.read(), is_finite, reports)
            if commit:
                whole.outer.reset()
                self.exchange.compressor.clear()
            return common
        if reports.is_swapped and not commit:
            return self.average_weights(whole, whole.read(), is_finite, reports)
        # What was written to the weights after the last round, with no step since, is the user's, and is left alone.
        if not ((steps > 0 or self._overlaps) and reports.squares.any()):
            return None
        pins = whole.start_pins(whole.read(), reports)
        whole.outer.prepare(delta)
        self._average_delta(delta, steps, commit)
        # `progress` is the fraction of a round that the delta covers. With overlap, each fragment's round starts at
        # a different step, so on average they are half way through.
        progress = 0.5 if self._overlaps else min(1.0, steps / self.interval)
        with record_function("loco::round_outer_step"):
            return whole.step(delta, reports, pins, self.counts.rounds, progress, commit)

    def _average_delta(self, delta: Tensor, steps: int, commit: bool) -> None:
        """Replace `delta` by its mean over the groups."""
        compressor, sharding = self.exchange.compressor, self.whole.sharding
        if commit:
            self.check.record_delta(self.counts.rounds, sharding, delta)
            with self.all_reduce_replacing(steps):
                sharding.average(delta)
            self.check.check_mean(delta)
            self.counts.relative_error = compressor.last_pass()[0]
        else:
            errors = compressor.errors.records.to("cpu", copy=True)
            with self.all_reduce_replacing(steps=0):
                sharding.average(delta)
            compressor.errors.records.copy_(errors)

    def _write(self, common: Tensor | None, reports: Reports) -> None:
        """Put the common weights into the model, and give all ranks the same buffers."""
        with record_function("loco::round_write"):
            if common is not None:
                self.whole.write(common)
                self.check.check_weights(self.whole.weights())
            self.buffers.broadcast(reports.buffers_from)

    # `Overlap` uses the rest too.

    def start_report(
        self, fragment: Fragment, own: Tensor, delta: Tensor, ends_round: bool, is_swapped: bool = False
    ) -> ReportWork:
        """Start to send this group's report on its `own` weights of a fragment, and their `delta`."""
        # Every report has room for all parameters, so that reports on different fragments have one size.
        squares = delta.new_zeros(len(self.model.sizes), dtype=torch.float64)
        squares[fragment.parameters] = fragment.sharding.squares(delta)
        ties = squares.new_zeros(len(squares), len(Tie))
        ties[fragment.parameters] = fragment.ties(own)
        finite_buffers = True
        if fragment is self.whole:
            self.buffers.detect_changes()
            finite_buffers = self.buffers.are_finite()
        start = fragment.fingerprint(fragment.start)
        return ReportWork(
            self._group, ends_round, self.counts.steps, start, squares, ties, finite_buffers, is_swapped
        )

    def wait_for_reports(self, work: ReportWork) -> Reports:
        """Wait for all groups' reports, and raise if `overlap_rounds` is on and only some groups are still training."""
        reports = work.wait()
        if self._overlaps and any(reports.ends_round) and not all(reports.ends_round):
            raise LoCoError(
                "Some ranks have stopped training while others go on. With overlap_rounds, all must take the same "
                "number of steps, and call synchronize() after the same ones."
            )
        self.inspect(reports)
        return reports

    @contextmanager
    def all_reduce_replacing(self, steps: int) -> Iterator[None]:
        """Label an all-reduce of deltas, and count it as replacing the bf16 gradients of `steps` steps.

        That count is the numerator of `loco/compression_ratio`.
        """
        traffic = self.exchange.traffic
        before = traffic.bf16
        with record_function("loco::round_all_reduce"):
            yield
        traffic.bf16 = before + (traffic.bf16 - before) * steps

    def average_weights(self, fragment: Fragment, own: Tensor, is_finite: bool, reports: Reports) -> Tensor:
        """Average the groups' weights themselves, uncompressed and in place of `own`.

        This is the fallback for weights that are not the result of one round's training.
        """
        if reports.starts_differ and not self._warned_of_starts:
            self._warned_of_starts = True
            world.warn(
                "The replica groups began this round from different weights, so LoCo averages the weights themselves, "
                "uncompressed. Load the same weights on all ranks, and call synchronize() before you take a copy of "
                "the weights to load later."
            )
        count = self._group.num_groups
        self.exchange.traffic.add(2 * own.nbytes * (count - 1) // count, 0)
        with record_function("loco::round_all_reduce"):
            return fragment.exact_mean(own if is_finite else own.zero_(), reports.healthy)

    def count_left_out(self, reports: Reports) -> None:
        """Count the groups whose delta was not finite, and warn if there are any."""
        count = self._group.num_groups
        if left_out := count - reports.healthy:
            self.counts.left_out += left_out
            world.warn(
                f"LoCo left {left_out} of {count} replica groups out of the round at step {min(reports.steps)}, since "
                "their weights were not finite. They go on from the common weights, with their optimizer's state at "
                "zero. If this repeats, lower the learning rate, or check those nodes' data and hardware."
            )
