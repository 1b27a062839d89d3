"""Running a function on real ranks. They are forked from one process that has imported everything already."""

import multiprocessing
import os
import pickle
import sys
import tempfile
import time
import traceback
from datetime import timedelta
from multiprocessing.connection import wait
from pathlib import Path

import pytest

from tests.ports import holding_port

ROOT = Path(__file__).parent.parent
# `make test-gpu` sets this, and then the same tests run over NCCL.
ON_GPU = os.environ.get("LOCO_TEST_DEVICE") == "cuda"

os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
_context = multiprocessing.get_context("forkserver")


def preload(*modules):
    """Have the process that workers are forked from import these too. Call it before the first `run_ranks`."""
    _context.set_forkserver_preload(["tests.preload", *modules])


preload()


class Results(list):
    """What each rank returned. `output` has what each printed."""

    output: list[str]


def device():
    import torch

    return torch.device("cuda", torch.cuda.current_device()) if ON_GPU else torch.device("cpu")


def run_ranks(
    function,
    *args,
    world=2,
    per_node=None,
    timeout=120,
    group_timeout=60,
    join=True,
    may_die=(),
    enter=None,
    **kwargs,
):
    """Call `function(*args, **kwargs)` on `world` fresh ranks, and fail if one raises or time runs out.

    `per_node` is the ranks on each node, or a tuple with one count for each node. With `join=False` the ranks
    get a launcher's variables but no process group. `enter(rank)` runs in each rank before it joins. Ranks in
    `may_die` may end without a result.
    """
    if ON_GPU:
        import torch

        if torch.cuda.device_count() < world:
            pytest.skip(f"needs {world} GPUs")
    sizes = per_node if isinstance(per_node, tuple) else (per_node or world,) * (world // (per_node or world))
    places = [(node, local, size) for node, size in enumerate(sizes) for local in range(size)]
    with holding_port() as port, tempfile.TemporaryDirectory() as folder:
        processes = []
        for rank, (node, local, size) in enumerate(places):
            variables = {
                "RANK": rank,
                "WORLD_SIZE": world,
                "GROUP_RANK": node,
                # All "nodes" share this machine's GPUs, which are picked by local rank.
                "LOCAL_RANK": rank if ON_GPU else local,
                "LOCAL_WORLD_SIZE": size,
                "MASTER_ADDR": "127.0.0.1",
                "MASTER_PORT": port,
                "GLOO_SOCKET_IFNAME": "lo",
            }
            environ = {**os.environ, **{name: str(value) for name, value in variables.items()}}
            call = (function, args, kwargs, enter, group_timeout if join else None)
            processes.append(_context.Process(target=_work, args=(rank, environ, Path(folder), call)))
            processes[-1].start()
        try:
            problem = _watch(processes, timeout, may_die)
        finally:
            for process in processes:
                process.kill()
                process.join()
        files = [Path(folder, str(rank)) for rank in range(world)]
        output = [_read_log(file.with_suffix(".log")) for file in files]
        if problem:
            logs = "\n".join(f"--- rank {rank}\n{text[-6000:]}" for rank, text in enumerate(output))
            pytest.fail(f"{problem}\n{logs}", pytrace=False)
        results = Results(pickle.loads(file.read_bytes()) if file.exists() else None for file in files)
    results.output = output
    return results


def _read_log(path):
    return path.read_text(errors="replace") if path.exists() else ""


def _watch(processes, timeout, may_die):
    deadline = time.monotonic() + timeout
    running = {process.sentinel: rank for rank, process in enumerate(processes)}
    while running:
        ended = wait(list(running), max(0, deadline - time.monotonic()))
        if not ended:
            return f"ranks {sorted(running.values())} were still running after {timeout} s"
        for sentinel in ended:
            rank = running.pop(sentinel)
            processes[rank].join()
            if processes[rank].exitcode != 0 and rank not in may_die:
                return f"rank {rank} ended with code {processes[rank].exitcode}"
    return None


def _work(rank, environ, folder, call):
    import torch
    import torch.distributed as dist

    function, args, kwargs, enter, group_timeout = call
    os.environ.clear()
    os.environ.update(environ)
    log = os.open(folder / f"{rank}.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    code = 0
    try:
        if enter is not None:
            enter(rank)
        if ON_GPU:
            torch.cuda.set_device(rank)
        if group_timeout is not None:
            dist.init_process_group(
                "nccl" if ON_GPU else "gloo",
                init_method=f"file://{folder}/store",
                rank=rank,
                world_size=int(environ["WORLD_SIZE"]),
                timeout=timedelta(seconds=group_timeout),
            )
        (folder / str(rank)).write_bytes(pickle.dumps(function(*args, **kwargs)))
    except BaseException:
        traceback.print_exc()
        code = 1
    sys.stdout.flush()
    sys.stderr.flush()
    # Tearing a group down can wait for ranks that are gone.
    os._exit(code)
