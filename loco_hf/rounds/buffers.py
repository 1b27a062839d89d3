"""Synchronization of what no optimizer trains: buffers such as batch norm's statistics, and frozen weights."""

from collections.abc import Callable, Mapping

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from loco_hf.codec import Backend
from loco_hf.comm import world
from loco_hf.rounds.replica_group import ReplicaGroup

Find = Callable[[], Mapping[str, Tensor]]


class Buffers:
    """Finds the buffers that training changes, and broadcasts them in a round.

    Constant buffers never travel, since a mask or a quantized base model may be larger than all else in a round.
    Frozen weights count as buffers, since a loop may change them too, as when it merges an adapter.
    """

    def __init__(self, group: ReplicaGroup, buffers: Find, frozen: Find) -> None:
        self._group, self._buffers, self._frozen = group, buffers, frozen
        self._warned_of_frozen = False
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
        """Give all ranks the changing buffers of the replica group with the index `source`.

        All ranks must call it, after `agree_on_changes`.
        """
        if buffers := list(self._changing().values()):
            self._warn_of_frozen()
            parts = [_bytes_of(each).to(self._group.device) for each in buffers]
            dist.broadcast(
                joined := torch.cat(parts), self._group.first_replicas[source], self._group.all_replicas
            )
            for buffer, part in zip(buffers, joined.split(list(map(len, parts))), strict=True):
                buffer.copy_(part.clone().view(buffer.dtype).view(buffer.shape))

    def end_round(self) -> None:
        """Take the frozen weights that have been broadcast as constant again."""
        for name, each in self._frozen().items():
            if name in self._changing_names:
                self._changing_names.remove(name)
                self._clean[name] = fingerprint(self._backend, each)

    def _warn_of_frozen(self) -> None:
        if not self._warned_of_frozen and (names := self._changing_names.intersection(self._frozen())):
            self._warned_of_frozen = True
            world.warn(
                f"The frozen weight {min(names)} has changed, so LoCo sends one replica group's copy to all. If your "
                "loop merges adapters, do so right after a multiple of `local_steps` steps, when all groups have the "
                "same ones."
            )

    def _find(self) -> dict[str, Tensor]:
        return {**self._buffers(), **self._frozen()}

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
