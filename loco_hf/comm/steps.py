"""The one definition of a training step, and of a pass.

A pass is one exchange of each parameter. A step begins with a backward pass that reduces gradients. It ends when each
optimizer has stepped, has been skipped by the loss scaler, or has had its gradients zeroed.
"""

from collections.abc import Callable, Collection, Iterable


class Steps:
    """Follows this rank's steps. The adapters report what the loop does, and the `on_` callbacks hear what it means.

    Optimizers are given by their index. Nothing here communicates, since one rank alone may skip a step.
    """

    def __init__(self) -> None:
        self.count_reduces: Callable[[], int] = lambda: 0
        """Returns a count that grows in each backward pass that averages gradients."""
        self.in_backward: Callable[[], bool] = lambda: False
        """Tells whether a backward pass is running. No step ends there, even if an optimizer steps."""
        self.on_update: Callable[[], None] = lambda: None
        """Is called when the first optimizer has stepped on a new gradient."""
        self.on_discard: Callable[[], None] = lambda: None
        """Is called when an averaged gradient is thrown away."""
        self.on_end: Callable[[bool, bool], None] = lambda may_change_weights, was_discarded: None
        """Is called at the end of each step. It `was_discarded` if no optimizer or loss scaler was asked to step."""
        self.has_updated = False
        """Whether any optimizer has stepped on a gradient."""
        self._in_pass: set[str] = set()
        self._is_stepping = False
        # These hold the count of reduces at the last of their events.
        self._updated_at = self._ended_at = self._asked_at = 0
        self._forward_at = -1
        self.follow(optimizers=1)

    def follow(self, optimizers: int) -> None:
        """Say how many optimizers there are."""
        self._stepped_at, self._done_at = [0] * optimizers, [0] * optimizers

    def begins_pass(self, names: Collection[str]) -> bool:
        """Record an exchange of the parameters `names`, and return whether it is the first of a pass.

        A parameter that comes again begins a pass too: a step may have several, and its end may go unseen.
        """
        if is_first := not self._in_pass or self.awaits_step(names):
            self.end_pass()
        self._in_pass.update(names)
        return is_first

    def end_pass(self) -> None:
        """Have the next exchange begin a pass."""
        self._in_pass.clear()

    def awaits_step(self, names: Iterable[str]) -> bool:
        """Return whether one of these parameters has been exchanged, and no optimizer has stepped since."""
        return not self._in_pass.isdisjoint(names)

    def has_new_gradient(self, optimizer: int) -> bool:
        """Return whether gradients have been averaged since this optimizer's last step."""
        return self.count_reduces() != self._stepped_at[optimizer]

    def before_step(self) -> None:
        """Record that an optimizer is stepping. What its closure zeroes has been used, and is not thrown away."""
        self._is_stepping = True

    def cancel_step(self) -> None:
        """Record that the optimizer was stopped before it could step."""
        self._is_stepping = False

    def after_step(self, optimizer: int, skipped: bool = False) -> None:
        """Record that an optimizer has stepped, or that its wrapper has `skipped` the step."""
        self._is_stepping, reduces = False, self.count_reduces()
        if skipped:
            self._asked_at = reduces
            self.drop([optimizer])
            return
        self._stepped_at[optimizer] = self._asked_at = reduces
        if reduces != self._updated_at:
            self._updated_at, self.has_updated = reduces, True
            self.end_pass()
            self.on_update()
        self._finish([optimizer], may_change_weights=True)

    def drop(
        self,
        optimizers: Iterable[int],
        has_gradients: Callable[[int], bool] = lambda _: True,
        is_step: bool = False,
    ) -> None:
        """Record that these optimizers' gradients are zeroed. Those that have not been applied are thrown away.

        `is_step` says that the loop is at its step, and not perhaps between a forward pass and its backward.
        """
        if self._is_stepping:
            return
        reduces = self.count_reduces()
        if is_step:
            self._asked_at = reduces
        unapplied = [index for index in optimizers if self._done_at[index] != reduces]
        if any(map(has_gradients, unapplied)):
            self.on_discard()
        self._finish(unapplied, may_change_weights=is_step or self._forward_at != reduces)

    def before_forward(self, has_gradients: Callable[[], bool]) -> None:
        """End a step that is over although only some optimizers have stepped, or the gradients were set to None."""
        reduces = self.count_reduces()
        if self._is_open() and (reduces in self._done_at or not has_gradients()):
            self._end(may_change_weights=self._forward_at != reduces)
        self._forward_at = self.count_reduces()

    def _finish(self, optimizers: Iterable[int], may_change_weights: bool) -> None:
        for index in optimizers:
            self._done_at[index] = self.count_reduces()
        if self._is_open() and min(self._done_at) == self.count_reduces():
            self._end(may_change_weights)

    def _is_open(self) -> bool:
        return self.count_reduces() != self._ended_at and not self._is_stepping and not self.in_backward()

    def _end(self, may_change_weights: bool) -> None:
        self._ended_at = self.count_reduces()
        self.on_end(may_change_weights, self._asked_at != self._ended_at)
