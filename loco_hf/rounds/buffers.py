"""Synchronization of module buffers, such as batch norm's statistics, which DDP would broadcast in every step."""

from collections.abc import Callable, Mapping

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from loco_hf.codec import Backend
from loco_hf.rounds.replica_group import ReplicaGroup


class Buffers:
    """Finds the buffers that training changes, and broadcasts them in a round.

    Constant buffers never travel, since a mask or a quantized base model may be larger than all else in a round.
    """

    def __init__(self, group: ReplicaGroup, find: Callable[[], Mapping[str, Tensor]]) -> None:
        self._group, self._find = group, find
        self._backend = group.reducer.compressor.backend
        self._changing_names: set[str] = set()
        self.mark_clean()

    def mark_clean(self) -> None:
        """Take the present values as those that all groups have, as after loading a checkpoint."""
        self._clean = {name: fingerprint(self._backend, each) for name, each in self._find().items()}

    def detect_changes(self) -> None:
        """Look for buffers that have changed on this rank since `mark_clean`."""
        for name, each in self._find().items():
            if name not in self._changing_names and fingerprint(self._backend, each) != self._clean.get(name):
                self._changing_names.add(name)

    def copy_to_cpu(self) -> dict[str, Tensor]:
        """Return CPU copies of this rank's changing buffers."""
        return {name: each.to("cpu", copy=True) for name, each in self._changing().items()}

    def are_finite(self) -> bool:
        """Return whether this rank's changing buffers are free of inf and NaN."""
        return all(each.isfinite().all() for each in self._changing().values())

    def restore(self, values: Mapping[str, Tensor]) -> None:
        """Write the result of `copy_to_cpu` back to the model."""
        self._changing_names.update(values)
        for name, buffer in self._find().items():
            if name in values:
                buffer.copy_(values[name])

    def agree_on_changes(self) -> None:
        """Count a buffer as changing on all ranks if it changes on any.

        All ranks must call it.
        """
        if names := list(self._find()):
            flags = torch.tensor([name in self._changing_names for name in names], dtype=torch.uint8)
            anywhere = self._group.link.all_reduce_max(flags.to(self._group.device)).tolist()
            self._changing_names.update(name for name, flag in zip(names, anywhere, strict=True) if flag)

    def broadcast(self, source: int) -> None:
        """Give all ranks the changing buffers of rank `source`.

        All ranks must call it, after `agree_on_changes`.
        """
        if buffers := list(self._changing().values()):
            parts = [_bytes_of(each).to(self._group.device) for each in buffers]
            dist.broadcast(joined := torch.cat(parts), source, self._group.all_replicas)
            for buffer, part in zip(buffers, joined.split(list(map(len, parts))), strict=True):
                buffer.copy_(part.clone().view(buffer.dtype).view(buffer.shape))

    def _changing(self) -> dict[str, Tensor]:
        return {name: each for name, each in self._find().items() if name in self._changing_names}


def fingerprint(backend: Backend, tensor: Tensor) -> int:
    """Hash a tensor's values to 40 bits, so that sums of hashes are exact in float64.

    It waits for the device.
    """
    if not tensor.numel():
        return 0
    data = _bytes_of(tensor)
    if tensor.element_size() == 1:
        data = F.pad(data, (0, len(data) % 2))
    return int(backend.fingerprint([data.view(torch.int16)])) % (1 << 40)


def _bytes_of(tensor: Tensor) -> Tensor:
    return tensor.detach().contiguous().view(-1).view(torch.uint8)
