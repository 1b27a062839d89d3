"""Running a job on both ends of a link."""

import functools
import gc
import multiprocessing
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path

from benchmarks.speed.hosts import RunFailed, run_on_host
from benchmarks.speed.network import Host, two_hosts


@dataclass(frozen=True)
class Link:
    """The rate and the latency between the two hosts. None leaves either as it is."""

    mbit: float | None = None
    round_trip_seconds: float | None = None

    def __str__(self) -> str:
        if self.mbit is None:
            return "unshaped"
        return f"{self.mbit:g} Mbit/s, {1000 * (self.round_trip_seconds or 0):g} ms"


def run_on(link: Link, job: Callable[[tuple[Host, Host]], None]) -> None:
    """Call `job(hosts)` in a fork on each host. The caller must not have run anything on torch's threads."""
    gc.freeze()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        hosts = stack.enter_context(two_hosts(link.mbit, link.round_trip_seconds))
        running = {}
        for rank, host in enumerate(hosts):
            arguments = rank, host, folder, functools.partial(job, hosts)
            process = multiprocessing.get_context("fork").Process(target=run_on_host, args=arguments)
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
            running[process.sentinel] = process, rank
        while running:
            process, rank = running.pop(wait(list(running))[0])
            process.join()
            if process.exitcode:
                log = (folder / f"{rank}.log").read_text(errors="replace")
                raise RunFailed(f"Host {rank} ended with code {process.exitcode}.\n{log[-4000:]}")
