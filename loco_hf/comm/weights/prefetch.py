"""Keeping the node's copies of the weights up to date, while hiding the link behind the forward pass."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm import streams
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.outbox import WAVES
from loco_hf.comm.weights.changes import EDITED, UNCHANGED, ChangeTracker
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
    has_stepped: bool = False
    """Whether an optimizer has stepped on this rank since the copy's last dirty check."""
    updates: list[Work] = field(default_factory=list)
    """What is in flight and accepted."""
    bytes_in_flight: int = 0
    changed: bool = False
    """Whether the copy has changed since `refresh` last returned."""


class WeightPrefetcher:
    """Sends all weight deltas as a forward pass begins, so that each module later waits only for its own.

    1. `dirty_check` asks the other ranks what has changed. After a step it does not wait for the answer, which would
       cost a round trip, and prefetches every parameter that the last steps moved.
    2. With the answer it accepts the prefetched deltas that were right, and sends whatever else is needed.
    3. `refresh` waits for one copy's updates, just before that copy is used.

    Nothing is sent in the optimizer's step, which one rank alone may skip.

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
        self._link, config = exchange.weight_link(group), exchange.config
        self._tracker = ChangeTracker(
            exchange.dirty_check_link(group),
            names,
            masters,
            exchange.device,
            config.backend,
            exchange.compressor.sizes,
        )
        self._rows = {name: row for row, name in enumerate(names)}
        self._states: dict[NodeCopy, _CopyState] = {}
        self._order_of_use: dict[_CopyState, None] = {}
        # What each copy still needs, in full and as a delta, and has not been sent for lack of room.
        self._unsent: dict[_CopyState, tuple[set[str], set[str]]] = {}
        self._steps_until_prefetch = dict.fromkeys(names, 1)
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
        for state in self._states.values():
            state.has_stepped = True

    def make_exact(self) -> None:
        """Have the next update make every copy equal to its master weights, as they are after a resume."""
        self._tracker.make_exact()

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
        has_stepped = any(state.has_stepped for state in chosen)
        question = self._tracker.start_agreeing(rows, has_stepped)
        for state in chosen:
            self._wait(state)
        in_full = set(self._tracker.always_in_full)
        prefetched = self._prefetch(chosen, in_full) if has_stepped else {}
        changes, any_has_stepped = self._tracker.finish_agreeing(rows, question)
        if any_has_stepped and not has_stepped:
            # This rank has skipped the step, and the others wait for its part.
            prefetched = self._prefetch(chosen, in_full)
        for state in chosen:
            state.has_stepped = False
            self._plan_update(state, *prefetched.get(state, (set(), None)))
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

        It first waits for updates that no module has used, since a slower rank could not send its own once the process
        groups are gone. After an error it waits for nothing, since another rank may have failed.
        """
        if sys.exc_info()[0] is None and dist.is_initialized():
            # A faster rank may have closed its connections.
            with suppress(RuntimeError), torch.no_grad():
                for state in self._states.values():
                    self._wait(state)
        self._states.clear()
        self._order_of_use.clear()
        self._unsent.clear()

    def _prefetch(
        self, chosen: list[_CopyState], in_full: set[str]
    ) -> dict[_CopyState, tuple[set[str], Delta | None]]:
        """Start sending what the last steps moved, and return each copy's names sent in full, and its delta."""
        sent: dict[_CopyState, tuple[set[str], Delta | None]] = {}
        if self._unsent:
            return sent
        total, wanted = 0, set(chosen)
        with self._link.outbox.together():
            for state in self._in_waves([each for each in self._in_order_of_use() if each in wanted]):
                names = {name for name in state.copy.names if not self._steps_until_prefetch[name]}
                if not names:
                    continue
                exact, moved = names & in_full, frozenset(names - in_full)
                size = state.copy.bytes_in_flight(exact, moved)
                if total and total + size > MAX_BYTES_IN_FLIGHT:
                    break
                shard, state.bytes_in_flight, total = state.read_shard(), size, total + size
                if exact:
                    state.updates.append(state.copy.start_update(shard, exact, ()))
                sent[state] = exact, state.copy.send_delta(shard, moved) if moved else None
        return sent

    def _in_waves(self, states: list[_CopyState]) -> Iterator[_CopyState]:
        """Yield the states, and send what has been held back after each wave's share of them."""
        for index, state in enumerate(states, start=1):
            yield state
            if index % -(-len(states) // WAVES) == 0:
                self._link.outbox.send()

    def _plan_update(self, state: _CopyState, in_full: set[str], delta: Delta | None) -> None:
        """Accept what was prefetched and is still right, and note what else the copy needs."""
        self._tracker.take(in_full)
        if delta:
            state.updates.append(delta.accept(self._tracker.take_deltas(delta.names)))
        exact, moved = self._tracker.take(state.copy.names)
        if exact or moved:
            exact_before, moved_before = self._unsent.get(state, (set(), set()))
            self._unsent[state] = exact | exact_before, (moved | moved_before) - exact - exact_before

    def _send_while_there_is_room(self) -> None:
        if not self._unsent:
            return
        total = sum(state.bytes_in_flight for state in self._states.values())
        with self._link.outbox.together():
            for state in self._in_waves([each for each in self._in_order_of_use() if each in self._unsent]):
                size = state.copy.bytes_in_flight(*self._unsent[state])
                if total and total + size > MAX_BYTES_IN_FLIGHT:
                    break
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
