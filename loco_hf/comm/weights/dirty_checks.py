"""When to look for edits. A look waits for all ranks, so there is one for all that a forward pass may gather."""

from collections.abc import Collection, Iterable

from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.prefetch import WeightPrefetcher


class DirtyChecks:
    def __init__(self, feed: WeightPrefetcher) -> None:
        self._feed = feed
        self._in_pass: Collection[NodeCopy] = ()
        # Looked at in this forward pass, and at all since they were last doubted.
        self._checked: set[NodeCopy] = set()
        self._known: set[NodeCopy] = set()

    def follow(self, in_pass: Collection[NodeCopy]) -> None:
        """A forward pass begins, or with no copies ends. Outside any, each gather has a look of its own."""
        self._in_pass = in_pass
        self._checked.clear()

    def doubt(self, copies: Collection[NodeCopy]) -> None:
        self._checked.difference_update(copies)
        self._known.difference_update(copies)

    def before_gather(self, copies: Iterable[NodeCopy], in_backward: bool) -> list[NodeCopy]:
        """It returns the copies that may change again though nothing has gathered their last change."""
        # Backward must see the weights that forward saw, even after an edit that nobody has announced.
        settled = self._known if in_backward else self._checked
        wanted = [copy for copy in copies if copy not in settled]
        if not wanted:
            return []
        wanted += [copy for copy in self._in_pass if copy not in settled]
        unused = self._feed.look(wanted)
        self._known.update(wanted)
        self._checked.update(wanted if self._in_pass else ())
        return unused
