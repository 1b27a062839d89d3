"""Asynchronous all-to-all transfers between the ranks of a process group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.profiler import record_function

# Different threads may scatter and gather at once, in an order that differs by rank. Tags keep the two apart.
SCATTER, GATHER = 0, 1
# NCCL copies a buffer byte by byte unless it lies at a multiple of this.
ALIGNMENT = 16


@dataclass
class Transfer:
    """A work handle for bytes that are crossing the link into `buffer`."""

    buffer: Tensor
    works: list[Any]

    def wait(self) -> Tensor:
        """Wait for the bytes and return the buffer. On a GPU only the current stream waits."""
        with record_function("loco::wait_for_link"):
            wait_all(self.works)
        return self.buffer


def aligned(size: int) -> int:
    """Round a number of bytes up to a multiple of `ALIGNMENT`."""
    return -(-size // ALIGNMENT) * ALIGNMENT


def wait_all(works: list[Any]) -> None:
    """Wait for torch's work handles, and empty the list so that they release what they sent."""
    while works:
        works.pop().wait()


def send_and_receive(
    group: dist.ProcessGroup | None, own: int, sends: Sequence[Tensor], receives: Sequence[Tensor], tag: int
) -> list[Any]:
    """Start an all-to-all made of point-to-point operations, with a tensor for each rank of `group`.

    Rank `own` is skipped. So are empty tensors, since NCCL would connect to their peer and wait for it.
    """
    operations = [
        dist.P2POp(operation, tensor, group=group, tag=tag, group_peer=peer)
        for operation, tensors in ((dist.irecv, receives), (dist.isend, sends))
        for peer, tensor in enumerate(tensors)
        if peer != own and tensor.numel()
    ]
    return dist.batch_isend_irecv(operations) if operations else []
