"""Which columns of a row say what to learn."""

import functools
from collections.abc import Collection
from typing import NamedTuple

from loco_hf.runs.recipe.schema import DataSpec


class Columns(NamedTuple):
    kind: str
    names: tuple[str, ...]


_TEXT = Columns("text", ("text",))
# In order of preference: Alpaca-GPT4 also has a `text` column, and UltraChat a `prompt`.
_BEFORE_TEXT = (
    Columns("chat", ("messages",)),
    Columns("alpaca", ("instruction", "output")),
    Columns("completion", ("prompt", "completion")),
    Columns("completion", ("question", "answer")),
)
_KNOWN = (*_BEFORE_TEXT, _TEXT, Columns("chat", ("conversations",)), Columns("chat", ("conversation",)))
KNOWN_NAMES = {name for columns in _KNOWN for name in columns.names} | {"input", "system", "history", "tools"}


def plain_name(name: str) -> str:
    return name.strip().casefold()


def named_columns(spec: DataSpec) -> Columns | None:
    """The columns that the recipe names, if it does."""
    if spec.prompt_column and spec.completion_column:
        return Columns("completion", (plain_name(spec.prompt_column), plain_name(spec.completion_column)))
    if spec.messages_column:
        return Columns("chat", (plain_name(spec.messages_column),))
    return Columns("text", (plain_name(spec.text_column),)) if spec.text_column else None


def known_columns(present: Collection[str]) -> Columns | None:
    return _known_among(frozenset(KNOWN_NAMES.intersection(present)))


@functools.cache
def _known_among(present: frozenset[str]) -> Columns | None:
    # Half of a pair beside `text` is more likely a misspelt pair than plain text.
    half_pair = any(name in present for known in _BEFORE_TEXT for name in known.names)
    fitting = (known for known in _KNOWN if present.issuperset(known.names))
    return next((known for known in fitting if not (known == _TEXT and half_pair)), None)
