"""A virtual machine's cores: keeping them awake, and counting the time that its hypervisor takes from them."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

# It ends with the benchmark, even one that is killed.
SPIN = "import os, sys\nwhile os.getppid() == int(sys.argv[1]): pass"


@contextmanager
def kept_awake() -> Iterator[None]:
    """Fill the cores' idle time with spinning processes of the lowest priority.

    A core that has halted wakes late for the link's timer, and the link loses that time.
    """
    with ExitStack() as spinning:
        for core in os.sched_getaffinity(0):
            command = [sys.executable, "-I", "-S", "-c", SPIN, str(os.getpid())]
            spinner = spinning.enter_context(subprocess.Popen(command))
            spinning.callback(spinner.kill)
            os.sched_setaffinity(spinner.pid, [core])
            os.sched_setscheduler(spinner.pid, os.SCHED_IDLE, os.sched_param(0))
        yield


def stolen_seconds() -> float:
    """Return the time that the hypervisor has taken from the average core since boot."""
    ticks = int(Path("/proc/stat").read_text().split(maxsplit=9)[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)
