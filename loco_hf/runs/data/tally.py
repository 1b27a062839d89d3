"""What became of the data, so that nothing is dropped or changed without a word."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from loco_hf.errors import LoCoError

_MOST_KEPT = 200
_MOST_SHOWN = 20


class Row(NamedTuple):
    origin: str
    values: dict[str, Any]


class BadRow(LoCoError):
    """One row cannot be learnt. In a user's own file that is an error; from the Hub, the row is dropped."""

    def __init__(self, origin: str, problem: str, remedy: str = "") -> None:
        super().__init__(f"{origin}: {problem}. {remedy}".rstrip())
        self.origin, self.problem, self.remedy = origin, problem, remedy

    def __reduce__(self) -> tuple[Any, ...]:
        return BadRow, (self.origin, self.problem, self.remedy)


@dataclass
class Tally:
    """Plain values, so that it can be cached with the tokens. The dicts of names serve as ordered sets."""

    used: dict[str, None] = field(default_factory=dict)
    unused: dict[str, None] = field(default_factory=dict)
    events: dict[str, tuple[int, str]] = field(default_factory=dict)  # how often, and where first
    chats: bool = False
    trl_template: bool = False
    digest: str = ""

    def use(self, names: Iterable[str]) -> None:
        self.used.update(dict.fromkeys(names))

    def leave(self, names: Iterable[str]) -> None:
        if len(self.unused) < _MOST_KEPT:
            self.unused.update(dict.fromkeys(name[:60] for name in names))

    def count(self, what: str, origin: str) -> None:
        if what not in self.events and len(self.events) >= _MOST_SHOWN:
            what = "other rows dropped or changed"
        times, first = self.events.get(what, (0, origin))
        self.events[what] = (times + 1, first)

    def add(self, other: "Tally") -> None:
        self.use(other.used)
        self.leave(other.unused)
        self.chats |= other.chats
        self.trl_template |= other.trl_template
        for what, (times, first) in other.events.items():
            before, first = self.events.get(what, (0, first))
            self.events[what] = (before + times, first)

    def notes(self) -> list[str]:
        notes = [f"columns read: {listed(self.used)}"] if self.used else []
        if self.unused:
            names = [f"{name} (on some rows)" if name in self.used else name for name in self.unused]
            notes.append(f"not used: {listed(names)}")
        if self.trl_template:
            notes.append("chat template: TRL's training version of the model's own")
        for what, (times, first) in self.events.items():
            notes.append(f"{what}: {times:,} ({'first ' * (times > 1)}at {first})")
        return notes


def listed(names: Collection[str], most: int = _MOST_SHOWN) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(list(names)[:most]) + rest
