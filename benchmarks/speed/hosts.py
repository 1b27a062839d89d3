"""Running contenders on two hosts of this machine, each in fresh processes so that its memory is its own."""

import ctypes
import functools
import gc
import itertools
import json
import multiprocessing
import os
import signal
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from multiprocessing.connection import wait
from multiprocessing.synchronize import Semaphore
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from benchmarks.speed.cores import kept_awake
from benchmarks.speed.measure import Phase, measure
from benchmarks.speed.network import INTERFACE, Host, two_hosts
from benchmarks.speed.workload import Workload

TIMEOUT = timedelta(minutes=10)
PR_SET_PDEATHSIG = 1


class RunFailed(RuntimeError):
    """A rank failed. The message has what it printed."""


def threads_per_host() -> int:
    """Return half of the cores that this process may use, and at least one."""
    return max(1, len(os.sched_getaffinity(0)) // 2)


def measure_in_turns(
    names: Sequence[str],
    workload: Workload,
    phases: Sequence[Phase],
    round_trips: Sequence[float | None] = (None,),
) -> list[dict[str, Any]]:
    """Give each contender two hosts of its own for each latency. They take turns, while the others sleep.

    A machine's speed drifts by more than the differences that we are after, and this way it drifts for all
    alike. The ranks are forked, so the caller must not have run anything on torch's threads.
    """
    gc.freeze()  # A collection in a rank would otherwise walk, and so copy, all that is imported.
    context = multiprocessing.get_context("fork")
    entries = list(itertools.product(names, round_trips))
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folders = [root / str(index) for index in range(len(entries))]
        links = [stack.enter_context(two_hosts(round_trip_seconds=seconds)) for _, seconds in entries]
        batons = [[context.Semaphore(0 if index else 1) for _ in range(2)] for index in range(len(entries))]
        stack.enter_context(kept_awake())
        running = {}
        for index, ((name, _), folder) in enumerate(zip(entries, folders, strict=True)):
            folder.mkdir()
            for rank, host in enumerate(links[index]):
                turn = functools.partial(_turn, batons[index][rank], batons[(index + 1) % len(entries)][rank])
                job = functools.partial(
                    measure, name, workload, phases, torch.device("cpu"), INTERFACE, host, turn
                )
                process = context.Process(target=run_on_host, args=(rank, host, folder, job))
                process.start()
                stack.callback(process.join)
                stack.callback(process.kill)
                running[process.sentinel] = process, name, folder, rank
        while running:
            process, name, folder, rank = running.pop(wait(list(running))[0])
            process.join()
            if process.exitcode:
                log = (folder / f"{rank}.log").read_text(errors="replace")
                raise RunFailed(f"{name}: rank {rank} ended with code {process.exitcode}.\n{log[-4000:]}")
        runs: dict[str, dict[str, Any]] = {}
        for folder in folders:
            run = json.loads((folder / "0.json").read_text())
            runs.setdefault(run["contender"], {**run, "links": []})["links"] += run["links"]
        return list(runs.values())


@contextmanager
def _turn(own: Semaphore, following: Semaphore) -> Iterator[None]:
    own.acquire()
    yield
    following.release()


def run_on_host(rank: int, host: Host, folder: Path, job: Callable[[], dict[str, Any]]) -> None:
    """Join the process group as `rank` on `host`, write what `job` returns to `folder`, and exit the process."""
    # A rank that waits for its turn would otherwise outlive a killed benchmark.
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    log = os.open(folder / f"{rank}.log", os.O_WRONLY | os.O_CREAT)
    os.dup2(log, 1)
    os.dup2(log, 2)
    code = 0
    try:
        host.enter()
        os.environ.update(RANK=str(rank), GROUP_RANK=str(rank), WORLD_SIZE="2")
        os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
        cores, count = sorted(os.sched_getaffinity(0)), threads_per_host()
        # Hosts that wake each other would otherwise often be put on one core.
        os.sched_setaffinity(0, cores[rank * count : (rank + 1) * count] or cores)
        torch.set_num_threads(count)
        store = f"file://{folder}/store"
        dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=TIMEOUT)
        (folder / f"{rank}.json").write_text(json.dumps(job()))
        dist.barrier()
    except BaseException:
        traceback.print_exc()
        code = 1
    sys.stdout.flush()
    sys.stderr.flush()
    # Tearing a group down can wait for a rank that is gone.
    os._exit(code)
