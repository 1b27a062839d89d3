"""Letting gloo's threads finish before Python shuts down.

A collective returns before gloo's thread has freed its tensors, for which that thread needs the GIL. If Python begins
to shut down just then, a process that has done all of its work aborts with "terminate called without an active
exception". `destroy_process_group()` does not prevent it, since the threads last while anything refers to the group.
"""

import threading
import time
from pathlib import Path

_THREADS = Path("/proc/self/task")


def wait_for_busy_threads(seconds: float = 3.0) -> None:
    """Wait until all other threads are asleep, or for `seconds` at most. Without Linux's /proc it does nothing.

    A thread that waits for a peer is asleep, so an abandoned collective does not hold up the exit. A thread that
    waits for the GIL counts as busy, because reading /proc releases the GIL and wakes it.
    """
    deadline, quiet_scans = time.monotonic() + seconds, 0
    # Scan twice, since a thread may be woken just after its state was read.
    while quiet_scans < 2 and time.monotonic() < deadline and _THREADS.is_dir():
        time.sleep(0.01)
        # Older releases of torch do not name gloo's threads, so all threads count.
        others = (path for path in _THREADS.iterdir() if path.name != str(threading.get_native_id()))
        quiet_scans = 0 if any(map(_is_busy, others)) else quiet_scans + 1


def _is_busy(thread: Path) -> bool:
    """Return whether a thread is running, or is waiting for a core or the disk."""
    try:
        status = (thread / "status").read_bytes()
    except OSError:  # The thread has just ended.
        return False
    return b"\nState:\tR" in status or b"\nState:\tD" in status
