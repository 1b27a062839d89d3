"""The end of a process whose gloo threads are still at work."""

import subprocess
import sys
import time

import pytest
import torch
import torch.distributed as dist

from loco_hf.comm import shutdown
from tests.workers import ON_GPU, run_ranks

pytestmark = pytest.mark.skipif(sys.platform != "linux" or ON_GPU, reason="reads gloo's threads from /proc")

# A future's callback runs on gloo's thread. It stands for the freeing of tensors, which is too short to catch.
PROGRAM = """
import atexit, sys, threading, time
import torch, torch.distributed as dist
from loco_hf.comm import shutdown

rank, path, waits = int(sys.argv[1]), sys.argv[2], sys.argv[3] == "True"
if not waits:
    atexit.unregister(shutdown.wait_for_busy_threads)
store = dist.FileStore(path, 2)
dist.init_process_group("gloo", store=store, rank=rank, world_size=2)
kept, started, exiting = dist.group.WORLD, threading.Event(), threading.Event()
atexit.register(exiting.set)

def keep_busy(_):
    started.set()
    exiting.wait()
    end = time.monotonic() + 1
    while time.monotonic() < end:
        pass
    print("the thread finished", flush=True)

if rank == 0:
    dist.all_reduce(torch.ones(1), async_op=True).get_future().add_done_callback(keep_busy)
    store.set("has callback", "")
    started.wait()
else:
    store.get("has callback")
    dist.all_reduce(torch.ones(1))
dist.destroy_process_group()
"""


@pytest.mark.parametrize("waits", [True, False])
def test_python_shuts_down_only_after_a_busy_gloo_thread(tmp_path, monkeypatch, waits):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    commands = [[sys.executable, "-c", PROGRAM, rank, tmp_path / "store", str(waits)] for rank in "01"]
    ranks = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        output, _ = [rank.communicate(timeout=120)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert ("the thread finished" in output) == waits
    if waits:
        assert [rank.returncode for rank in ranks] == [0, 0]


def _wait_beside_an_unanswered_collective():
    store = dist.distributed_c10d._get_default_store()
    if dist.get_rank() == 0:
        work = dist.all_reduce(torch.ones(1), async_op=True)
        shutdown.wait_for_busy_threads(seconds=float("inf"))
        assert not work.is_completed()
        store.set("has returned", "")
        work.wait()
    else:
        while not store.check(["has returned"]):
            time.sleep(0.05)
        dist.all_reduce(torch.ones(1))


def test_a_thread_that_waits_for_a_peer_does_not_hold_up_the_exit():
    run_ranks(_wait_beside_an_unanswered_collective)
