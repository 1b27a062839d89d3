"""Nodes on loopback that can be started, killed and frozen, each with a torchrun agent and a disk of its own."""

import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import torch.distributed as dist
from torch.distributed.elastic.rendezvous import RendezvousError
from torch.distributed.launcher.api import LaunchConfig, elastic_launch

from loco_hf.elastic import heartbeat

LOOPBACK = "127.0.0.1"
# What the guide recommends, and a shorter wait before torchrun gives up on a node that died while it was counted.
RENDEZVOUS = {
    "keep_alive_interval": 1,
    "keep_alive_max_attempt": 6,
    "last_call_timeout": 2,
    "read_timeout": 15,
}
LAUNCHES = 9
_FOLDER = "NODE_FOLDER"


def own_folder():
    """In a worker, return its node's disk."""
    return Path(os.environ[_FOLDER])


def record(kind, **values):
    """In a worker, add an event to its node's file, with the time."""
    event = {
        "kind": kind,
        "time": time.time(),
        "pid": os.getpid(),
        "rank": int(os.environ.get("RANK", 0)),
        **values,
    }
    with (own_folder() / "events.jsonl").open("a") as file:
        file.write(json.dumps(event) + "\n")


class Cluster:
    """Hosts the rendezvous, and the nodes that `add` starts. As a context, it ends them all.

    `worker` is a list of arguments for the `torchrun` command. Or it is a function, and then the same agent and its
    workers are forked from multiprocessing's fork server, which saves their imports.
    """

    def __init__(self, root, worker, per_node=1, timeout=5.0):
        self.root, self._worker, self._per_node, self._timeout = Path(root), worker, per_node, timeout
        listener = socket.create_server((LOOPBACK, 0))
        self._port = listener.getsockname()[1]
        self._store = dist.TCPStore(
            LOOPBACK, self._port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
        )
        # torchrun deals the ranks by address, and then by process id, which may wrap around.
        self._addresses = (f"127.0.0.{number}" for number in range(100, 255))
        self.nodes = {}
        """The process of each node that has not been killed, by name."""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill(*self.nodes)

    def add(self, name, *arguments, in_agent=None):
        """Start a node, whose worker gets these `arguments`. A forked agent first calls `in_agent`.

        The nodes get their ranks in the order in which they were added.
        """
        (folder := self.root / name).mkdir(parents=True, exist_ok=True)
        environ = {
            **os.environ,
            _FOLDER: str(folder),
            "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1",
            "LOCO_ELASTIC_TIMEOUT": str(self._timeout),
            "GLOO_SOCKET_IFNAME": "lo",
            "OMP_NUM_THREADS": "1",
            "TMPDIR": str(folder),
        }
        endpoint, address = f"{LOOPBACK}:{self._port}", next(self._addresses)
        if callable(self._worker):
            call = environ, endpoint, address, self._per_node, self._worker, arguments, in_agent
            process = multiprocessing.get_context("forkserver").Process(target=_run_agent, args=call)
            process.start()
        else:
            conf = ",".join(f"{key}={value}" for key, value in {**RENDEZVOUS, "is_host": 0}.items())
            options = f"--nnodes 2:3 --nproc-per-node {self._per_node} --max-restarts 100 --rdzv-backend c10d"
            options += f" --rdzv-endpoint {endpoint} --rdzv-conf {conf} --local-addr {address}"
            command = [
                sys.executable,
                "-m",
                "torch.distributed.run",
                *options.split(),
                *self._worker,
                *arguments,
            ]
            with (folder / "log").open("a") as log:
                process = subprocess.Popen(command, env=environ, stdout=log, stderr=log)
        self.nodes[name] = psutil.Process(process.pid)

    def kill(self, *names):
        """Send SIGKILL to all processes of these nodes."""
        send(signal.SIGKILL, [self.nodes.pop(name) for name in names])

    def freeze(self, name):
        """Stop all processes of a node, which leaves its connections open."""
        send(signal.SIGSTOP, [self.nodes[name]])

    def events(self, name, kind):
        """Return what a node's workers have recorded of this kind."""
        path = self.root / name / "events.jsonl"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [event for event in map(json.loads, lines) if event["kind"] == kind]

    def log(self, name):
        """Return what a node has printed."""
        path = self.root / name / "log"
        return path.read_text(errors="replace") if path.exists() else ""

    def wait_for(self, condition, seconds=120):
        """Return the first true result of `condition()`, or raise `TimeoutError` with the end of each node's log."""
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            if time.monotonic() > deadline:
                logs = "\n".join(f"--- {name}\n{self.log(name)[-3000:]}" for name in self.nodes)
                raise TimeoutError(f"Nothing came of {seconds} s of waiting.\n{logs}")
            time.sleep(0.05)
        return result


def send(number, parents):
    """Send a signal to these processes and all of their descendants."""
    for parent in parents:
        with suppress(psutil.NoSuchProcess):
            # A parent that runs could start another child.
            parent.suspend()
            for each in (*parent.children(recursive=True), parent):
                with suppress(psutil.NoSuchProcess):
                    each.send_signal(number)


def _run_agent(environ, endpoint, address, per_node, worker, arguments, in_agent):
    """Run torchrun's agent, under one rendezvous id after another as the guide's loop does."""
    os.environ.clear()
    os.environ.update(environ, PET_RDZV_BACKEND="c10d", PET_RDZV_ENDPOINT=endpoint)
    log = os.open(own_folder() / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    if in_agent is not None:
        in_agent()
    for run_id in range(LAUNCHES):
        config = LaunchConfig(2, 3, per_node, run_id=f"run.{run_id}", max_restarts=100, start_method="fork")
        config.rdzv_backend, config.rdzv_endpoint, config.local_addr = "c10d", endpoint, address
        config.rdzv_configs |= {**RENDEZVOUS, "is_host": False}
        try:
            elastic_launch(config, _run_worker)(worker, arguments)
            return
        except (RuntimeError, RendezvousError) as error:
            print(f"torchrun failed: {error!r}", flush=True)


def _run_worker(worker, arguments):
    # As a new process would have them: the default signals, and what `import loco_hf` starts.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)
    heartbeat.start_before_process_group(float(os.environ["LOCO_ELASTIC_TIMEOUT"]))
    worker(*arguments)
