"""Running a contender on two hosts of this machine, in fresh processes so that its memory is its own."""

import gc
import json
import multiprocessing
import os
import sys
import tempfile
import traceback
from collections.abc import Sequence
from datetime import timedelta
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from benchmarks.measure import Phase, measure
from benchmarks.network import INTERFACE, Host, two_hosts
from benchmarks.workload import Workload

TIMEOUT = timedelta(minutes=10)


class RunFailed(RuntimeError):
    """A rank failed. The message has what it printed."""


def threads_per_host() -> int:
    return max(1, len(os.sched_getaffinity(0)) // 2)


def measure_on_two_hosts(name: str, workload: Workload, phases: Sequence[Phase]) -> dict[str, Any]:
    """The ranks are forked, so the caller must not have run anything on torch's threads."""
    gc.freeze()  # A collection in a rank would otherwise walk, and so copy, all that is imported.
    context = multiprocessing.get_context("fork")
    with two_hosts() as hosts, tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        ranks = [
            context.Process(target=_work, args=(rank, host, folder, (name, workload, phases)))
            for rank, host in enumerate(hosts)
        ]
        for process in ranks:
            process.start()
        try:
            running = {process.sentinel: rank for rank, process in enumerate(ranks)}
            while running:
                rank = running.pop(wait(list(running))[0])
                ranks[rank].join()
                if code := ranks[rank].exitcode:
                    log = (folder / f"{rank}.log").read_text(errors="replace")
                    raise RunFailed(f"{name}: rank {rank} ended with code {code}.\n{log[-4000:]}")
        finally:
            for process in ranks:
                process.kill()
                process.join()
        return json.loads((folder / "0.json").read_text())


def _work(rank: int, host: Host, folder: Path, job: tuple[str, Workload, Sequence[Phase]]) -> None:
    log = os.open(folder / f"{rank}.log", os.O_WRONLY | os.O_CREAT)
    os.dup2(log, 1)
    os.dup2(log, 2)
    code = 0
    try:
        host.enter()
        os.environ.update(RANK=str(rank), GROUP_RANK=str(rank), WORLD_SIZE="2")
        os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
        torch.set_num_threads(threads_per_host())
        store = f"file://{folder}/store"
        dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=TIMEOUT)
        result = measure(*job, torch.device("cpu"), INTERFACE, host)
        (folder / f"{rank}.json").write_text(json.dumps(result))
        dist.barrier()
    except BaseException:
        traceback.print_exc()
        code = 1
    sys.stdout.flush()
    sys.stderr.flush()
    # Tearing a group down can wait for a rank that is gone.
    os._exit(code)
