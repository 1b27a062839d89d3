"""The decisions after a restart. Every rank makes them from the same reports, so all come to the same ones."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Summary(NamedTuple):
    """What the other nodes need to know of a snapshot. Its header has these under the same names."""

    id: str
    run: str
    step: int
    restarts: int
    previous: str | None
    """The id of the snapshot before it."""
    members: dict[str, str]
    """A name to show for each node that trained, by the name of its folder."""

    @classmethod
    def of(cls, header: Mapping[str, Any]) -> "Summary":
        """Take the summary from a snapshot's header."""
        return cls(*(header[name] for name in cls._fields))


class Offer(NamedTuple):
    """A node's folder that some node can see."""

    name: str
    is_from_same_torchrun: bool
    """Whether the same torchrun wrote its newest snapshot."""
    step: int


def assign_folders(offers: Sequence[Sequence[Offer]]) -> list[str | None]:
    """Give each node one of the folders that it can see, or None if none is left.

    On a shared disk every node sees all of them. Each then gets its own back, or else the newest that is free.
    """
    assigned: list[str | None] = [None] * len(offers)
    candidates = [(offer, node) for node, seen in enumerate(offers) for offer in seen]
    for offer, node in sorted(
        candidates, key=lambda each: (not each[0].is_from_same_torchrun, -each[0].step, each)
    ):
        if assigned[node] is None and offer.name not in assigned:
            assigned[node] = offer.name
    return assigned


def choose(held: Mapping[str, Mapping[str, Summary]]) -> Summary | None:
    """Return the snapshot to go on from, given those that each node holds, by id. None means that there is none.

    That is the newest, unless the restart came while it was being written, and some of its members lack it. Then all
    go back one, which is quicker than a transfer. A node that is further behind holds nobody back.
    """
    summaries = [summary for each in held.values() for summary in each.values()]
    if not summaries:
        return None
    newest = max(summaries, key=lambda each: (each.step, each.restarts, each.id))
    previous = next((each for each in summaries if each.id == newest.previous), None)
    if previous is None:
        return newest
    members = [each for node, each in held.items() if node in newest.members or newest.id in each]
    have_newest, have_previous = (
        sum(summary.id in each for each in members) for summary in (newest, previous)
    )
    return previous if have_previous > have_newest else newest


def changes(then: Mapping[str, str], now: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """Return the labels of the members that were lost, and of those that have joined."""
    # A folder may have passed to another torchrun. If all have, the whole run was launched again.
    same = {name for name in now if then.get(name) == now[name]} or now.keys() & then.keys()
    lost = [label for name, label in then.items() if name not in same]
    return lost, [label for name, label in now.items() if name not in same]
