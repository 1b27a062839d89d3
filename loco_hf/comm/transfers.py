"""Swaps between the ranks of a group that stay under way until their result is needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import Tensor

# Different threads may scatter and gather at once, in an order that differs by rank. Tags keep the two apart.
SCATTER, GATHER = 0, 1


@dataclass
class Transfer:
    """Bytes on their way into `buffer`."""

    buffer: Tensor
    works: list[Any]

    def wait(self) -> Tensor:
        """On a GPU only the current stream waits."""
        while self.works:
            self.works.pop().wait()
        return self.buffer


def swap(
    group: dist.ProcessGroup | None, own: int, sends: Sequence[Tensor], receives: Sequence[Tensor], tag: int
) -> list[Any]:
    """An all-to-all that names no peer for an empty part: NCCL would connect to it, and wait for it."""
    operations = [
        dist.P2POp(operation, tensor, group=group, tag=tag, group_peer=peer)
        for operation, tensors in ((dist.irecv, receives), (dist.isend, sends))
        for peer, tensor in enumerate(tensors)
        if peer != own and tensor.numel()
    ]
    return dist.batch_isend_irecv(operations) if operations else []


def all_to_all(
    group: dist.ProcessGroup | None, out: Tensor, out_sizes: list[int], source: Tensor, sizes: list[int]
) -> list[Any]:
    return [dist.all_to_all_single(out, source, out_sizes, sizes, group, async_op=True)]
