"""A deadline that ends a process even inside a collective, where no exception can reach it."""

import faulthandler
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# How long `on_timeout` may take before the process is ended without it.
GRACE_SECONDS = 15


@contextmanager
def deadline(seconds: float, on_timeout: Callable[[], None]) -> Iterator[None]:
    """Call `on_timeout` on another thread and exit with status 1, if the block takes longer than `seconds`."""

    def stop() -> None:
        try:
            on_timeout()
            sys.stderr.flush()
        finally:
            os._exit(1)

    timer = threading.Timer(seconds, stop)
    timer.daemon = True
    timer.start()
    # A call that keeps the interpreter's lock would starve the timer. This one needs no lock.
    faulthandler.dump_traceback_later(seconds + GRACE_SECONDS, exit=True, file=2)
    try:
        yield
    finally:
        timer.cancel()
        faulthandler.cancel_dump_traceback_later()
