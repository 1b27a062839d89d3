"""The names of the columns that hold a chat, a prompt and its answer, or plain text."""

import functools
import itertools
from collections.abc import Collection
from typing import NamedTuple

from loco_hf.runs.recipe.schema import DataSpec


class Columns(NamedTuple):
    """The columns that a row is read from, and its `kind`: "chat", "pair" or "text"."""

    kind: str
    names: tuple[str, ...]


PROMPT_NAMES = ("instruction", "prompt", "question", "query", "problem", "input", "user", "human")
ANSWER_NAMES = ("output", "completion", "answer", "response", "solution", "assistant", "chosen")
SYSTEM_NAMES = ("system", "system_prompt")
CONTEXT_NAMES = ("input", "context")

_TEXT = Columns("text", ("text",))
# In order of preference: Alpaca-GPT4 also has a `text` column, and UltraChat a `prompt`.
_BEFORE_TEXT = (
    Columns("chat", ("messages",)),
    Columns("pair", ("instruction", "output")),
    Columns("pair", ("prompt", "completion")),
    Columns("pair", ("question", "answer")),
)
_KNOWN = (
    *_BEFORE_TEXT,
    _TEXT,
    *(Columns("chat", (name,)) for name in ("conversations", "conversation")),
    *(Columns("pair", names) for names in itertools.product(PROMPT_NAMES, ANSWER_NAMES)),
    *(Columns("chat", (name,)) for name in ("chat", "dialog", "dialogue", "turns", "chosen")),
)
KNOWN_NAMES = {name for columns in _KNOWN for name in columns.names}
KNOWN_NAMES |= {*SYSTEM_NAMES, *CONTEXT_NAMES, "history", "tools"}


def plain_name(name: str) -> str:
    """Return a name in the form in which names are compared: without case or outer spaces."""
    return name.strip().casefold()


def named_columns(spec: DataSpec) -> Columns | None:
    """Return the columns that the recipe names, or None if it names none."""
    if spec.prompt_column and spec.completion_column:
        return Columns("pair", (plain_name(spec.prompt_column), plain_name(spec.completion_column)))
    if spec.messages_column:
        return Columns("chat", (plain_name(spec.messages_column),))
    return Columns("text", (plain_name(spec.text_column),)) if spec.text_column else None


def known_columns(present: Collection[str]) -> Columns | None:
    """Return the best-known columns among the names `present`, or None if there are none."""
    return _known_among(frozenset(KNOWN_NAMES.intersection(present)))


@functools.cache
def _known_among(present: frozenset[str]) -> Columns | None:
    # Half of a pair beside `text` is more likely a misspelt pair than plain text.
    half_pair = any(name in present for known in _BEFORE_TEXT for name in known.names)
    fitting = (known for known in _KNOWN if present.issuperset(known.names))
    return next((known for known in fitting if not (known == _TEXT and half_pair)), None)
