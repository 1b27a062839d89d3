"""Compilation of the CPU kernels, with a cache on disk so that it happens only once."""

import hashlib
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event

logger = logging.getLogger(__name__)

_FOLDER = Path(__file__).parent
_SOURCES = [_FOLDER.parent / "format.py", *sorted(_FOLDER.glob("*.py"))]


class _Announcer(event.Listener):
    """Prints one line when compilation starts. Numba sends the event only for what is not in its cache."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said and os.environ.get("LOCAL_RANK", "0") == "0":
            print(
                "Compiling LoCo's CPU kernels; later runs find them in a cache...",
                file=sys.stderr,
                flush=True,
            )
        self.said = True

    def on_end(self, _: Any) -> None:
        pass


_announcer = _Announcer()


def kernel(*signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function at import, for this one signature.

    With a single signature, ranks that fill the cache at the same time all write the same thing.
    """

    @event.install_listener("numba:compile", _announcer)
    def compile_kernel(function: Callable[..., Any]) -> Any:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
        try:
            # Numba names its cache files after the function, and watches only the file that defines it.
            digest = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()
            function.__qualname__ += f"_{digest[:12]}"
            return njit([signature], cache=True, **options)(function)
        except (RuntimeError, OSError) as error:
            logger.warning(
                "LoCo cannot cache its `%s` kernel and compiles it at every start (%s). "
                "Set NUMBA_CACHE_DIR to a writable folder.",
                function.__name__,
                error,
            )
            return njit([signature], **options)(function)

    return compile_kernel
