"""The real Numba kernels work on raw memory. Here each call counts as one kernel that waits for nothing."""

import inspect

from loco_hf.codec.numba import backend
from tests.streams.simulator.operations import tensors_in

_WRITTEN = {
    "encode": ("message", "tally", "feedback"),
    "decode": ("out",),
    "squared_norm": (),
    "fingerprint": (),
}


def install(patch, memory, host):
    for name, written in _WRITTEN.items():
        patch.setattr(backend, name, _observed(getattr(backend, name), written, memory, host))


def _observed(kernel, written, memory, host):
    signature = inspect.signature(kernel)

    def call(*args, **kwargs):
        with host.paused():
            result = kernel(*args, **kwargs)
        given = signature.bind(*args, **kwargs).arguments
        if given.get("feedback"):
            given["feedback"] = given["feedback"].records
        writes = tensors_in([given.pop(name, None) for name in written])
        memory.kernel(tensors_in(list(given.values())), writes, tensors_in(result))
        return result

    return call
