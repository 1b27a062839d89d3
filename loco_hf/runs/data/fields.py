"""Access to the fields of a row or a message, which records the fields that were never read."""

import ast
import math
import warnings
from typing import Any

from loco_hf.runs.data.columns import plain_name
from loco_hf.runs.data.formats.json_rows import DECODER
from loco_hf.runs.data.tally import BadRow


class Fields:
    """The fields of one row or message, looked up without regard to case or outer spaces in their names.

    Attributes:
        origin: The file and line, for messages to the user.
        spelling: Each name as the file spells it.
        filled: The values that are not empty.
        taken: The names that have been read.
    """

    def __init__(self, values: dict[Any, Any], origin: str) -> None:
        self.origin = origin
        self.spelling = {plain_name(str(name)): str(name) for name in values}
        if len(self.spelling) < len(values):
            names = ", ".join(map(str, values))[:200]
            raise BadRow(origin, f"two of the names {names} differ only in case or spaces")
        self.filled = {plain_name(str(name)): value for name, value in values.items() if not _is_empty(value)}
        self.taken: set[str] = set()

    def take(self, name: str) -> Any:
        """Return a field's value, or None if it is empty, and record that it was read."""
        self.taken.add(name)
        return self.filled.get(name)

    def text(self, name: str, required: bool = False) -> str:
        """Read a field as text. If it is `required`, an empty or missing one makes the row bad."""
        value = as_text(self.take(name), name, self.origin)
        if required and not value.strip():
            state = "empty" if name in self.spelling else "missing"
            raise BadRow(self.origin, f"`{name}` is {state}", "Fill or remove the row.")
        return value

    def nested(self, name: str) -> Any:
        """Read a field that holds a list or an object, which a CSV cell spells out as text."""
        return parsed(self.take(name))

    def first_of(self, *names: str) -> str:
        """Return whichever of several names for one thing this row uses, or else the first of them."""
        return next(
            (name for among in (self.filled, self.spelling) for name in names if name in among), names[0]
        )

    def used(self) -> list[str]:
        """List the filled fields that were read, as the file spells them."""
        return [self.spelling[name] for name in self.filled if name in self.taken]

    def unused(self) -> list[str]:
        """List the filled fields that were never read, as the file spells them."""
        return [self.spelling[name] for name in self.filled if name not in self.taken]


def as_text(value: Any, name: str, origin: str) -> str:
    """Return a value as text. A number is spelled out, and a list or an object makes the row bad."""
    if _is_empty(value):
        return ""
    if type(value) in (int, float):  # From Parquet or the Hub.
        return str(value)
    if not isinstance(value, str):
        got = {"list": "a list", "dict": "an object"}.get(type(value).__name__) or repr(value)[:60]
        raise BadRow(origin, f"`{name}` must be text; got {got}")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise BadRow(origin, f"`{name}` holds half of a surrogate pair, which is not text") from None
    return str(value)


def parsed(value: Any) -> Any:
    """Parse text that spells a list or an object, in JSON or as Python prints it. Return anything else as it is."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    try:
        return DECODER.decode(value)
    except (ValueError, RecursionError):
        pass
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.literal_eval(value.strip())
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError, OverflowError):
        return value


def _is_empty(value: Any) -> bool:
    if isinstance(value, float):
        return math.isnan(value)
    return value is None or (isinstance(value, str | list | dict) and not value)
