"""Synchronization of what no optimizer trains: buffers such as batch norm's statistics, and frozen weights."""

from collections.abc import Callable, Mapping
from itertools import compress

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
        self._fingerprints: dict[str, int] = {}
        self._differing_names: set[str] = set()
        """The frozen weights that the groups do not hold alike. No others travel, even if they have changed."""
        self.mark_clean()

    def mark_clean(self) -> None:
        """Take the present values as those that all groups have, as after loading a checkpoint."""
        self._clean = {name: fingerprint(self._backend, each) for name, each in self._find().items()}

    def detect_changes(self) -> None:
        """Look for buffers that have changed on this rank since `mark_clean`."""
        buffers = {name: each for name, each in self._buffers().items() if name not in self._changing_names}
        self._fingerprints = {
            name: fingerprint(self._backend, each) for name, each in {**buffers, **self._frozen()}.items()
        }
        self._changing_names.update(
            name for name, each in self._fingerprints.items() if each != self._clean.get(name)
        )

    def copy_to_cpu(self) -> dict[str, Tensor]:
        """Return CPU copies of this rank's changing buffers."""
        return {name: each.to("cpu", copy=True) for name, each in self._changing().items()}

    def are_finite(self) -> bool:
        """Return whether this rank's changing buffers are free of inf and NaN."""
        return all(each.isfinite().all() for each in self._changing().values())

    def restore(self, values: Mapping[str, Tensor]) -> None:
        """Write the result of `copy_to_cpu` back to the model."""
        self._changing_names.update(values)
        self.write(values)

    def write(self, values: Mapping[str, Tensor]) -> None:
        """Copy `values` into the model's buffers of those names."""
        for name, buffer in self._find().items():
            if name in values:
                buffer.copy_(values[name])

    def agree_on_changes(self) -> None:
        """Count a buffer as changing on all ranks if it changes on any, and find the frozen weights that differ.

        All ranks must call it, after `detect_changes`.
        """
        names, frozen = list(self._buffers()), list(self._frozen())
        if not names and not frozen:
            return
        flags = [int(name in self._changing_names) for name in names]
        hashes = [self._fingerprints[name] for name in frozen]
        own = torch.tensor([*flags, *hashes, *(-each for each in hashes)]).to(self._group.device)
        anywhere, most, minus_least = self._group.link.all_reduce_max(own).split(
            [len(names), len(frozen), len(frozen)]
        )
        self._differing_names = set(compress(frozen, (most != -minus_least).tolist()))
        self._changing_names.update(compress(names, anywhere.tolist()), self._differing_names)

    def broadcast(self, source: int) -> dict[str, Tensor]:
        """Return the changing buffers of the replica group with the index `source`, for `write`.

        All ranks must call it, after `agree_on_changes`.
        """
        alike = self._frozen().keys() - self._differing_names
        buffers = {name: each for name, each in self._changing().items() if name not in alike}
        if not buffers:
            return {}
        self._warn_of_frozen()
        parts = [_bytes_of(each).to(self._group.device) for each in buffers.values()]
        dist.broadcast(
            joined := torch.cat(parts), self._group.first_replicas[source], self._group.all_replicas
        )
        return {
            name: part.clone().view(buffer.dtype).view(buffer.shape)
            for (name, buffer), part in zip(buffers.items(), joined.split(list(map(len, parts))), strict=True)
        }

    def end_round(self) -> None:
        """Take the frozen weights, which all groups now hold alike, as constant again."""
        for name, each in self._frozen().items():
            if name in self._changing_names:
                self._changing_names.remove(name)
                self._clean[name] = fingerprint(self._backend, each)

    def _warn_of_frozen(self) -> None:
        if not self._warned_of_frozen and self._differing_names:
            self._warned_of_frozen = True
            world.warn(
                f"The frozen weight {min(self._differing_names)} differs between replica groups, so LoCo sends one "
                "group's copy to all. If your loop merges adapters, do so right after a multiple of `local_steps` "
                "steps, when all groups have the same ones."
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
