"""Clocks for timing work that runs on a device."""

import time
from collections.abc import Callable

import torch


def now(device: torch.device) -> float:
    """Wait until the device is idle, and return the time.

    The processes of one machine all read the same clock, so their times can be compared.
    """
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.monotonic()


def best_seconds(work: Callable[[], object], device: torch.device, samples: int) -> float:
    """Run `work` once to warm up and `samples` times more, and return its shortest time.

    The shortest is the truest, because other load can only slow a sample down.
    """
    durations = []
    for _ in range(1 + samples):
        start = now(device)
        work()
        durations.append(now(device) - start)
    return max(min(durations), 1e-9)
