"""What a row teaches: plain text, an answer to a prompt, or a chat. Imports no torch."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from loco_hf.errors import LoCoError
from loco_hf.runs.data.rows import Row
from loco_hf.runs.recipe.schema import DataSpec

_ROLES = {"system": "system", "user": "user", "human": "user", "assistant": "assistant", "gpt": "assistant"}


class Columns(NamedTuple):
    kind: str
    names: tuple[str, ...]


# In order of preference: Alpaca-GPT4 also has a `text` column, and UltraChat a `prompt`.
_KNOWN_COLUMNS = (
    Columns("chat", ("messages",)),
    Columns("alpaca", ("instruction", "output")),
    Columns("completion", ("prompt", "completion")),
    Columns("completion", ("question", "answer")),
    Columns("text", ("text",)),
)


@dataclass(frozen=True)
class Example:
    """`text` with loss from the character `answer_start` on, or `messages` with loss on the assistant's."""

    origin: str
    kind: str
    text: str = ""
    answer_start: int = 0
    messages: tuple[dict[str, str], ...] = ()


def read_examples(rows: Iterable[Row], spec: DataSpec) -> Iterator[Example]:
    """Examples from rows, whose columns are told from the first."""
    columns = None
    for row in rows:
        values = _by_plain_name(row.values, row.origin)
        if all(value is None or value == "" for value in values.values()):
            continue
        columns = columns or find_columns(row, spec)
        example = _example(values, row.origin, columns, spec)
        if example.messages or example.text.strip():
            yield example


def find_columns(row: Row, spec: DataSpec) -> Columns:
    present = _by_plain_name(row.values, row.origin)
    found = ", ".join(repr(name[:40]) for name in list(row.values)[:20])
    if named := _named_columns(spec):
        for name in named.names:
            if name not in present:
                raise LoCoError(f"{row.origin}: there is no column {name!r}; the columns are {found}.")
        return named
    # Half of a pair beside `text` is more likely a misspelt pair than plain text.
    half_pair = any(name in present for known in _KNOWN_COLUMNS[:-1] for name in known.names)
    for known in _KNOWN_COLUMNS:
        if all(name in present for name in known.names) and not (known.kind == "text" and half_pair):
            return known
    raise LoCoError(
        f"{row.origin}: cannot tell what to train on from the columns {found}. Name them `messages`, "
        "`instruction` and `output`, `prompt` and `completion`, or `text`; or pass --data.prompt_column and "
        "--data.completion_column, --data.messages_column or --data.text_column. "
        "In a CSV file, the names must be on the first line."
    )


def describe_columns(row: Row, spec: DataSpec) -> str:
    """Which columns are read and which are not, so that a misspelt optional one shows."""
    columns = find_columns(row, spec)
    read = (*columns.names, "input") if columns.kind == "alpaca" else columns.names
    used = ", ".join(name for name in row.values if _plain(name) in read)
    unused = ", ".join(name for name in row.values if _plain(name) not in read)
    return f"from {used}" + (f"; not used: {unused}" if unused else "")


def _named_columns(spec: DataSpec) -> Columns | None:
    if spec.prompt_column and spec.completion_column:
        return Columns("completion", (_plain(spec.prompt_column), _plain(spec.completion_column)))
    if spec.messages_column:
        return Columns("chat", (_plain(spec.messages_column),))
    return Columns("text", (_plain(spec.text_column),)) if spec.text_column else None


def _plain(name: str) -> str:
    return name.strip().casefold()


def _by_plain_name(values: dict[str, Any], origin: str) -> dict[str, Any]:
    plain = {_plain(name): value for name, value in values.items()}
    if len(plain) < len(values):
        raise LoCoError(f"{origin}: two of the names {', '.join(values)} differ only in case or spaces.")
    return plain


def _example(values: dict[str, Any], origin: str, columns: Columns, spec: DataSpec) -> Example:
    if columns.kind == "chat":
        return Example(origin, "chat", messages=_messages(values.get(columns.names[0]), origin))
    if columns.kind == "text":
        if columns.names[0] not in values:
            raise LoCoError(f"{origin}: `{columns.names[0]}` is missing.")
        return Example(origin, "text", _text(values, columns.names[0], origin, required=False))
    question, answer = (_text(values, name, origin) for name in columns.names)
    if columns.kind == "alpaca":
        context = _text(values, "input", origin, required=False).strip()
        context = f"### Input:\n{context}\n\n" if context else ""
        prompt, answer = f"### Instruction:\n{question.strip()}\n\n{context}### Response:\n", answer.strip()
    else:
        prompt = spec.prompt_template.replace("{prompt}", question)
        if not (prompt[-1].isspace() or answer[0].isspace()):
            prompt += "\n"
    # Tokenizers join a space to the word after it, so a prompt's last space belongs to the answer.
    return Example(origin, "completion", prompt + answer, len(prompt.rstrip(" ")))


def _text(values: dict[str, Any], name: str, origin: str, required: bool = True) -> str:
    value = values.get(name)
    if type(value) in (int, float) and value == value:  # A number from Parquet or the Hub, but not NaN.
        value = str(value)
    if not isinstance(value, str | None):
        raise LoCoError(f"{origin}: `{name}` must be text; got {repr(value)[:60]}.")
    if required and not (value or "").strip():
        raise LoCoError(
            f"{origin}: `{name}` is {'empty' if name in values else 'missing'}. Fill or remove the row."
        )
    try:
        (value or "").encode()
    except UnicodeEncodeError:
        raise LoCoError(f"{origin}: `{name}` holds half of a surrogate pair, which is not text.") from None
    return value or ""


def _messages(value: Any, origin: str) -> tuple[dict[str, str], ...]:
    if isinstance(value, str):  # A CSV cell holds them as JSON.
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            value = None
    if not isinstance(value, list) or not all(isinstance(message, dict) for message in value):
        raise LoCoError(f'{origin}: the messages must be a list of {{"role": ..., "content": ...}} objects.')
    messages = []
    for number, message in enumerate(value, start=1):
        place = f"{origin}, message {number}"
        fields = _by_plain_name(message, place)
        role = _ROLES.get(_plain(_text(fields, "role", place)))
        if role is None:
            raise LoCoError(f"{place}: `role` must be system, user or assistant; got {fields['role']!r}.")
        if fields.get("tool_calls"):
            raise LoCoError(f"{place}: tool calls are not read. Write them into `content`.")
        # Public chat sets hold a few empty turns, so only a missing one is an error.
        content = _text(fields, "content", place, required=fields.get("content") is None)
        messages.append({"role": role, "content": content})
    if not any(message["role"] == "assistant" for message in messages[1:]):
        raise LoCoError(f"{origin}: no assistant message answers another, so there is nothing to learn.")
    return tuple(messages)
