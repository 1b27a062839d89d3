"""Messages that explain a pause once it has become long.

This module does not import torch.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator

LONG_SECONDS = 2.0


def on_terminal() -> bool:
    """Return whether both stdout and stderr are a terminal."""
    return sys.stdout.isatty() and sys.stderr.isatty()


def hide_library_bars() -> None:
    """Turn off the libraries' progress bars for downloads, and for loading and writing weights."""
    import transformers

    transformers.logging.disable_progress_bar()
    os.environ["HF_DATASETS_DISABLE_PROGRESS_BARS"] = "1"  # Read when it is imported.
    if datasets := sys.modules.get("datasets"):
        datasets.disable_progress_bars()


def announce_if_long(what: str, say: Callable[[str], None]) -> threading.Timer:
    """Start a timer that announces `what` after `LONG_SECONDS`. The caller cancels it when the pause ends."""
    timer = threading.Timer(LONG_SECONDS, say, [f"{what}..."])
    timer.daemon = True
    timer.start()
    return timer


@contextlib.contextmanager
def pause(what: str, say: Callable[[str], None]) -> Iterator[None]:
    """Announce `what` if the body of the `with` block takes long."""
    timer = announce_if_long(what, say)
    try:
        yield
    finally:
        timer.cancel()
