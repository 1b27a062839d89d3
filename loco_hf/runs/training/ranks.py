"""Work that one rank does for the others."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from loco_hf.comm import world
from loco_hf.errors import LoCoError

T = TypeVar("T")

_POLL_SECONDS = 5


def on_first_rank(work: Callable[[], T], *records: type) -> T:
    """Run `work` on rank 0, and return its result on all ranks.

    All ranks must call this, and all raise an error if the work fails. `records` are the dataclasses in the result.
    """
    return _results(work, world.rank() == 0, records)[0]


def once_per_disk(work: Callable[[], T], is_here: Callable[[T], bool], *records: type) -> T:
    """Run `work`, which writes files, on rank 0 and then on one rank of each node that cannot see them.

    `is_here` is given rank 0's result, and says whether its files are visible.
    """
    nodes = world.all_gather_object(world.node_name(world.rank()))
    leader = nodes.index(nodes[world.rank()])
    first = on_first_rank(work, *records)
    again = _results(work, leader == world.rank() != 0 and not is_here(first), records)
    return again.get(leader, first)


def _results(work: Callable[[], T], mine: bool, records: tuple[type, ...]) -> dict[int, T]:
    """Run `work` on the ranks where `mine` is true, and return the results by rank.

    The work runs on a thread while the ranks poll each other, so it may outlast the timeout of a collective.
    """
    if world.size() == 1:
        return {0: work()} if mine else {}
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    if mine:
        threading.Thread(target=run, daemon=True).start()
    while True:
        report: tuple[str, Any] = ("idle", None)
        if mine and not wait([future], _POLL_SECONDS).done:
            report = ("busy", None)
        elif mine and (error := future.exception()):
            report = (
                "failed",
                str(error) if isinstance(error, LoCoError) else f"Rank {world.rank()}: {error!r}",
            )
        elif mine:
            report = ("done", future.result())
        reports = world.all_gather_object(report, *records)
        if report[0] == "failed":
            future.result()
        if failures := [value for state, value in reports if state == "failed"]:
            raise LoCoError(failures[0])
        if all(state != "busy" for state, _ in reports):
            return {rank: value for rank, (state, value) in enumerate(reports) if state == "done"}
