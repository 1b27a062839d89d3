"""Helpers for the default process group, for use outside the training step. They also work on one process."""

import logging
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from loco_hf.comm import streams

T = TypeVar("T")

logger = logging.getLogger("loco_hf")
_device: torch.device | None = None


def use_device(device: torch.device | None) -> None:
    """Have the collectives here run on `device`, or with None on the current one.

    torch takes the current device, which is the first GPU on every rank of a script that never sets it.
    """
    global _device
    _device = device


def size() -> int:
    """Return the number of ranks."""
    return dist.get_world_size() if dist.is_initialized() else 1


def rank() -> int:
    """Return this process's rank."""
    return dist.get_rank() if dist.is_initialized() else 0


def all_gather_object(value: T) -> list[T]:
    """Return every rank's `value`, by rank. All ranks must call it."""
    values: list[Any] = [value] * size()
    if size() > 1:
        with streams.on_device(_device):
            dist.all_gather_object(values, value)
    return values


def barrier() -> None:
    """Wait until all ranks have called it."""
    # torch's own barrier guesses the GPU from the rank.
    all_gather_object(None)


def print_once(line: str) -> None:
    """Print a line on the first rank only. It is not logged, since info-level logs are hidden by default."""
    if rank() == 0:
        print(line, flush=True)


def warn(line: str) -> None:
    """Log a warning on the first rank only."""
    if rank() == 0:
        logger.warning(line)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence LoCo's logger inside the block."""
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def node_name(own_rank: int, environ: Mapping[str, str] = os.environ) -> str:
    """Return a name that two ranks have in common if and only if they are on one node."""
    # torchrun, and so `accelerate launch`, sets the first; it wins when torchrun is started by srun.
    for variable in ("GROUP_RANK", "SLURM_NODEID"):
        if environ.get(variable):
            return f"node {environ[variable]}"
    # Containers may share a host name, and MPI may deal ranks out round-robin.
    ranks_per_node = environ.get("LOCAL_WORLD_SIZE", "")
    if ranks_per_node.isdigit() and int(ranks_per_node) > 0 and "OMPI_COMM_WORLD_RANK" not in environ:
        return f"{socket.gethostname()} {own_rank // int(ranks_per_node)}"
    return socket.gethostname()
