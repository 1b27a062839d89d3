"""Where LoCo makes the host wait: reading a value, or copying to or from pageable memory.

Here every tensor is on the CPU. One counts as the host's if LoCo asked for it with `.cpu()` or the string "cpu";
a `torch.device` stands for the GPU. Other code's reads order nothing, since a user's loop may well have none.
"""

import contextlib
import weakref

import torch

from tests.streams.simulator.memory import has_memory
from tests.streams.simulator.places import here


class Host:
    def __init__(self, timeline, memory):
        self._timeline, self._memory = timeline, memory
        self._storages = weakref.WeakSet()
        self.is_paused = False

    @contextlib.contextmanager
    def paused(self):
        """For what only stands in for the device's work."""
        before, self.is_paused = self.is_paused, True
        try:
            yield
        finally:
            self.is_paused = before

    def wait(self):
        if here().is_loco:
            self._timeline.current().synchronize()

    def holds_all(self, tensors):
        return (
            bool(self._storages)
            and bool(tensors)
            and all(has_memory(each) and each.untyped_storage() in self._storages for each in tensors)
        )

    def adopt(self, tensors):
        self._storages.update(each.untyped_storage() for each in tensors)

    def install(self, patch):
        """These reach no operation when both sides are the CPU."""
        for owner, name, replacement in (
            (torch.Tensor, "tolist", self._read),
            (torch.Tensor, "numpy", self._read),
            (torch.Tensor, "cpu", self._download),
            (torch.Tensor, "to", self._to),
            (torch, "tensor", self._from_values),
            (torch, "as_tensor", self._from_values),
        ):
            patch.setattr(owner, name, self._for_loco(getattr(owner, name), replacement))

    def _for_loco(self, original, replacement):
        def call(*args, **kwargs):
            if self.is_paused or not here().is_loco:
                return original(*args, **kwargs)
            return replacement(original, *args, **kwargs)

        return call

    def _read(self, original, tensor, *args, **kwargs):
        if not self.holds_all([tensor]):
            self._memory.kernel(reads=[tensor])
            self.wait()
        with self.paused():
            return original(tensor, *args, **kwargs)

    def _download(self, original, tensor, *args, **kwargs):
        copy = self._read(lambda each: original(each, *args, **kwargs).clone(), tensor)
        self.adopt([copy])
        return copy

    def _to(self, original, tensor, *args, **kwargs):
        target = args[0] if args else kwargs.get("device")
        if isinstance(target, str):
            return self._download(original, tensor, *args, **kwargs)
        if not (isinstance(target, torch.device) and self.holds_all([tensor])):
            return original(tensor, *args, **kwargs)
        with self.paused():
            copy = original(tensor, *args, **kwargs).clone()
        self._memory.kernel(results=[copy])
        # On a GPU `upload` goes through pinned memory, which a CPU build of torch lacks.
        if here().function != "upload":
            self.wait()
        return copy

    def _from_values(self, original, *args, **kwargs):
        with self.paused():
            tensor = original(*args, **kwargs)
        if isinstance(kwargs.get("device"), torch.device):
            self._memory.kernel(results=[tensor])
            self.wait()
        else:
            self.adopt([tensor])
        return tensor
