"""The outer sync: when rounds of the whole model run, and which weights the model holds between them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.rounds.round import Purpose, Round
from loco_hf.rounds.state import RoundState


class Backup(NamedTuple):
    """A replica group's own model, kept on the CPU while its ranks hold a preview or a checkpoint's weights."""

    weights: Tensor
    buffers: dict[str, Tensor]
    expected: list[int]
    """The fingerprints of what the model may hold meanwhile. Any other weights came from the user, and are kept."""
    is_preview: bool = False
    """Whether it was made for a preview, and not read from a checkpoint."""


class OuterSync:
    """Runs the rounds that training waits for, and the previews behind `synchronize()`."""

    def __init__(self, state: RoundState) -> None:
        self._state = state
        self.start_is_stale = True
        """Whether the common weights must be read from the model again. Weights may be loaded at any time."""
        self.backup: Backup | None = None
        self.meetings = 0
        """How often all ranks have met for a round, a preview or a load. Unlike the counts, it never goes back."""

    @property
    def is_due(self) -> bool:
        """Whether a multiple of `local_steps` has been reached since the last round."""
        counts, interval = self._state.counts, self._state.interval
        return counts.steps // interval > counts.last_round // interval

    def run_round(self) -> None:
        """End the round, so that all groups go on from new common weights.

        All ranks must call this or `preview`.
        """
        with record_function("loco::round"):
            self._finish(self._perform(Round(self._state)))

    @torch.no_grad()
    def preview(self, is_swapped: bool) -> None:
        """Give all ranks the model that the round would end with now, until `prepare_to_train` is called.

        All ranks must call it. A group that has run out of data early first takes part in the others' rounds.
        `is_swapped` says that the present weights are not those of training. They then get no outer step.
        """
        state, whole = self._state, self._state.whole
        with record_function("loco::synchronize"):
            while True:
                current = self._perform(Round(state, is_due=False, is_swapped=is_swapped))
                state.counts.steps = max(current.reports.steps)
                if current.purpose is Purpose.PREVIEW:
                    break
                self._finish(current)
                is_swapped &= current.purpose is Purpose.POSTPONE
                del current
            weights, buffers = whole.read().cpu(), state.buffers.copy_to_cpu()
            current.show()
            self.backup = Backup(weights, buffers, [whole.fingerprint(whole.read())], is_preview=True)

    @torch.no_grad()
    def average_if_different(self) -> None:
        """Give all groups the exact mean of the weights that the loop has put in place of a preview.

        All ranks must call it.
        """
        whole, group = self._state.whole, self._state.group
        self.meetings += 1
        with record_function("loco::synchronize"):
            if group.differs_from_peers(whole.fingerprint(own := whole.read())):
                whole.write(whole.exact_mean(own, group.num_groups))

    @torch.no_grad()
    def prepare_to_train(self, is_as_trained: Callable[[], bool]) -> bool:
        """Restore the backup if there is one, or restart the round if the user has loaded other weights.

        All ranks of the replica group must call it. It returns False if a backup was dropped because the user had
        replaced the weights. `is_as_trained` returns whether the model has the weights of the last step.
        """
        state, whole, group = self._state, self._state.whole, self._state.group
        backup, was_loaded = self.backup, self.start_is_stale
        self.backup, self.start_is_stale = None, False
        if backup is None:
            if was_loaded:
                state.restart()
            return True
        if not group.any(whole.fingerprint(whole.read()) not in backup.expected):
            whole.write(backup.weights.to(group.device))
        # A loop that had swapped other weights in copies those of training back, which is no replacement.
        elif not backup.is_preview or group.any(was_loaded or not is_as_trained()):
            state.restart()
            return False
        state.buffers.mark_clean()
        state.buffers.restore(backup.buffers)
        return True

    def _perform(self, current: Round) -> Round:
        self.meetings += 1
        current.prepare()
        current.perform()
        return current

    def _finish(self, current: Round) -> None:
        if current.purpose is Purpose.END:
            current.commit()
        else:
            current.abort()
            self._state.counts.take_back(current.reports.common_discards)
