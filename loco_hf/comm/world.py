"""Helpers for the default process group, for use outside the training step. They also work on one process."""

import json
import logging
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import torch
import torch.distributed as dist

from loco_hf.comm import streams, tree
from loco_hf.errors import LoCoError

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


def device() -> torch.device:
    """Return the device on which the collectives here run."""
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    return _device or torch.device(kinds[0], torch.accelerator.current_device_index())


def all_gather_object(value: T, *records: type, for_older_releases: bytes = b"") -> list[T]:
    """Return every rank's `value`, by rank. All ranks must call it.

    Values travel as JSON, since torch's function of this name would run any code that a peer put in its pickle.

    Args:
        value: Plain values in nested containers.
        records: The dataclasses and named tuples that any rank's value may hold.
        for_older_releases: A pickle that goes ahead of the value. A release that uses torch's function reads that.
    """
    if size() == 1:
        return [value]
    own = for_older_releases + b"\n" + json.dumps(tree.pack(value, records=records)).encode()
    with streams.on_device(_device):
        messages = _all_gather_bytes(own)
    values = []
    for sender, message in enumerate(messages):
        try:
            values.append(tree.unpack(json.loads(message.rpartition(b"\n")[2]), records=records))
        except (ValueError, TypeError, KeyError, tree.Unstorable):
            raise LoCoError(
                f"Rank {sender} sent a message that is not in this release's wire format. Install the same release "
                "of loco-hf on every node, and have all ranks make the same calls."
            ) from None
    return values


def _all_gather_bytes(own: bytes) -> list[bytes]:
    lengths = torch.zeros(size(), 1, dtype=torch.int64, device=device())
    dist.all_gather(list(lengths), lengths.new_tensor([len(own)]))
    sizes = lengths.flatten().tolist()
    rows = lengths.new_empty(size(), max(sizes), dtype=torch.uint8)
    padded = torch.frombuffer(bytearray(own.ljust(max(sizes))), dtype=torch.uint8)
    dist.all_gather(list(rows), padded.to(rows.device))
    return [row[:length].tobytes() for row, length in zip(rows.cpu().numpy(), sizes, strict=True)]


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
