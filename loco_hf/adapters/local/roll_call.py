"""Finding out whether all ranks make a call, without a collective that would hang if some do not."""

import time
import uuid
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from enum import Enum

import torch.distributed as dist

from loco_hf.adapters.private import require
from loco_hf.comm import world

# How long a rank waits for the others: normally at least the first, and the second if they never came last time.
WAIT_SECONDS, SHORT_WAIT_SECONDS = 15.0, 2.0
POLL_SECONDS = 0.02


class Verdict(Enum):
    """How a roll call has ended."""

    ALL_CAME = "all came"
    ONE_TRAINS_ON = "one trains on"
    TIME_RAN_OUT = "time ran out"


class RollCall:
    """Has ranks sign in on torch's key-value store, and settles once and for all whether everyone came in time."""

    def __init__(self, collective_timeout: timedelta | None) -> None:
        """Agree on a prefix for the keys. All ranks must call it."""
        require(dist.distributed_c10d, "_get_default_store")
        self._store = dist.distributed_c10d._get_default_store()
        self._prefix = f"loco roll call {world.all_gather_object(uuid.uuid4().hex)[0]}"
        # The others may be waiting in a barrier meanwhile.
        self._longest_wait = (collective_timeout or timedelta(minutes=10)).total_seconds() / 2
        self._last_count: str | None = None
        self._times_asked: Counter[int] = Counter()
        self.note_meeting()

    def note_meeting(self) -> None:
        """Record that all ranks are at about the same point now."""
        self._met_at = time.monotonic()

    def all_come(self, occasion: str, node: Sequence[int] = ()) -> bool:
        """Return whether all ranks call this with the same `occasion`. All that call it get the same answer.

        If this rank's `node` has several ranks and all of them come, that is taken as proof that the rest will.
        """
        count, verdict = self._keys(occasion)
        if len(node) > 1 and self._store.add(f"{count} of node {node[0]}", 1) == len(node):
            self._store.compare_set(verdict, "", Verdict.ALL_CAME.value)
        was_alone = self._last_count is not None and self._store.add(self._last_count, 0) < world.size()
        self._last_count = count
        # A slower node falls further behind, the longer it is since all have met.
        wait = SHORT_WAIT_SECONDS if was_alone else WAIT_SECONDS + time.monotonic() - self._met_at
        return self._settle(occasion, wait) is Verdict.ALL_CAME

    def note_training(self, meeting: int) -> None:
        """Tell the others that this rank trains on after the `meeting`, without waiting for an answer."""
        with suppress(dist.DistNetworkError):  # Without a store, nobody can ask.
            self._store.set(self._training_key(meeting), "")

    def anyone_trains_on(self, meeting: int, may_be_alone: bool) -> bool:
        """Return whether some rank has trained on after the `meeting`, instead of calling this too.

        It waits until that is known, but with `may_be_alone` only briefly, since the others may be in a barrier.
        """
        self._times_asked[meeting] += 1
        occasion = f"stop {meeting} {self._times_asked[meeting]}"
        wait = WAIT_SECONDS if may_be_alone else self._longest_wait
        try:
            verdict = self._settle(occasion, wait, self._training_key(meeting))
        except dist.DistNetworkError:
            return False  # The rank that hosts the store has ended, so the run is over.
        if verdict is Verdict.ALL_CAME:
            world.barrier()  # That rank must not end while another still reads the verdict.
        return verdict is Verdict.ONE_TRAINS_ON

    def _settle(self, occasion: str, wait: float, training_key: str | None = None) -> Verdict:
        """Sign in, and wait until all ranks have, until `training_key` is set, or for `wait` seconds."""
        count, verdict = self._keys(occasion)
        deadline = time.monotonic() + min(wait, self._longest_wait)
        trains_on, present = False, self._store.add(count, 1)
        while present < world.size() and not trains_on and time.monotonic() < deadline:
            if self._store.check([verdict]):
                break
            time.sleep(POLL_SECONDS)
            # In this order, since a rank may sign in and then train on.
            trains_on = training_key is not None and self._store.check([training_key])
            present = self._store.add(count, 0)
        if present >= world.size():
            own = Verdict.ALL_CAME
        else:
            own = Verdict.ONE_TRAINS_ON if trains_on else Verdict.TIME_RAN_OUT
        # Only the first verdict is stored, so a rank that comes too late learns that the others have gone on.
        return Verdict(self._store.compare_set(verdict, "", own.value).decode())

    def _keys(self, occasion: str) -> tuple[str, str]:
        return f"{self._prefix} {occasion} count", f"{self._prefix} {occasion} verdict"

    def _training_key(self, meeting: int) -> str:
        return f"{self._prefix} training after {meeting}"
