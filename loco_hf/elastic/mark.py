"""A mark on torchrun's rendezvous store, which says that a run is under way.

torchrun may start two new nodes by themselves while the survivors are held up. Without the mark, nothing would tell
them from the first start of a run, and they would train from fresh weights.
"""

import argparse
import os
import re
from contextlib import suppress
from datetime import timedelta

import psutil
import torch.distributed as dist
from torch.distributed.elastic.rendezvous.utils import parse_rendezvous_endpoint

from loco_hf.comm import world
from loco_hf.errors import LoCoError

_DEFAULT_PORT = 29400
_TIMEOUT = timedelta(seconds=20)


class RunMark:
    """Reads and writes the mark from the first rank. On other ranks, and under another launcher, it does nothing."""

    def __init__(self) -> None:
        # The ids NAME.1, NAME.2 and so on are launches of one run.
        self._key = "loco run " + re.sub(r"\.\d+$", "", os.environ.get("TORCHELASTIC_RUN_ID", ""))
        self._store: dist.Store | None = None
        self._is_set = False
        if world.rank() == 0 and (address := _rendezvous_address()):
            with suppress(RuntimeError):
                self._store = dist.TCPStore(*address, timeout=_TIMEOUT)

    def refuse_new_run(self) -> None:
        """Raise `LoCoError` if a run is under way."""
        if self._store is not None and self._store.check([self._key]):
            raise LoCoError(
                f"The run {self._store.get(self._key).decode()} is under way at this rendezvous, and none of these "
                "nodes has its state. torchrun will try again, in case one that has it is only late. If all of those "
                "are gone, or to begin a new run, use another --rdzv-id or restart the rendezvous."
            )

    def set(self, run: str) -> None:
        """Say that the run with this id has made progress."""
        if self._store is not None and not self._is_set:
            self._is_set = True
            with suppress(RuntimeError):
                self._store.set(self._key, run)

    def clear(self) -> None:
        """Say that the run has ended."""
        if self._store is not None:
            with suppress(RuntimeError):
                self._store.delete_key(self._key)


def _rendezvous_address() -> tuple[str, int] | None:
    """Return the host and port of the c10d rendezvous. torchrun does not pass them on, so its command line is read."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return None
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    for name in ("backend", "endpoint"):
        parser.add_argument(
            f"--rdzv-{name}", f"--rdzv_{name}", default=os.environ.get(f"PET_RDZV_{name.upper()}")
        )
    with suppress(psutil.Error, argparse.ArgumentError, ValueError):
        # A shell script may stand between torchrun and its worker.
        for parent in psutil.Process().parents()[:2]:
            options = parser.parse_known_args(parent.cmdline())[0]
            if options.rdzv_backend == "c10d" and options.rdzv_endpoint:
                host, port = parse_rendezvous_endpoint(options.rdzv_endpoint, _DEFAULT_PORT)
                return (host, port) if port else None
    return None
