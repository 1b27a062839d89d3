"""Running exchanges behind the rest of backward: on a side stream, or for CPU tensors on a thread."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor
from torch.futures import Future


class Background:
    """Runs jobs one after another, in the order given, which is the same on every rank."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="loco-exchange")
        self._stream = None if device.type == "cpu" else torch.Stream(device, priority=-1)

    def submit(self, job: Callable[[], None], result: Tensor) -> Future[Tensor]:
        """Start `job`, which fills `result`. On a GPU, waiting for the future makes only the stream wait."""
        if self._stream is not None:
            on_device: Future[Tensor] = Future(devices=[self._device])
            self._stream.wait_stream(torch.accelerator.current_stream(self._device))
            result.record_stream(self._stream)
            with self._stream:
                job()
                on_device.set_result(result)
            return on_device

        future: Future[Tensor] = Future()

        @torch.no_grad()
        def run() -> None:
            try:
                job()
            except Exception as error:
                future.set_exception(error)  # type: ignore[arg-type]
            else:
                future.set_result(result)

        self._thread.submit(run)
        # C++ waiters such as DDP see an exception only if a callback raises it.
        return future.then(lambda done: done.wait())

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
