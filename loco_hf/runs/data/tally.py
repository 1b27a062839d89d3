"""The count of what became of the data, so that nothing is dropped or changed without a word to the user."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from loco_hf.errors import LoCoError

_MOST_KEPT = 200
_MOST_SHOWN = 20


class Row(NamedTuple):
    """The values of one row by column, with its `origin`: the file and line to name in a message."""

    origin: str
    values: dict[str, Any]


class BadRow(LoCoError):
    """A row cannot be trained on. In a user's own file that is an error, and from the Hub the row is dropped."""

    def __init__(self, origin: str, problem: str, remedy: str = "") -> None:
        super().__init__(f"{origin}: {problem}. {remedy}".rstrip())
        self.origin, self.problem, self.remedy = origin, problem, remedy

    def __reduce__(self) -> tuple[Any, ...]:
        return BadRow, (self.origin, self.problem, self.remedy)


@dataclass
class Tally:
    """What was read, left out and changed in one pass over the data.

    It holds only plain values, so that it can be cached with the tokens.

    Args:
        used: The columns that were read. This dict and the next serve as ordered sets.
        unused: The columns and fields that were not.
        events: For each thing that happened to rows, how often it did and where first.
        chats: Whether any row went through a chat template.
        trl_template: Whether TRL's training version of the template wrote a chat otherwise than the model's.
        digest: A hash of all ids and labels, or an empty string for a stream.
    """

    used: dict[str, None] = field(default_factory=dict)
    unused: dict[str, None] = field(default_factory=dict)
    events: dict[str, tuple[int, str]] = field(default_factory=dict)  # how often, and where first
    chats: bool = False
    trl_template: bool = False
    digest: str = ""

    def use(self, names: Iterable[str]) -> None:
        """Record that these columns were read."""
        self.used.update(dict.fromkeys(names))

    def leave(self, names: Iterable[str]) -> None:
        """Record that these columns or fields were not read."""
        if len(self.unused) < _MOST_KEPT:
            self.unused.update(dict.fromkeys(name[:60] for name in names))

    def count(self, what: str, origin: str) -> None:
        """Count one event, such as a dropped row. `what` is the line that the user will see."""
        if what not in self.events and len(self.events) >= _MOST_SHOWN:
            what = "other rows dropped or changed"
        times, first = self.events.get(what, (0, origin))
        self.events[what] = (times + 1, first)

    def add(self, other: "Tally") -> None:
        """Add the columns and events of another split. The digest stays this split's."""
        self.use(other.used)
        self.leave(other.unused)
        self.chats |= other.chats
        self.trl_template |= other.trl_template
        for what, (times, first) in other.events.items():
            before, first = self.events.get(what, (0, first))
            self.events[what] = (before + times, first)

    def notes(self) -> list[str]:
        """Return the lines of the summary that tell the user all this."""
        notes = [f"columns read: {listed(self.used)}"] if self.used else []
        if self.unused:
            names = [f"{name} (on some rows)" if name in self.used else name for name in self.unused]
            notes.append(f"not used: {listed(names)}")
        if self.trl_template:
            notes.append("chats are written with TRL's training version of the model's template")
        for what, (times, first) in self.events.items():
            notes.append(f"{what}: {times:,} ({'first ' * (times > 1)}at {first})")
        return notes


def listed(names: Collection[str], most: int = _MOST_SHOWN) -> str:
    """Join names with commas, and count those beyond the first `most`."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(list(names)[:most]) + rest
