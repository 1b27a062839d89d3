"""All of LoCo's use of device streams. The CPU has none, and runs the same code without them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.futures import Future


def current(device: torch.device) -> Any:
    """Return the current stream of `device`, or None if the device has no streams."""
    return None if device.type in ("cpu", "meta") else torch.accelerator.current_stream(device)


def on_device(device: torch.device | None) -> AbstractContextManager[Any]:
    """Make `device` the current one inside the block. With None, change nothing."""
    if device is None or device.type in ("cpu", "meta"):
        return nullcontext()
    context: AbstractContextManager[Any] = torch.get_device_module(device).device(device)
    return context


def side(device: torch.device) -> Any:
    """Return a new stream whose kernels have priority over the model's."""
    return torch.Stream(device, priority=-1)


def future(device: torch.device) -> Future[Tensor]:
    """Return a future that makes the current stream wait, and not the host."""
    return Future(devices=[device])


def record_on_current(tensor: Tensor) -> None:
    """Keep the allocator from reusing another stream's tensor before this stream has finished with it."""
    if (stream := current(tensor.device)) is not None:
        tensor.record_stream(stream)


@contextmanager
def back_on(stream: Any, device: torch.device) -> Iterator[None]:
    """Queue the block's work on an earlier `stream`, and then have the current stream wait for it."""
    now = current(device)
    if now == stream:
        yield
        return
    with stream:
        yield
    now.wait_stream(stream)


class StreamOrder:
    """Orders the uses of some shared tensors, whichever streams they are on."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._last = device, current(device)

    def enter(self) -> None:
        """Have the current stream wait for the one that used the tensors last."""
        stream = current(self._device)
        if stream != self._last:
            stream.wait_stream(self._last)
            self._last = stream
