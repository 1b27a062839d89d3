"""All that LoCo does with a device's streams. The CPU has none, and runs the same code without them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.futures import Future


def current(device: torch.device) -> Any:
    """The stream that work on `device` is queued on now; None if the device has no streams."""
    return None if device.type in ("cpu", "meta") else torch.accelerator.current_stream(device)


def side(device: torch.device) -> Any:
    """A new stream whose kernels go before the model's."""
    return torch.Stream(device, priority=-1)


def future(device: torch.device) -> Future[Tensor]:
    """Waiting for it makes the current stream wait, and not the host."""
    return Future(devices=[device])


def record_on_current(tensor: Tensor) -> None:
    """Keep the allocator from reusing another stream's tensor before this stream has finished with it."""
    if (stream := current(tensor.device)) is not None:
        tensor.record_stream(stream)


@contextmanager
def back_on(stream: Any, device: torch.device) -> Iterator[None]:
    """Queue the block's work on `stream`, which `current` gave earlier, and then have this stream wait for it."""
    now = current(device)
    if now == stream:
        yield
        return
    with stream:
        yield
    now.wait_stream(stream)


class StreamOrder:
    """Orders the users of some state, whichever streams they are on."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._last = device, current(device)

    def take(self) -> None:
        stream = current(self._device)
        if stream != self._last:
            stream.wait_stream(self._last)
            self._last = stream
