"""Ending a process that is stuck inside a collective, where no exception can reach it."""

import faulthandler
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LAST_WORDS_SECONDS = 15


@contextmanager
def deadline(seconds: float, last_words: Callable[[], None]) -> Iterator[None]:
    """If the block takes longer, call `last_words` on another thread and exit with status 1."""

    def stop() -> None:
        try:
            last_words()
            sys.stderr.flush()
        finally:
            os._exit(1)

    timer = threading.Timer(seconds, stop)
    timer.daemon = True
    timer.start()
    # A call that keeps the interpreter's lock would starve the timer. This one needs no lock.
    faulthandler.dump_traceback_later(seconds + LAST_WORDS_SECONDS, exit=True, file=2)
    try:
        yield
    finally:
        timer.cancel()
        faulthandler.cancel_dump_traceback_later()
