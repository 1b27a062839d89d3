"""Keeping the node's copies of the weights up to date, while hiding the link behind the forward pass."""

import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm import streams
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.weights.changes import EDITED, PREFETCHED, UNCHANGED, ChangeTracker
from loco_hf.comm.weights.node_copy import Delta, NodeCopy
from loco_hf.comm.work import Work

# What the weights in flight may hold on a rank. The rest are sent as these arrive.
MAX_BYTES_IN_FLIGHT = 1 << 29
# After a step has left a parameter unchanged, this many steps in a row must move it before it is prefetched again.
STEPS_TO_RESUME_PREFETCH = 3


@dataclass(eq=False)
class _CopyState:
    copy: NodeCopy
    read_shard: Callable[[], Tensor]
    rows: slice
    """Where its parameters lie among the tracker's."""
    prefetched: Delta | None = None
    """What was sent after the step. The next dirty check decides whether to accept it."""
    updates: list[Work] = field(default_factory=list)
    """What is in flight and accepted."""
    bytes_in_flight: int = 0
    changed: bool = False
    """Whether the copy has changed since `refresh` last returned."""


class WeightPrefetcher:
    """Sends weight deltas right after the optimizer's step, so that each module later waits only for its own.

    A step goes through three calls:

    1. `prefetch` sends the delta of every parameter that the last steps moved. This is a guess, since asking the other
       ranks what this step changed would cost a round trip.
    2. `dirty_check` has the ranks agree on what really changed. It accepts the prefetched deltas that were right, and
       sends whatever else is needed.
    3. `refresh` waits for one copy's updates, just before that copy is used.

    The copies come out bit for bit as they would without prefetching. All that decides what is sent, and in which
    order, is the same on every rank.

    Args:
        exchange: The install's shared state.
        group: The ranks that the weights are sharded over.
        names: All parameters that will be in a copy.
        masters: Returns this rank's shard of the master weights of each of `names`.
    """

    def __init__(
        self,
        exchange: Exchange,
        group: dist.ProcessGroup,
        names: Sequence[str],
        masters: Callable[[], list[Tensor]],
    ) -> None:
        exchange.allow_several_in_flight(exchange.weight_link(group))
        self._tracker = ChangeTracker(
            exchange.dirty_check_link(group), names, masters, exchange.device, exchange.config.backend
        )
        self._rows = {name: row for row, name in enumerate(names)}
        self._states: dict[NodeCopy, _CopyState] = {}
        self._order_of_use: dict[_CopyState, None] = {}
        # What each copy still needs, in full and as a delta, and has not been sent for lack of room.
        self._unsent: dict[_CopyState, tuple[set[str], set[str]]] = {}
        self._steps_until_prefetch = dict.fromkeys(names, 1)
        self._has_prefetched = False
        self._stream_order = streams.StreamOrder(exchange.device)

    def add(self, copy: NodeCopy, read_shard: Callable[[], Tensor]) -> None:
        """Keep `copy` up to date. `read_shard` returns this rank's master weights in the copy's layout and dtype."""
        rows = [self._rows[name] for name in copy.names]
        self._states[copy] = _CopyState(copy, read_shard, slice(min(rows), max(rows) + 1))

    def before_step(self) -> None:
        """Record that whatever has changed so far was not changed by the optimizer."""
        self._tracker.before_step()

    def after_step(self) -> None:
        """Record what the optimizer has changed."""
        self._tracker.after_step()

    def make_exact(self) -> None:
        """Have the next update make every copy equal to its master weights, as they are after a resume."""
        self._tracker.make_exact()

    def prefetch(self) -> None:
        """Start sending the deltas of a step whose weights are complete. It does not wait for them to arrive."""
        if self._should_prefetch() and not self._has_prefetched:
            self._prefetch()

    @torch.no_grad()
    def dirty_check(self, copies: Iterable[NodeCopy]) -> list[NodeCopy]:
        """Find what has changed in `copies` on any rank, and start sending it.

        All ranks must call it, and it waits for the device.

        Returns:
            The copies that an earlier check has updated, and that nothing has used since.
        """
        self._stream_order.enter()
        chosen = self._with_those_between([self._states[copy] for copy in copies])
        unused = [state.copy for state in chosen if state.changed or state.updates]
        rows = slice(min(state.rows.start for state in chosen), max(state.rows.stop for state in chosen))
        changes, any_has_prefetched = self._tracker.agree(
            rows, self._has_prefetched if self._should_prefetch() else None
        )
        if any_has_prefetched and not self._has_prefetched:
            # This rank has skipped the step, and the others wait for its part.
            self._tracker.before_step()
            self._prefetch()
        self._has_prefetched = False
        for state in chosen:
            self._wait(state)
            self._plan_update(state, changes)
        if any(change != UNCHANGED for change in changes.values()):
            for name, change in changes.items():
                steps = {UNCHANGED: STEPS_TO_RESUME_PREFETCH, EDITED: 1}
                self._steps_until_prefetch[name] = steps.get(
                    change, max(0, self._steps_until_prefetch[name] - 1)
                )
        self._send_while_there_is_room()
        return unused

    @torch.no_grad()
    def refresh(self, copy: NodeCopy) -> bool:
        """Bring `copy` up to date as of the last dirty check, and return whether it has changed since the last call."""
        self._stream_order.enter()
        state = self._states[copy]
        self._order_of_use.setdefault(state)
        if state in self._unsent:
            self._send(state)
        if state.updates:
            self._wait(state)
            self._send_while_there_is_room()
        changed, state.changed = state.changed, False
        return changed

    def close(self) -> None:
        """Drop the copies and what is in flight.

        It first waits for the last step's deltas, since a slower rank could not send its own once the process groups
        are gone. After an error it waits for nothing, since another rank may have failed.
        """
        if sys.exc_info()[0] is None and dist.is_initialized():
            # A rank that has skipped the last step sends nothing, and closes its connections.
            with suppress(RuntimeError):
                for state in self._states.values():
                    if state.prefetched:
                        state.prefetched.accept(()).wait()
        self._states.clear()
        self._order_of_use.clear()
        self._unsent.clear()

    def _should_prefetch(self) -> bool:
        """Return whether a step is followed by a prefetch. The answer is the same before and after that prefetch."""
        has_unchecked_prefetch = not self._has_prefetched and any(
            state.prefetched for state in self._states.values()
        )
        return not self._unsent and not has_unchecked_prefetch and 0 in self._steps_until_prefetch.values()

    @torch.no_grad()
    def _prefetch(self) -> None:
        self._stream_order.enter()
        self._has_prefetched = True
        self._tracker.mark_prefetched()
        for state in self._states.values():
            self._wait(state)
        total = 0
        for state in self._in_order_of_use():
            if names := frozenset(name for name in state.copy.names if not self._steps_until_prefetch[name]):
                size = state.copy.bytes_in_flight((), names)
                if total and total + size > MAX_BYTES_IN_FLIGHT:
                    return
                state.prefetched, total = state.copy.send_delta(state.read_shard(), names), total + size

    def _plan_update(self, state: _CopyState, changes: dict[str, int]) -> None:
        """Accept the prefetched deltas that are still right, and note what else the copy needs."""
        if delta := state.prefetched:
            _, still_right = self._tracker.take(name for name in delta.names if changes[name] == PREFETCHED)
            state.prefetched, state.bytes_in_flight = None, state.copy.bytes_in_flight((), delta.names)
            state.updates.append(delta.accept(still_right))
        exact, moved = self._tracker.take(state.copy.names)
        if exact or moved:
            exact_before, moved_before = self._unsent.get(state, (set(), set()))
            self._unsent[state] = exact | exact_before, (moved | moved_before) - exact - exact_before

    def _send_while_there_is_room(self) -> None:
        if not self._unsent:
            return
        total = sum(state.bytes_in_flight for state in self._states.values())
        for state in self._in_order_of_use():
            if state in self._unsent:
                size = state.copy.bytes_in_flight(*self._unsent[state])
                if total and total + size > MAX_BYTES_IN_FLIGHT:
                    return
                self._send(state)
                total += size

    def _send(self, state: _CopyState) -> None:
        exact, moved = self._unsent.pop(state)
        state.bytes_in_flight += state.copy.bytes_in_flight(exact, moved)
        state.updates.append(state.copy.start_update(state.read_shard(), exact, moved))

    def _wait(self, state: _CopyState) -> None:
        while state.updates:
            state.updates.pop(0).wait()
            state.bytes_in_flight, state.changed = 0, True

    def _in_order_of_use(self) -> list[_CopyState]:
        return [
            *self._order_of_use,
            *(each for each in self._states.values() if each not in self._order_of_use),
        ]

    def _with_those_between(self, chosen: list[_CopyState]) -> list[_CopyState]:
        """Widen the choice to one range of the tracker's rows, in which no copy lies only in part."""
        while True:
            first, last = min(each.rows.start for each in chosen), max(each.rows.stop for each in chosen)
            touched = [
                each for each in self._states.values() if each.rows.start < last and first < each.rows.stop
            ]
            if all(first <= each.rows.start and each.rows.stop <= last for each in touched):
                return touched
            chosen = touched
