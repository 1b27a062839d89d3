"""Making LoCo's own process groups at install, and destroying them at `remove()`."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from loco_hf.comm import world


class Request(NamedTuple):
    """Describes a process group that is needed. It is equal on all of that group's ranks.

    Requests with different purposes get different groups, which may be used at the same time.
    """

    purpose: str
    ranks: tuple[int, ...]
    backend: str
    timeout: timedelta | None
    between_machines: bool = False
    """Whether each of its ranks is on a different machine, so that all of its traffic crosses the slow link."""


def backend_of(group: dist.ProcessGroup, device: torch.device) -> str:
    """Return the name of the backend that `group` uses for tensors on `device`."""
    backends = dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))
    return backends.get(device.type) or next(iter(backends.values()))


def timeout_of(group: dist.ProcessGroup, device: torch.device) -> timedelta | None:
    """Return the timeout of `group`, or None if it cannot be read. torch has no public way to ask."""
    try:
        backend: Any = group._get_backend(device)
        timeout: timedelta = backend.options._timeout
    except (AttributeError, RuntimeError):
        return None
    return timeout


def make(requests: Iterable[Request], undo: ExitStack) -> dict[Request, dist.ProcessGroup]:
    """Make the groups that any rank has requested, and return this rank's. They last until `undo` is closed.

    All ranks of the world must call it, since torch has each of them make every group, in one order.
    """
    rank = world.rank()
    shared = world.all_gather_object(
        [request for request in set(requests) if request.ranks[0] == rank], Request
    )
    groups = {}
    for request in sorted((request for each in shared for request in each), key=lambda request: request[:3]):
        with _batch_scheduling() if request.between_machines and request.backend == "gloo" else nullcontext():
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
def _batch_scheduling() -> Iterator[None]:
    """Start threads under SCHED_BATCH, so that they wait for their turn on a busy core.

    A slow link wakes gloo's thread for every packet, and each time it would interrupt compute.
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
