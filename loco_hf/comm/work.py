"""Work handles for exchanges that have started and not yet finished.

An exchange is written from top to bottom as a generator, with a `yield` before each wait for the link:

    @returns_work
    def exchange(source, out):
        transfer = link.start_scatter(encode(source))
        yield
        decode(transfer.wait(), out)

Calling it runs up to the first `yield` and returns a `Work`. A paused generator keeps its local variables alive,
so it deletes large tensors before it yields. It must not yield inside a `with` block such as `torch.no_grad()`,
which would stay in force for the caller.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Work:
    """A handle on an exchange in flight, like the one that `torch.distributed` returns with `async_op=True`.

    The rest of the exchange runs in `advance` and `wait`, on the caller's thread and stream.
    """

    def __init__(self, steps: Iterator[None]) -> None:
        self._steps = steps
        self._error: BaseException | None = None

    def advance(self) -> bool:
        """Run up to the next wait for the link, and return whether there is one.

        An all-reduce crosses the link twice. This waits for its first crossing and starts the second.
        """
        # A generator that has raised looks finished, and a second caller would take its output for a result.
        if self._error is not None:
            raise self._error
        try:
            next(self._steps)
        except StopIteration:
            return False
        except BaseException as error:
            self._error = error
            raise
        return True

    def wait(self) -> None:
        """Finish the exchange. On a GPU only the current stream waits, and not the host."""
        while self.advance():
            pass


def returns_work(exchange: Callable[P, Iterator[None]]) -> Callable[P, Work]:
    """Turn a generator function into one that starts the exchange and returns its `Work`."""

    @functools.wraps(exchange)
    def start(*args: P.args, **kwargs: P.kwargs) -> Work:
        work = Work(exchange(*args, **kwargs))
        work.advance()
        return work

    return start


@returns_work
def side_by_side(
    works: Sequence[Work], together: Callable[[], AbstractContextManager[None]]
) -> Iterator[None]:
    """Return one handle for exchanges that have started, and that take each further step inside `together`."""
    while works:
        yield
        with together():
            works = [work for work in works if work.advance()]


def one_at_a_time(chunks: Sequence[T], start: Callable[[T], Work]) -> Work:
    """Exchange each chunk in turn, and return the handle of the last.

    Each is finished, and its temporaries are freed, before the next one starts.
    """
    for chunk in chunks[:-1]:
        start(chunk).wait()
    return start(chunks[-1])
