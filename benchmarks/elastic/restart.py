"""The time from the kill of one node of three to the others' next step, under torchrun and under torchft."""

import multiprocessing
import os
import time
from datetime import timedelta
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

from benchmarks.elastic import script
from benchmarks.elastic.cluster import LOOPBACK, Cluster, record
from benchmarks.loss import task

WARM_STEPS = 50
PARTS = {
    "exit": "the workers notice the loss at their next round, and exit",
    "rendezvous": "torchrun waits for the dead node, and then for more to come",
    "imports": "the new workers import torch and Transformers",
    "build": "they join, and build the model and the Trainer",
    "recover": "`recover` agrees on a snapshot and reads it",
    "step": "the Trainer wraps the model, LoCo is installed and restored, and one step is taken",
}


def ours(root, seed):
    """Return the seconds of each of the `PARTS`, with the `torchrun` command and workers that import everything."""
    with Cluster(root / f"torchrun-{seed}", ["-m", script.__name__], timeout=60) as cluster:
        for name in "abc":
            cluster.add(name, "100000", str(seed))
        warm = cluster.wait_for(
            lambda: [each for each in cluster.events("b", "step") if each["size"] == 3][WARM_STEPS:]
        )
        worker, killed = psutil.Process(warm[-1]["pid"]), time.time()
        cluster.kill("a")
        cluster.wait_for(lambda: not worker.is_running())
        exited = time.time()
        cluster.wait_for(lambda: cluster.events("b", "step")[-1]["size"] == 2)
        imported, built, recovered, step = (
            next(each for each in cluster.events("b", kind) if each["time"] > exited)
            for kind in ("imported", "built", "recovered", "step")
        )
    times = [
        killed,
        exited,
        imported["launched"],
        *(each["time"] for each in (imported, built, recovered, step)),
    ]
    return {name: round(end - start, 2) for name, start, end in zip(PARTS, times, times[1:], strict=False)}


def torchft(root, seed):
    """Return the seconds until DiLoCo commits a round without the dead node, at a heartbeat timeout of 1 s."""
    from torchft.coordination import LighthouseServer

    lighthouse = LighthouseServer(
        f"{LOOPBACK}:0", min_replicas=2, join_timeout_ms=5000, heartbeat_timeout_ms=1000
    )
    address = f"http://{LOOPBACK}:{lighthouse.address().rpartition(':')[2]}"
    with Cluster(root / f"torchft-{seed}", None) as cluster:
        for name in "abc":
            (cluster.root / name).mkdir(parents=True)
            call = cluster.root / name, address, seed
            process = multiprocessing.get_context("spawn").Process(target=_torchft_node, args=call)
            process.start()
            cluster.nodes[name] = psutil.Process(process.pid)
        cluster.wait_for(
            lambda: (
                sum(each["size"] == 3 for each in cluster.events("b", "step")) * script.LOCAL_STEPS
                > WARM_STEPS
            )
        )
        killed = time.time()
        cluster.kill("a")
        after = cluster.wait_for(
            lambda: [
                each for each in cluster.events("b", "step") if each["size"] == 2 and each["time"] > killed
            ]
        )
    lighthouse.shutdown()
    return round(after[0]["time"] - killed, 2)


def _torchft_node(folder: Path, lighthouse, seed):
    import torchft
    from torchft.checkpointing.pg_transport import PGTransport
    from torchft.local_sgd import DiLoCo

    os.environ.update(NODE_FOLDER=str(folder), GLOO_SOCKET_IFNAME="lo")
    os.dup2(os.open(folder / "log", os.O_WRONLY | os.O_CREAT), 2)
    torch.set_num_threads(1)
    model, store = task.GPT(seed), dist.TCPStore(LOOPBACK, 0, is_master=True, wait_for_workers=False)
    transport = PGTransport(group := torchft.ProcessGroupGloo(), timedelta(seconds=60), torch.device("cpu"))
    manager = torchft.Manager(
        group,
        model.load_state_dict,
        model.state_dict,
        min_replica_size=2,
        use_async_quorum=False,
        rank=0,
        world_size=1,
        store_addr=LOOPBACK,
        store_port=store.port,
        lighthouse_addr=lighthouse,
        replica_id=folder.name,
        hostname=LOOPBACK,
        checkpoint_transport=transport,
    )
    optimizer, outer = torch.optim.AdamW(model.parameters()), torch.optim.SGD(model.parameters(), 0.7, 0.9)
    DiLoCo(manager, [model], optimizer, outer, script.LOCAL_STEPS, use_bucketization=True).__enter__()
    while True:
        before = manager.current_step()
        optimizer.zero_grad()
        model(torch.randint(task.VOCABULARY, (task.ROWS, task.LENGTH + 1))).backward()
        optimizer.step()
        if manager.current_step() > before:
            record("step", size=manager.num_participants())
