"""Keeping the node's copies current: changes leave after the optimizer's step, and a unit waits only for its own."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm import streams
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.stages import Finish
from loco_hf.comm.weights.changes import EDITED, FRESH, SENT, ChangeTracker
from loco_hf.comm.weights.node_copy import Difference, NodeCopy

# What the weights under way may hold on a rank. The rest leave as these arrive.
MAX_BYTES_IN_FLIGHT = 1 << 29
# Steps in a row that must move a parameter that once stood still, before its change is sent unasked again.
STEPS_TO_TRUST = 3


@dataclass(eq=False)
class _Fed:
    copy: NodeCopy
    read_shard: Callable[[], Tensor]
    rows: slice
    """Of its parameters in the watch."""
    ahead: Difference | None = None
    """Sent after the step, and not yet known to be what is due."""
    arriving: list[Finish] = field(default_factory=list)
    size: int = 0
    changed: bool = False


class WeightPrefetcher:
    """The ranks cannot ask each other what a step has changed without waiting a round trip. So they send ahead
    what the last step moved, and `look` then says which of that to apply, and what else is due. The copies come
    out the same to the bit as if nothing had been sent ahead.

    All that decides what is sent, and in which order, is the same on every rank.
    """

    def __init__(
        self,
        exchange: Exchange,
        group: dist.ProcessGroup,
        names: Sequence[str],
        masters: Callable[[], list[Tensor]],
    ) -> None:
        """`masters` gives this rank's shard of each of `names`."""
        exchange.keep_several_under_way(exchange.weight_link(group))
        self._watch = ChangeTracker(
            exchange.notes_link(group), names, masters, exchange.device, exchange.config.backend
        )
        self._rows = {name: row for row, name in enumerate(names)}
        self._fed: dict[NodeCopy, _Fed] = {}
        self._met: dict[_Fed, None] = {}
        self._due: dict[_Fed, tuple[set[str], set[str]]] = {}
        self._doubts = dict.fromkeys(names, 1)
        self._has_sent_ahead = False
        self._turns = streams.StreamOrder(exchange.device)

    def add(self, copy: NodeCopy, read_shard: Callable[[], Tensor]) -> None:
        """`read_shard` gives this rank's masters as the copy lays them out, and in its dtype."""
        rows = [self._rows[name] for name in copy.names]
        self._fed[copy] = _Fed(copy, read_shard, slice(min(rows), max(rows) + 1))

    def before_step(self) -> None:
        self._watch.before_step()

    def after_step(self) -> None:
        self._watch.after_step()

    def make_exact(self) -> None:
        self._watch.make_exact()

    def send_ahead(self) -> None:
        """Call it when a step's weights are complete. It waits for no other rank."""
        if self._expects_changes() and not self._has_sent_ahead:
            self._send_ahead()

    @torch.no_grad()
    def look(self, copies: Iterable[NodeCopy]) -> list[NodeCopy]:
        """Learn what has changed in `copies` on any rank, and send it. All must call it; it waits for the device.

        It returns those that an earlier look has changed, with no `refresh` since.
        """
        self._turns.take()
        chosen = self._with_those_between([self._fed[copy] for copy in copies])
        unused = [fed.copy for fed in chosen if fed.changed or fed.arriving]
        rows = slice(min(fed.rows.start for fed in chosen), max(fed.rows.stop for fed in chosen))
        changes, any_has_sent = self._watch.agree(
            rows, self._has_sent_ahead if self._expects_changes() else None
        )
        if any_has_sent and not self._has_sent_ahead:
            # This rank has skipped the step, and the others wait for its part.
            self._watch.before_step()
            self._send_ahead()
        self._has_sent_ahead = False
        for fed in chosen:
            self._finish(fed)
            self._settle(fed, changes)
        if any(changes.values()):
            for name, change in changes.items():
                doubts = {FRESH: STEPS_TO_TRUST, EDITED: 1}.get(change, self._doubts[name] - 1)
                self._doubts[name] = max(0, doubts)
        self._fill_window()
        return unused

    @torch.no_grad()
    def refresh(self, copy: NodeCopy) -> bool:
        """Bring `copy` up to the last `look`, and say whether it has changed since the last call."""
        self._turns.take()
        fed = self._fed[copy]
        self._met.setdefault(fed)
        if fed in self._due:
            self._send(fed)
        if fed.arriving:
            self._finish(fed)
            self._fill_window()
        changed, fed.changed = fed.changed, False
        return changed

    def close(self) -> None:
        """It waits for nothing, since another rank may have failed."""
        self._fed.clear()
        self._met.clear()
        self._due.clear()

    def _expects_changes(self) -> bool:
        """Whether a step is followed by `_send_ahead`. That does not depend on whether this rank has done so."""
        unsettled = not self._has_sent_ahead and any(fed.ahead for fed in self._fed.values())
        return not self._due and not unsettled and 0 in self._doubts.values()

    @torch.no_grad()
    def _send_ahead(self) -> None:
        self._turns.take()
        self._has_sent_ahead = True
        self._watch.mark_sent()
        for fed in self._fed.values():
            self._finish(fed)
        total = 0
        for fed in self._in_forward_order():
            if names := frozenset(name for name in fed.copy.names if not self._doubts[name]):
                size = fed.copy.bytes_in_flight((), names)
                if total and total + size > MAX_BYTES_IN_FLIGHT:
                    return
                fed.ahead, total = fed.copy.send_difference(fed.read_shard(), names), total + size

    def _settle(self, fed: _Fed, changes: dict[str, int]) -> None:
        if ahead := fed.ahead:
            _, right = self._watch.take(name for name in ahead.names if changes[name] == SENT)
            fed.ahead, fed.size = None, fed.copy.bytes_in_flight((), ahead.names)
            fed.arriving.append(lambda: ahead.apply(right))
        exact, moved = self._watch.take(fed.copy.names)
        if exact or moved:
            exact_before, moved_before = self._due.get(fed, (set(), set()))
            self._due[fed] = exact | exact_before, (moved | moved_before) - exact - exact_before

    def _fill_window(self) -> None:
        if not self._due:
            return
        total = sum(fed.size for fed in self._fed.values())
        for fed in self._in_forward_order():
            if fed in self._due:
                size = fed.copy.bytes_in_flight(*self._due[fed])
                if total and total + size > MAX_BYTES_IN_FLIGHT:
                    return
                self._send(fed)
                total += size

    def _send(self, fed: _Fed) -> None:
        exact, moved = self._due.pop(fed)
        fed.size += fed.copy.bytes_in_flight(exact, moved)
        fed.arriving.append(fed.copy.send(fed.read_shard(), exact, moved))

    def _finish(self, fed: _Fed) -> None:
        while fed.arriving:
            fed.arriving.pop(0)()
            fed.size, fed.changed = 0, True

    def _in_forward_order(self) -> list[_Fed]:
        return [*self._met, *(fed for fed in self._fed.values() if fed not in self._met)]

    def _with_those_between(self, chosen: list[_Fed]) -> list[_Fed]:
        """The watch is asked about one run of rows, and no copy may lie half in it."""
        while True:
            first, last = min(fed.rows.start for fed in chosen), max(fed.rows.stop for fed in chosen)
            touched = [fed for fed in self._fed.values() if fed.rows.start < last and first < fed.rows.stop]
            if all(first <= fed.rows.start and fed.rows.stop <= last for fed in touched):
                return touched
            chosen = touched
