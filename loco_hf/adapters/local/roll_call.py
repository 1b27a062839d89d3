"""Finding out whether all ranks make a call, without a collective that would hang if some do not."""

import time
import uuid
from collections.abc import Sequence
from datetime import timedelta

import torch.distributed as dist

from loco_hf.adapters.private import require
from loco_hf.comm import world

# How long a rank waits for the others: normally at least the first, and the second if they never came last time.
WAIT_SECONDS, SHORT_WAIT_SECONDS = 15.0, 2.0
POLL_SECONDS = 0.02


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
        self.note_meeting()

    def note_meeting(self) -> None:
        """Record that all ranks are at about the same point now."""
        self._met_at = time.monotonic()

    def all_come(self, occasion: str, node: Sequence[int] = ()) -> bool:
        """Return whether all ranks call this with the same `occasion`. All that call it get the same answer.

        If this rank's `node` has several ranks and all of them come, that is taken as proof that the rest will.
        """
        count, verdict = f"{self._prefix} {occasion} count", f"{self._prefix} {occasion} verdict"
        if len(node) > 1 and self._store.add(f"{count} of node {node[0]}", 1) == len(node):
            self._store.compare_set(verdict, "", str(True))
        began = time.monotonic()
        was_alone = self._last_count is not None and self._store.add(self._last_count, 0) < world.size()
        self._last_count = count
        # A slower node falls further behind, the longer it is since all have met.
        wait = SHORT_WAIT_SECONDS if was_alone else WAIT_SECONDS + began - self._met_at
        deadline, present = began + min(wait, self._longest_wait), self._store.add(count, 1)
        while present < world.size() and time.monotonic() < deadline and not self._store.check([verdict]):
            time.sleep(POLL_SECONDS)
            present = self._store.add(count, 0)
        # Only the first verdict is stored, so a rank that comes too late learns that the others have gone on.
        return bool(self._store.compare_set(verdict, "", str(present >= world.size())) == b"True")
