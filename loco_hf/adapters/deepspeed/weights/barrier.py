"""A barrier that gives a clear error if only some ranks reach it, where a collective would hang."""

import sys
import time
import uuid
from datetime import timedelta

import torch
import torch.distributed as dist

from loco_hf.adapters.private import require
from loco_hf.comm import groups, world
from loco_hf.errors import LoCoError

SECONDS_BEFORE_WARNING, LONGEST_PAUSE = 20.0, 0.2
DEFAULT_TIMEOUT = timedelta(minutes=10)


class StoreBarrier:
    """A barrier that counts arrivals in torch's key-value store, and so leaves the process groups alone."""

    def __init__(self, device: torch.device) -> None:
        require(dist.distributed_c10d, "_get_default_store")
        assert dist.group.WORLD is not None
        # Ranks that went on are in a collective. This one must give its reason before they time out.
        self._patience = (groups.timeout_of(dist.group.WORLD, device) or DEFAULT_TIMEOUT).total_seconds() / 2

    def open(self) -> None:
        """Agree on a new key, since the store may outlive a run that was killed. All ranks must call it."""
        self._key = f"loco/barrier/{world.all_gather_object(uuid.uuid4().hex)[0]}"
        # A whole run may be inside an `except`, as after a resume that failed.
        self._earlier_error = id(sys.exc_info()[1])

    def is_unwinding(self) -> bool:
        """Return whether an exception is being handled. It may be this rank's alone, so the others may never come."""
        error = sys.exc_info()[1]
        return error is not None and id(error) != self._earlier_error

    def wait(self, advice: str) -> None:
        """Wait for all ranks. If they do not come in time, raise an error that ends with `advice`."""
        store, size = dist.distributed_c10d._get_default_store(), world.size()
        count, start, warned = store.add(self._key, 1), time.monotonic(), False
        complete = -(-count // size) * size
        while count < complete:
            waited = time.monotonic() - start
            if waited > self._patience:
                if store.add(self._key, -1) + 1 < complete:
                    raise LoCoError(f"Rank {world.rank()} waited {waited:.0f} s for the others. {advice}")
                # The last one came just now, and counts on this one.
                store.add(self._key, 1)
            elif waited > SECONDS_BEFORE_WARNING and not warned:
                world.logger.warning(f"LoCo on rank {world.rank()} is waiting for the others. {advice}")
                warned = True
            time.sleep(min(LONGEST_PAUSE, 0.001 + waited / 10))
            count = store.add(self._key, 0)
