"""LoCo's own process groups: made by all ranks together at install, and destroyed by `remove()`."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from loco_hf.comm import world


class Request(NamedTuple):
    """Equal on all of a group's ranks. Groups with different purposes may be used at the same time."""

    purpose: str
    ranks: tuple[int, ...]
    backend: str
    timeout: timedelta | None
    spans_nodes: bool = False


def backend_of(group: dist.ProcessGroup, device: torch.device) -> str:
    backends = dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))
    return backends.get(device.type) or next(iter(backends.values()))


def timeout_of(group: dist.ProcessGroup, device: torch.device) -> timedelta | None:
    """torch has no public way to ask. Without an answer, a new group gets torch's default."""
    try:
        backend: Any = group._get_backend(device)
        timeout: timedelta = backend.options._timeout
    except (AttributeError, RuntimeError):
        return None
    return timeout


def make(requests: Iterable[Request], undo: ExitStack) -> dict[Request, dist.ProcessGroup]:
    """All ranks of the world must call it, since torch has each of them make every group, in one order."""
    rank = world.rank()
    shared = world.all_gather_object([request for request in set(requests) if request.ranks[0] == rank])
    groups = {}
    for request in sorted((request for each in shared for request in each), key=lambda request: request[:3]):
        with _patient_threads() if request.spans_nodes and request.backend == "gloo" else nullcontext():
            group = dist.new_group(
                list(request.ranks), request.timeout, request.backend, group_desc=f"loco_{request.purpose}"
            )
        if rank in request.ranks:
            groups[request] = group
            undo.callback(_destroy, group, dist.group.WORLD)
    if any(shared):
        # A rank that destroyed a group at once would fail those that are still connecting to it.
        world.barrier()
    return groups


@contextmanager
def _patient_threads() -> Iterator[None]:
    """Threads that start meanwhile get their full share of a busy core, but wait for their turn on it.

    A slow link wakes gloo's thread for every packet, and each time it would push compute aside.
    """
    with ExitStack() as restore:
        # It is Linux's alone, and some sandboxes refuse it.
        with suppress(AttributeError, OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                restore.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


def _destroy(group: dist.ProcessGroup, made_in: dist.ProcessGroup | None) -> None:
    # Destroying the default group takes all others along.
    if dist.is_initialized() and dist.group.WORLD is made_in:
        dist.destroy_process_group(group)
