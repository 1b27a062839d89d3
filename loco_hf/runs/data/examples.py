"""What a row teaches: plain text, an answer to a prompt, or a chat. Imports no torch."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.data.columns import Columns, known_columns, named_columns
from loco_hf.runs.data.fields import Fields, as_text, parsed
from loco_hf.runs.data.messages import Message, is_chat, read_messages, read_tools
from loco_hf.runs.data.tally import BadRow, Row, Tally
from loco_hf.runs.recipe.schema import DataSpec

# What an empty cell becomes when pandas is asked to make it text. It may be meant, so it is only counted.
_SPELT_EMPTY = ("nan", "NaN", "<NA>")


@dataclass(frozen=True)
class Example:
    """`text` with loss from the character `answer_start` on, or `messages` with loss on those in `learnt`.

    `earlier_answers` are ranges of `text` that are learnt too, each followed by an end token.
    """

    origin: str
    kind: str
    text: str = ""
    answer_start: int = 0
    earlier_answers: tuple[tuple[int, int], ...] = ()
    messages: tuple[Message, ...] = ()
    learnt: tuple[int, ...] = ()
    tools: tuple[Any, ...] = ()


def read_examples(
    rows: Iterable[Row], spec: DataSpec, tally: Tally, refuse: Callable[[BadRow], None]
) -> Iterator[Example]:
    """Examples from rows, each read by its own columns. `refuse` raises a bad row's error, or drops the row."""
    named, columns = named_columns(spec), None
    for row in rows:
        try:
            fields = Fields(row.values, row.origin)
            if not fields.filled:
                tally.count("empty rows, dropped", row.origin)
                continue
            if named and not columns:
                _check_present(named, fields)
            columns = named or known_columns(fields.filled) or known_columns(fields.spelling) or columns
            if columns is None:
                raise _no_columns(fields)
            example = _example(fields, columns, spec, tally)
        except BadRow as error:
            refuse(error)
            continue
        tally.use(fields.used())
        tally.leave(fields.unused())
        if any(
            isinstance(value := fields.filled.get(name), str) and value in _SPELT_EMPTY
            for name in fields.taken
        ):
            tally.count("rows with a cell that reads nan, learnt as text", row.origin)
        if example.learnt or example.text.strip():
            yield example
        else:
            tally.count("rows with nothing to learn, dropped", row.origin)


def _found(fields: Fields) -> str:
    return ", ".join(repr(name[:40]) for name in list(fields.spelling.values())[:20])


def _check_present(columns: Columns, fields: Fields) -> None:
    for name in columns.names:
        if name not in fields.spelling:
            raise LoCoError(
                f"{fields.origin}: there is no column {name!r}; the columns are {_found(fields)}."
            )


def _no_columns(fields: Fields) -> LoCoError:
    return LoCoError(
        f"{fields.origin}: cannot tell what to train on from the columns {_found(fields)}. Name them "
        "`messages`, `instruction` and `output`, `prompt` and `completion`, or `text`; or pass "
        "--data.prompt_column and --data.completion_column, --data.messages_column or --data.text_column. "
        "In a CSV file, the names must be on the first line."
    )


def _example(fields: Fields, columns: Columns, spec: DataSpec, tally: Tally) -> Example:
    first = columns.names[0]
    if columns.kind == "chat":
        return _chat(fields, read_messages(fields.nested(first), fields.origin, tally))
    if columns.kind == "text":
        return Example(fields.origin, "text", fields.text(first, required=first not in fields.spelling))
    if columns.kind == "alpaca":
        return _alpaca(fields)
    if _holds_messages(fields.take(first)) or is_chat(fields.take(columns.names[1])):
        return _answered_chat(fields, columns, tally)
    question, answer = (fields.text(name, required=True) for name in columns.names)
    prompt = spec.prompt_template.replace("{prompt}", question)
    if not (prompt[-1].isspace() or answer[0].isspace()):
        prompt += "\n"
    # Tokenizers join a space to the word after it, so a prompt's last space belongs to the answer.
    return Example(fields.origin, "completion", prompt + answer, len(prompt.rstrip(" ")))


def _alpaca(fields: Fields) -> Example:
    question, answer = (fields.text(name, required=True).strip() for name in ("instruction", "output"))
    system, context = fields.text("system").strip(), fields.text("input").strip()
    history = fields.nested("history") or []
    if not isinstance(history, list) or not all(isinstance(p, list | tuple) and len(p) == 2 for p in history):
        raise BadRow(fields.origin, "`history` must be a list of [instruction, output] pairs")
    text, earlier = f"{system}\n\n" if system else "", []
    for pair in history:
        asked, answered = (as_text(part, "history", fields.origin).strip() for part in pair)
        text += f"### Instruction:\n{asked}\n\n### Response:\n"
        if answered:
            earlier.append((len(text), len(text) + len(answered)))
        text += f"{answered}\n\n"
    context = f"### Input:\n{context}\n\n" if context else ""
    text += f"### Instruction:\n{question}\n\n{context}### Response:\n"
    return Example(fields.origin, "completion", text + answer, len(text), tuple(earlier))


def _holds_messages(value: Any) -> bool:
    """A cell may well be JSON that is to be learnt as text, so text counts only if it has roles."""
    if isinstance(value, str):
        value = parsed(value) if "role" in value else None
        return is_chat(value) and all({"role", "content"} <= item.keys() for item in value)
    return is_chat(value)


def _answered_chat(fields: Fields, columns: Columns, tally: Tally) -> Example:
    """TRL's conversational prompt and completion. An answer inside the prompt is context."""
    prompt, completion = (
        read_messages(fields.nested(name), fields.origin, tally)
        if _holds_messages(fields.take(name))
        else [({"role": role, "content": fields.text(name, required=True)}, True)]
        for name, role in zip(columns.names, ("user", "assistant"), strict=True)
    )
    return _chat(fields, [(message, False) for message, _ in prompt] + completion)


def _chat(fields: Fields, turns: list[tuple[Message, bool]]) -> Example:
    if not any(message["role"] == "assistant" for message, _ in turns[1:]):
        raise BadRow(fields.origin, "no assistant message answers another, so there is nothing to learn")
    turns[0] = (turns[0][0], False)
    if turns[0][0]["role"] not in ("system", "developer") and (system := fields.text("system")):
        turns.insert(0, ({"role": "system", "content": system}, False))
    return Example(
        fields.origin,
        "chat",
        messages=tuple(message for message, _ in turns),
        learnt=tuple(index for index, (_, learnt) in enumerate(turns) if learnt),
        tools=read_tools(fields),
    )
