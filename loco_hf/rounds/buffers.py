"""Buffers such as batch norm's, which DDP would send from the first rank on every step."""

from collections.abc import Callable, Mapping

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from loco_hf.codec import Backend
from loco_hf.rounds.node import Node


class Buffers:
    """Only those that training changes travel, since a mask or a quantized base may be larger than a round."""

    def __init__(self, node: Node, find: Callable[[], Mapping[str, Tensor]]) -> None:
        self._node, self._find = node, find
        self._backend = node.reducer.compressor.backend
        self.changing: set[str] = set()
        self.take_as_given()

    def take_as_given(self) -> None:
        """What a load has changed is the same on all nodes."""
        self._given = {name: fingerprint(self._backend, each) for name, each in self._find().items()}

    def notice(self) -> None:
        """Look for buffers that have begun to change on this rank."""
        for name, each in self._find().items():
            if name not in self.changing and fingerprint(self._backend, each) != self._given.get(name):
                self.changing.add(name)

    def own(self) -> dict[str, Tensor]:
        """Copies of this rank's changing buffers, on the CPU."""
        return {name: each.to("cpu", copy=True) for name, each in self._changing().items()}

    def are_finite(self) -> bool:
        return all(each.isfinite().all() for each in self._changing().values())

    def set(self, values: Mapping[str, Tensor]) -> None:
        self.changing.update(values)
        for name, buffer in self._find().items():
            if name in values:
                buffer.copy_(values[name])

    def agree(self) -> None:
        """Learn which buffers change on any rank. All ranks must call it."""
        if names := list(self._find()):
            flags = torch.tensor([name in self.changing for name in names], dtype=torch.uint8)
            anywhere = self._node.link.all_reduce_max(flags.to(self._node.device)).tolist()
            self.changing.update(name for name, flag in zip(names, anywhere, strict=True) if flag)

    def broadcast(self, source: int) -> None:
        """After `agree`, give all ranks the buffers of one."""
        if buffers := list(self._changing().values()):
            parts = [_bytes_of(each).to(self._node.device) for each in buffers]
            dist.broadcast(joined := torch.cat(parts), source, self._node.replicas)
            for buffer, part in zip(buffers, joined.split(list(map(len, parts))), strict=True):
                buffer.copy_(part.clone().view(buffer.dtype).view(buffer.shape))

    def _changing(self) -> dict[str, Tensor]:
        return {name: each for name, each in self._find().items() if name in self.changing}


def fingerprint(backend: Backend, tensor: Tensor) -> int:
    """A hash of the values, small enough to be summed exactly in float64. It waits for the device."""
    if not tensor.numel():
        return 0
    data = _bytes_of(tensor)
    if tensor.element_size() == 1:
        data = F.pad(data, (0, len(data) % 2))
    return int(backend.fingerprint([data.view(torch.int16)])) % (1 << 40)


def _bytes_of(tensor: Tensor) -> Tensor:
    return tensor.detach().contiguous().view(-1).view(torch.uint8)
