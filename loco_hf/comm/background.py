"""Running exchanges while the model computes: on a side stream, or for CPU tensors on a thread."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import torch
from torch import Tensor
from torch.futures import Future

from loco_hf.comm import streams
from loco_hf.comm.work import Work


class Background:
    """Runs jobs one after another, in the order given, which must be the same on every rank.

    Without `use_thread`, jobs on CPU tensors run at once. Only gloo's sends and receives may come from two threads.
    """

    def __init__(self, device: torch.device, use_thread: bool = True) -> None:
        self._device, self._use_thread = device, use_thread
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="loco-exchange")
        self._stream = None if streams.current(device) is None else streams.side(device)

    def new_future(self) -> Future[Tensor]:
        """Return a future for a job to complete. On a GPU, waiting for it makes only the current stream wait."""
        return Future() if self._stream is None else streams.future(self._device)

    def submit(self, result: Tensor, *steps: Callable[[], object]) -> Future[Tensor]:
        """Start a job that calls `steps` in order to fill `result`, and return a future for `result`.

        On a GPU, waiting for the future makes only the current stream wait.
        """
        future = self.new_future()
        if self._stream is not None:
            self._stream.wait_stream(streams.current(self._device))
            result.record_stream(self._stream)
        if self._stream is not None or not self._use_thread:
            with nullcontext() if self._stream is None else self._stream, torch.no_grad():
                for step in steps:
                    step()
                future.set_result(result)
            return future

        @torch.no_grad()
        def run() -> None:
            try:
                for step in steps:
                    step()
            except Exception as error:
                future.set_exception(error)  # type: ignore[arg-type]
            else:
                future.set_result(result)

        self._thread.submit(run)
        # C++ waiters such as DDP see an exception only if a callback raises it.
        return future.then(lambda done: done.wait())

    def pass_through(self, result: Tensor) -> Future[Tensor]:
        """Return a future for `result` as it is."""
        if self._stream is not None:
            return self.submit(result)
        future: Future[Tensor] = Future()
        future.set_result(result)
        return future

    def finish(self, work: Work, result: Tensor) -> None:
        """Wait for an exchange that an earlier job started.

        On a GPU it ends on the current stream, so that it does not queue behind later jobs. On CPU it ends on the
        thread, since two threads must not use a process group at once.
        """
        if self._stream is None:
            self.submit(result, work.wait).wait()
        else:
            # What it frees is reused only by later jobs, and those wait for this stream first.
            with torch.no_grad():
                work.wait()

    def close(self) -> None:
        """Stop the thread, without waiting for its jobs."""
        self._thread.shutdown(wait=False, cancel_futures=True)


class BackgroundWork:
    """A work handle for exchanges that start in the background, and are decoded only when it is waited for.

    With CUDA_DEVICE_MAX_CONNECTIONS=1 all streams share one queue. A decode that was queued early would wait for
    the link there, and hold up all compute behind it.
    """

    def __init__(self, background: Background, starts: Sequence[Callable[[], Work]], result: Tensor) -> None:
        self._background, self._result = background, result
        self._works: list[Work] = []
        self._started = background.submit(result, lambda: self._works.extend(start() for start in starts))

    def wait(self) -> None:
        """Finish all of the exchanges."""
        self._started.wait()
        while self._works:
            self._background.finish(self._works.pop(0), self._result)
