"""Timing work on a device."""

import time
from collections.abc import Callable

import torch


def now(device: torch.device) -> float:
    """The time once the device is idle, on a clock that the processes of one machine share."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.monotonic()


def best_seconds(work: Callable[[], object], device: torch.device, samples: int) -> float:
    """Other load can only slow a sample down. The first is also the warm-up."""
    spans = []
    for _ in range(1 + samples):
        start = now(device)
        work()
        spans.append(now(device) - start)
    return max(min(spans), 1e-9)
