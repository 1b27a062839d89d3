"""One contender's run, on every rank: step times and bytes at each rate, then loss and memory."""

import contextlib
import ctypes
import gc
import itertools
import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from benchmarks.contenders import CONTENDERS
from benchmarks.network import Host, bytes_sent
from benchmarks.workload import HELD_OUT_BATCHES, Workload
from loco_hf.runs.cpu_matmul import enable_fp32_matmul

# Weights first cross in full, DDP then rebuilds its buckets, and PowerSGD starts after that.
WARM_UP_STEPS = 3

Phase = tuple[float | None, int]
"""A rate in Mbit/s, or None for the link as it is, and the steps to time at it."""


def measure(
    name: str,
    workload: Workload,
    phases: Sequence[Phase],
    device: torch.device,
    interface: str | None,
    host: Host | None = None,
) -> dict[str, Any]:
    """Train once, while the link goes through `phases`. Only a `host` of ours can be shaped."""
    contender = CONTENDERS[name]
    contender.prepare()
    through_fp32 = device.type == "cpu" and enable_fp32_matmul()
    memory = _Memory(device)
    model = workload.model()
    parameters = sum(parameter.numel() for parameter in model.parameters())
    training = contender.build(model, device)
    memory.reset_peak()
    batches = (workload.batch(step, device) for step in itertools.count())

    def step() -> float:
        batch, start = next(batches), time.perf_counter()
        training.update(training.loss(batch))
        if device.type != "cpu":
            torch.accelerator.synchronize()
        # A step is over when it is over on every rank.
        dist.barrier()
        return time.perf_counter() - start

    for _ in range(WARM_UP_STEPS):
        step()
    links = []
    for mbit, steps in phases:
        with _shaped(host, mbit):
            before = bytes_sent(interface) if interface else 0
            seconds = [step() for _ in range(steps)]
            sent = (bytes_sent(interface) - before) // steps if interface else None
        links.append(
            {
                "mbit": mbit,
                "step_seconds": round(statistics.median(seconds), 5),
                "all_seconds": [round(each, 5) for each in seconds],
                "bytes_per_step": sent,
            }
        )
    peak = torch.tensor(memory.peak(), device=device)
    dist.all_reduce(peak, dist.ReduceOp.MAX)

    with torch.no_grad():
        held_out = (workload.batch(index, device, held_out=True) for index in range(HELD_OUT_BATCHES))
        loss = torch.stack([training.loss(batch).float() for batch in held_out]).mean()
    dist.all_reduce(loss)
    return {
        "contender": name,
        "parameters": parameters,
        "links": links,
        "held_out_loss": round(loss.item() / dist.get_world_size(), 4),
        "peak_bytes": peak.item(),
        "matmul_through_fp32": through_fp32,
    }


@contextlib.contextmanager
def _shaped(host: Host | None, mbit: float | None) -> Any:
    if mbit is not None:
        assert host is not None
        host.shape(mbit)
    dist.barrier()
    yield
    if mbit is not None:
        host.shape(None)


class _Memory:
    """The most that training holds: on a GPU in tensors, on the CPU resident data above the idle process's."""

    def __init__(self, device: torch.device) -> None:
        self._on_cpu = device.type == "cpu"
        self.reset_peak()
        self._idle = _status("RssAnon") if self._on_cpu else torch.accelerator.memory_allocated()

    def reset_peak(self) -> None:
        gc.collect()
        if self._on_cpu:
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
        else:
            torch.accelerator.reset_peak_memory_stats()

    def peak(self) -> int:
        if self._on_cpu:
            return _status("VmHWM") - _status("RssFile") - self._idle
        return torch.accelerator.max_memory_allocated() - self._idle


def _status(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))
