"""Running exchanges behind the rest of backward: on a side stream, or for CPU tensors on a thread."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor
from torch.futures import Future

from loco_hf.comm import streams
from loco_hf.comm.stages import Finish


class Background:
    """Runs jobs one after another, in the order given, which is the same on every rank."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="loco-exchange")
        self._stream = None if streams.current(device) is None else streams.side(device)

    def submit(self, job: Callable[[], None], result: Tensor) -> Future[Tensor]:
        """Start `job`, which fills `result`. On a GPU, waiting for the future makes only the stream wait."""
        if self._stream is not None:
            on_device = streams.future(self._device)
            self._stream.wait_stream(streams.current(self._device))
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

    def pass_through(self, result: Tensor) -> Future[Tensor]:
        """A future for `result` as it is."""
        if self._stream is not None:
            return self.submit(lambda: None, result)
        future: Future[Tensor] = Future()
        future.set_result(result)
        return future

    def finish(self, job: Finish, result: Tensor) -> None:
        """End a job that was waited for. On a GPU it must not queue behind later ones; on a thread, not cross them."""
        if self._stream is None:
            self.submit(job, result).wait()
        else:
            # What it frees is reused only by later jobs, and those wait for this stream first.
            with torch.no_grad():
                job()

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


class Pending:
    """Exchanges whose last decode is queued only when their result is needed.

    With CUDA_DEVICE_MAX_CONNECTIONS=1 all streams share one queue, and a kernel that waits for the link would
    hold up all compute behind it.
    """

    def __init__(
        self, background: Background, starts: Sequence[Callable[[], Finish]], result: Tensor
    ) -> None:
        self._background, self._result = background, result
        self._finishes: list[Finish] = []
        self._started = background.submit(lambda: self._finishes.extend(start() for start in starts), result)

    def wait(self) -> None:
        self._started.wait()
        while self._finishes:
            self._background.finish(self._finishes.pop(0), self._result)
