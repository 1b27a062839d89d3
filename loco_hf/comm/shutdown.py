"""Letting gloo's threads finish before Python shuts down.

A collective returns before gloo's thread has freed its tensors, for which that thread needs the GIL. If Python begins
to shut down just then, a process that has done all of its work aborts with "terminate called without an active
exception". `destroy_process_group()` does not prevent it, since the threads last while anything refers to the group.
"""

import time
from pathlib import Path

_THREADS = Path("/proc/self/task")
_THREAD_NAME = "pt_gloo_runloop"
# A thread that waits for the GIL wakes every 5 ms, so one that sleeps for longer waits for something else.
_QUIET_SECONDS = 0.02
_LIMIT_SECONDS = 5.0


def wait_for_gloo_threads() -> None:
    """Wait until all of gloo's threads stay asleep, or for five seconds at most. It needs Linux's /proc.

    A thread that waits for a peer is asleep too, so an abandoned collective does not hold up the exit.
    """
    deadline = time.monotonic() + _LIMIT_SECONDS
    before = _thread_statuses()
    while before and time.monotonic() < deadline:
        time.sleep(_QUIET_SECONDS)
        after = _thread_statuses()
        if after == before and all(state.startswith("S") for state, _ in after.values()):
            return
        before = after


def _thread_statuses() -> dict[str, tuple[str, str]]:
    """Return, for each of gloo's threads, its state and how often it has gone to sleep."""
    statuses = {}
    for thread in _THREADS.iterdir() if _THREADS.is_dir() else ():
        try:
            lines = (thread / "status").read_text(errors="replace").splitlines()
        except OSError:  # The thread has just ended.
            continue
        fields = {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}
        if fields.get("Name") == _THREAD_NAME:
            statuses[thread.name] = (fields["State"], fields.get("voluntary_ctxt_switches", ""))
    return statuses
