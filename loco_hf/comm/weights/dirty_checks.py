"""Deciding when to check whether the master weights have changed."""

from collections.abc import Collection, Iterable

from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.prefetch import WeightPrefetcher


class DirtyChecks:
    """Runs the prefetcher's dirty check before a copy is gathered, but as seldom as is safe.

    A check waits for all ranks. So a forward pass has only one, which covers every copy that the pass may gather.
    """

    def __init__(self, prefetcher: WeightPrefetcher) -> None:
        self._prefetcher = prefetcher
        self._in_pass: Collection[NodeCopy] = ()
        self._checked_in_pass: set[NodeCopy] = set()
        self._ever_checked: set[NodeCopy] = set()

    def set_forward_pass(self, copies: Collection[NodeCopy]) -> None:
        """Begin a forward pass that may gather `copies`, or with none, end it.

        Outside a forward pass, each gather has a check of its own.
        """
        self._in_pass = copies
        self._checked_in_pass.clear()

    def invalidate(self, copies: Collection[NodeCopy]) -> None:
        """Have `copies` checked before their next gather, even if that is in a backward pass."""
        self._checked_in_pass.difference_update(copies)
        self._ever_checked.difference_update(copies)

    def before_gather(self, copies: Iterable[NodeCopy], in_backward: bool) -> list[NodeCopy]:
        """Run a dirty check if one of `copies` needs it.

        Returns:
            The copies whose previous update no gather has used, so that the self-check has not seen it.
        """
        # Backward must see the weights that forward saw, even after an edit that nobody has announced.
        checked = self._ever_checked if in_backward else self._checked_in_pass
        wanted = [copy for copy in copies if copy not in checked]
        if not wanted:
            return []
        wanted += [copy for copy in self._in_pass if copy not in checked]
        unused = self._prefetcher.dirty_check(wanted)
        self._ever_checked.update(wanted)
        self._checked_in_pass.update(wanted if self._in_pass else ())
        return unused
