"""The device's memory under the caching allocator's rules, and the two ways to misuse it.

A race is two kernels, in no promised order, on the same bytes, of which one writes.

A freed block goes back to the stream that allocated it, at once. So by that stream's next allocation it must have
waited for all other users of the block, except those named by `record_stream`; else it is a use after free.
Likewise a new block may still be in use by its stream's earlier kernels, so allocating counts as writing.
"""

import weakref
from collections import defaultdict
from typing import NamedTuple

import torch

from tests.streams.simulator.places import Place, here

RACE, USE_AFTER_FREE = "race", "use after free"


class Finding(NamedTuple):
    kind: str
    first: Place
    second: Place
    """For a use after free, `first` is the use and this is the allocation."""

    def __repr__(self):
        return f"{self.kind}: {self.first} and {self.second}"


class _Block:
    def __init__(self, stream, place):
        self.stream, self.place, self.kept_for = stream, place, {stream}
        # By stream: its last kernel on the block, and its last for each `(start, end, writes)`.
        self.latest, self.uses = {}, defaultdict(dict)


class Memory:
    def __init__(self, timeline, findings):
        self._timeline, self._findings = timeline, findings
        self._blocks, self._watchers = {}, {}
        self._freed = defaultdict(list)

    def kernel(self, reads=(), writes=(), results=(), stream=None):
        """Queue one. Of `results`, those in memory not seen before are allocated for it."""
        stream, place = stream or self._timeline.current(), here()
        number = stream.launch()
        for tensors, is_write in ((reads, False), (writes, True)):
            for tensor in filter(has_memory, tensors):
                self._use(self._block_of(tensor), (*extent(tensor), is_write), stream, number, place)
        for tensor in filter(has_memory, results):
            if tensor.untyped_storage()._cdata not in self._blocks:
                self.allocate(tensor.untyped_storage())

    def allocate(self, storage):
        stream, place, key = self._timeline.current(), here(), storage._cdata
        for freed in self._freed.pop(stream, ()):
            for user, (number, used_at) in freed.latest.items():
                if user not in freed.kept_for and not stream.is_after(user, number):
                    self._findings.add(Finding(USE_AFTER_FREE, used_at, freed.place))
        block = self._blocks[key] = _Block(stream, place)
        self._watchers[key] = weakref.ref(storage, lambda _: self._free(key))
        self._use(block, (0, storage.nbytes(), True), stream, stream.launch(), place)

    def resized(self, storage):
        """FSDP frees and allocates this way."""
        self._free(storage._cdata)
        if storage.nbytes():
            self.allocate(storage)

    def record_stream(self, tensor, stream):
        if has_memory(tensor):
            self._block_of(tensor).kept_for.add(stream)

    def _free(self, key):
        self._watchers.pop(key, None)
        if (block := self._blocks.pop(key, None)) is not None:
            # The allocator waits for all that the named streams have queued, and so for what they wait for.
            block.kept_for |= {
                user
                for user, (number, _) in block.latest.items()
                if any(named.is_after(user, number) for named in block.kept_for)
            }
            self._freed[block.stream].append(block)

    def _block_of(self, tensor):
        storage = tensor.untyped_storage()
        if storage._cdata not in self._blocks:
            self.allocate(storage)
        return self._blocks[storage._cdata]

    def _use(self, block, use, stream, number, place):
        start, end, is_write = use
        for other, (latest, _) in block.latest.items():
            if stream.is_after(other, latest):
                continue
            for (first, last, wrote), (earlier, used_at) in block.uses[other].items():
                if (
                    (is_write or wrote)
                    and first < end
                    and start < last
                    and not stream.is_after(other, earlier)
                ):
                    self._findings.add(Finding(RACE, used_at, place))
        block.latest[stream] = block.uses[stream][use] = number, place


def has_memory(value):
    """Not so for the tensors that DTensor works out shapes with, nor for a wrapper round a real one."""
    return (
        isinstance(value, torch.Tensor)
        and not torch._C._dispatch_keys(value).has(torch._C.DispatchKey.Python)
        and value.is_cpu
        and value.numel() > 0
        and value.untyped_storage().nbytes() > 0
    )


def extent(tensor):
    """From a tensor's first byte to its last, gaps included."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    start = tensor.storage_offset()
    return start * tensor.element_size(), (start + span) * tensor.element_size()
