"""Noticing a node that has frozen or vanished, and ending this worker so that torchrun starts again without it.

Each rank counts up on torch's key-value store, and watches the count of the next rank. That happens in threads, beside
training, so a round that takes long over a slow link is not mistaken for silence.
"""

import atexit
import functools
import itertools
import os
import sys
import threading
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from loco_hf.adapters.private import require
from loco_hf.comm import world
from loco_hf.errors import LoCoError

# A child process inherits the rank's variables, and must not beat in its place.
_STARTED = "LOCO_HF_HAS_HEARTBEAT"
_numbers = itertools.count()
_running: "_Heartbeat | None" = None


def start(timeout: float) -> None:
    """Begin to beat and to watch, or give the heartbeat that is running this `timeout`. All ranks must call it."""
    global _running
    if len(set(world.all_gather_object(_running is None))) > 1:
        raise LoCoError("LOCO_ELASTIC_TIMEOUT is set on only some nodes. Set it on all of them, or on none.")
    if _running is not None:
        _running.timeout = timeout
        return
    require(dist.distributed_c10d, "_get_default_store")
    store: Any = dist.distributed_c10d._get_default_store()
    require(store, "clone")
    # A connection of its own, since torch may hold the first one in a long wait.
    _running = _Heartbeat(store.clone, world.rank(), world.size(), timeout)


def start_before_process_group(timeout: float) -> None:
    """Begin in a worker of torchrun that has not joined the others yet. Anywhere else this does nothing.

    A node that dies at that time would leave the others waiting for it in `init_process_group`.
    """
    global _running
    environ = os.environ
    if environ.get("TORCHELASTIC_USE_AGENT_STORE") != "False" or _STARTED in environ:
        return
    environ[_STARTED] = "1"
    rank, size = int(environ["RANK"]), int(environ["WORLD_SIZE"])
    connect = functools.partial(
        dist.TCPStore,
        environ["MASTER_ADDR"],
        int(environ["MASTER_PORT"]),
        timeout=timedelta(days=1),
        wait_for_workers=False,
    )
    # `init_process_group` will share this server.
    server = connect(is_master=True, multi_tenant=True) if rank == 0 else None
    _running = _Heartbeat(connect, rank, size, timeout, server)


@atexit.register
def stop() -> None:
    """End the heartbeat on all ranks, so that none is taken for dead because it has finished first.

    After an exception, such as Ctrl-C, it ends on this rank alone, so that the others notice the loss.
    """
    global _running
    if _running is not None:
        _running.stop(everywhere=sys.exc_info()[0] is None and not hasattr(sys, "last_value"))
        _running = None


class _Heartbeat:
    """The two threads. They are two because a call to the store blocks for as long as its host is frozen."""

    def __init__(
        self, connect: Callable[[], Any], rank: int, size: int, timeout: float, server: Any = None
    ) -> None:
        self.timeout = timeout
        self._rank, self._size, self._server = rank, size, server
        self._prefix = f"loco heartbeat {next(_numbers)}"
        self._stopping = threading.Event()
        self._silent_seconds, self._tells_others = 0.0, True
        self._beater = threading.Thread(
            target=self._beat, args=(connect,), name="loco heartbeat", daemon=True
        )
        self._beater.start()
        threading.Thread(target=self._watch, name="loco heartbeat watch", daemon=True).start()

    @property
    def _interval(self) -> float:
        return min(1.0, self.timeout / 10)

    def stop(self, everywhere: bool) -> None:
        self._tells_others = everywhere
        self._stopping.set()
        self._beater.join(5 * self._interval)

    def _beat(self, connect: Callable[[], Any]) -> None:
        stopped, seen = f"{self._prefix} stopped", 0
        try:
            store = connect()
            while not self._stopping.is_set() and not store.add(stopped, 0):
                store.add(f"{self._prefix} {self._rank}", 1)
                if seen != (seen := store.add(f"{self._prefix} {(self._rank + 1) % self._size}", 0)):
                    self._silent_seconds = 0.0
                self._stopping.wait(self._interval)
            self._stopping.set()
            if not self._tells_others:
                return
            store.add(stopped, 1)
            # The store ends with the first rank, and the others must have read this by then.
            for _ in range(40 if self._rank == 0 else 0):
                if store.add(stopped, 0) < self._size:
                    time.sleep(self._interval / 10)
        except RuntimeError:
            # The store's host is gone, which the watch takes for silence.
            return

    def _watch(self) -> None:
        # Ticks are counted and not the clock, so that a pause of this very process is not held against another.
        while not self._stopping.wait(self._interval):
            self._silent_seconds += self._interval
            if self._silent_seconds > self.timeout:
                watched = (self._rank + 1) % self._size
                print(
                    f"LoCo: no sign of life from rank {watched}, or from the store on rank 0, for {self.timeout:g} s "
                    "(`elastic_timeout`). This worker exits, so that torchrun starts again without that node.",
                    file=sys.stderr,
                    flush=True,
                )
                os._exit(1)
