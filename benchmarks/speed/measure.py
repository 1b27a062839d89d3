"""One contender's run, on every rank: step times and bytes at each rate, then loss and memory."""

import contextlib
import ctypes
import gc
import itertools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from benchmarks.speed.contenders import CONTENDERS, Training
from benchmarks.speed.cores import stolen_seconds
from benchmarks.speed.network import Host, bytes_sent
from benchmarks.speed.workload import HELD_OUT_BATCHES, Workload
from loco_hf.runs.training.cpu_matmul import enable_fp32_matmul

# Weights first cross in full, DDP then rebuilds its buckets, and PowerSGD starts after that.
WARM_UP_STEPS = 3

# A counter that has not moved for this long, beyond a round trip, has all that was sent.
QUIET_SECONDS, MAX_QUIET_CHECKS = 0.03, 50


class Phase(NamedTuple):
    """One state of the link, and how often to time `steps` in a row on it."""

    mbit: float | None
    """None for the link as it is."""
    steps: int
    turns: int = 1


def measure(
    name: str,
    workload: Workload,
    phases: Sequence[Phase],
    device: torch.device,
    interface: str | None,
    host: Host | None = None,
    turn: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext,
) -> dict[str, Any]:
    """Train once, while the link goes through `phases`. Only a `host` of ours can be shaped.

    All work is done inside `turn()`, and every contender takes the same number of turns.
    """
    with turn():
        contender = CONTENDERS[name]
        contender.prepare()
        through_fp32 = device.type == "cpu" and enable_fp32_matmul()
        memory = _Memory(device)
        model = workload.model()
        parameters = sum(parameter.numel() for parameter in model.parameters())
        training = contender.build(model, device)
        memory.reset_peak()
        batches = (workload.batch(step, device) for step in itertools.count())
        _timed_steps(training, batches, WARM_UP_STEPS - 1, device)

    links, round_trip_seconds = [], host.round_trip_seconds if host else 0
    for phase in phases:
        seconds, busy, stolen, sent = [], [], [], 0
        for _ in range(phase.turns):
            with turn():
                before = _settled_count(interface, round_trip_seconds)
                if host is not None:
                    host.shape(phase.mbit)
                wall, cpu, taken = _timed_steps(training, batches, phase.steps, device)
                seconds.append(round(wall, 5))
                busy.append(cpu)
                stolen.append(taken / wall)
                sent += _settled_count(interface, round_trip_seconds) - before
        links.append(
            {
                "mbit": phase.mbit,
                "round_trip_seconds": round_trip_seconds,
                "step_seconds": round(statistics.median(seconds), 5),
                "all_seconds": seconds,
                "cpu_seconds": round(statistics.median(busy), 5),
                "stolen_share": round(statistics.median(stolen), 3),
                "bytes_per_step": sent // (phase.turns * (phase.steps + 1)) if interface else None,
            }
        )

    with turn(), torch.no_grad():
        if host is not None:
            host.shape(None)
        peak = torch.tensor(memory.peak(), device=device)
        dist.all_reduce(peak, dist.ReduceOp.MAX)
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


def _timed_steps(
    training: Training, batches: Iterator[dict[str, torch.Tensor]], steps: int, device: torch.device
) -> tuple[float, float, float]:
    """Return the mean wall, CPU and stolen time of `steps` in a row, after one more that is not timed.

    What a step sends ahead arrives in the next, so a step timed by itself would get that for nothing.
    """

    def now() -> float:
        if device.type != "cpu":
            torch.accelerator.current_stream().synchronize()
        return time.perf_counter()

    dist.barrier()
    training.update(training.loss(next(batches)))
    start, cpu, stolen = now(), time.process_time(), stolen_seconds()
    for _ in range(steps):
        training.update(training.loss(next(batches)))
    return (now() - start) / steps, (time.process_time() - cpu) / steps, (stolen_seconds() - stolen) / steps


def _settled_count(interface: str | None, round_trip_seconds: float) -> int:
    """Return the bytes that the host has sent, once those in flight have left."""
    if interface is None:
        return 0
    count = bytes_sent(interface)
    for _ in range(MAX_QUIET_CHECKS):
        time.sleep(QUIET_SECONDS + round_trip_seconds)
        before, count = count, bytes_sent(interface)
        if count == before:
            break
    return count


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
