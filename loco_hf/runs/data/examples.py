"""The reading of a row as an example: plain text, a prompt with its answer, or a chat.

This module does not import torch.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.data.columns import CONTEXT_NAMES, SYSTEM_NAMES, Columns, known_columns, named_columns
from loco_hf.runs.data.fields import Fields, parsed
from loco_hf.runs.data.marks import RowMarks
from loco_hf.runs.data.messages import Message, Turn, is_chat, read_messages, read_tools
from loco_hf.runs.data.tally import BadRow, Row, Tally
from loco_hf.runs.recipe.schema import DataSpec

# What an empty cell becomes when pandas is asked to make it text. It may be meant, so it is only counted.
_SPELT_EMPTY = ("nan", "NaN", "<NA>")


@dataclass(frozen=True)
class Example:
    """One row of the data, ready to be written out for a model.

    A pair has both `text` and `messages`, since its form depends on whether the model has a chat template.

    Args:
        origin: The file and line of the row, for messages to the user.
        kind: "text", "completion" for a prompt with its answer, or "chat".
        text: A document, or a pair written without a chat template.
        answer_start: The character of `text` from which on it is trained on.
        earlier_answers: Ranges of `text` that are trained on too. Each is given an end token.
        messages: The chat, as a chat template takes it.
        trained: The indices of the messages that are trained on.
        tools: The definitions of the tools that the assistant may call.
    """

    origin: str
    kind: str
    text: str = ""
    answer_start: int = 0
    earlier_answers: tuple[tuple[int, int], ...] = ()
    messages: tuple[Message, ...] = ()
    trained: tuple[int, ...] = ()
    tools: tuple[Any, ...] = ()


def read_examples(
    rows: Iterable[Row], spec: DataSpec, tally: Tally, refuse: Callable[[BadRow], None]
) -> Iterator[Example]:
    """Read each row by its own columns, and yield those that have something to train on.

    `refuse` is given the error of a bad row. It raises the error, or returns to have the row dropped.
    """
    named, columns = named_columns(spec), None
    row_marks = RowMarks()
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
            if columns.kind != "text" and (mark := row_marks.excluding(fields, columns.names)):
                tally.count(f"rows that `{mark}` marks as not to be trained on, dropped", row.origin)
                tally.use([fields.spelling[mark]])
                continue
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
            tally.count("rows with a cell that reads nan, trained on as text", row.origin)
        if example.trained or example.text.strip():
            yield example
        else:
            tally.count("rows with nothing to train on, dropped", row.origin)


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
        "A CSV file needs a line with these names above its rows."
    )


def _example(fields: Fields, columns: Columns, spec: DataSpec, tally: Tally) -> Example:
    first = columns.names[0]
    if columns.kind == "text":
        return Example(fields.origin, "text", fields.text(first, required=first not in fields.spelling))
    if columns.kind == "chat":
        turns = read_messages(fields.nested(first), fields.origin, tally)
        if turns[-1].message["role"] != "assistant" and "chosen" in fields.filled:  # Preference data.
            turns = [Turn(turn.message, False) for turn in turns] + _side(
                fields, "chosen", "assistant", tally
            )
        return _chat(fields, turns)
    if _holds_messages(fields.take(first)) or is_chat(fields.take(columns.names[1])):
        return _answered_chat(fields, columns, tally)
    return _pair(fields, columns, spec, tally)


def _pair(fields: Fields, columns: Columns, spec: DataSpec, tally: Tally) -> Example:
    """Read a prompt and its answer, with the system prompt, the history and the context that the row has."""
    question, answer = (fields.text(name, required=True) for name in columns.names)
    alpaca = columns.names[0] == "instruction" and not spec.prompt_column
    context = "\n\n".join(filter(None, (_context(fields, name, alpaca) for name in CONTEXT_NAMES)))
    history = _history(fields, alpaca, tally)
    asked = f"{question.strip()}\n\n{context}" if context else question
    exchange = [
        Turn({"role": "user", "content": asked}, False),
        Turn({"role": "assistant", "content": answer}, True),
    ]
    tools = parsed(fields.filled.get(fields.first_of("tools", "functions")))
    chat = _chat(
        fields, history + exchange, with_tools=is_chat(tools)
    )  # Else the column means something else.
    roles = [message["role"] for message in chat.messages if message["role"] != "system"]
    if chat.tools or roles != ["user", "assistant"] * (len(roles) // 2):  # Only a template can write these.
        return chat

    text, earlier = "", []
    for index, message in enumerate(chat.messages[:-2]):
        content = message["content"].strip()
        if message["role"] == "user":
            text += _alpaca_prompt(content, "") if alpaca else _prompt(content, "", spec)
            continue
        if index in chat.trained:
            earlier.append((len(text.rstrip(" ")), len(text) + len(content)))
        text += f"{content}\n\n" if content or message["role"] == "assistant" else ""
    text += _alpaca_prompt(question.strip(), context) if alpaca else _prompt(asked, answer, spec)
    return replace(
        chat,
        kind="completion",
        text=text + (answer.strip() if alpaca else answer),
        # Tokenizers join a space to the word after it, so a prompt's last space belongs to the answer.
        answer_start=len(text.rstrip(" ")),
        earlier_answers=tuple(earlier),
    )


def _context(fields: Fields, name: str, alpaca: bool) -> str:
    """Return the text in a column of context. One that holds something else is left, and listed as unused."""
    value = fields.filled.get(name)
    if name in fields.taken:
        return ""
    if isinstance(value, list) and all(isinstance(passage, str) for passage in value):
        fields.filled[name] = "\n\n".join(value)
    elif isinstance(value, list | dict) and not (alpaca and name == "input"):
        return ""
    return fields.text(name).strip()


def _history(fields: Fields, alpaca: bool, tally: Tally) -> list[Turn]:
    """Read the earlier turns of a pair. Outside Alpaca's format, a `history` that is no list is left unused."""
    history = None if "history" in fields.taken else parsed(fields.filled.get("history"))
    if isinstance(history, list):
        fields.take("history")
        return read_messages(history, f"{fields.origin}, `history`", tally) if history else []
    if history and alpaca:
        raise BadRow(fields.origin, "`history` must be a list of [instruction, output] pairs")
    return []


def _alpaca_prompt(instruction: str, context: str) -> str:
    context = f"### Input:\n{context}\n\n" if context else ""
    return f"### Instruction:\n{instruction}\n\n{context}### Response:\n"


def _prompt(question: str, answer: str, spec: DataSpec) -> str:
    """Put a question into the recipe's prompt template, with white space between it and the answer."""
    prompt = (spec.prompt_template or "{prompt}").replace("{prompt}", question)
    return prompt if prompt[-1:].isspace() or answer[:1].isspace() else prompt + "\n"


def _holds_messages(value: Any) -> bool:
    """Return whether a cell is a chat. JSON in a cell may be meant as text, so it counts only with roles."""
    if isinstance(value, str):
        value = parsed(value) if "role" in value else None
        return is_chat(value) and all({"role", "content"} <= item.keys() for item in value)
    return is_chat(value)


def _side(fields: Fields, name: str, role: str, tally: Tally) -> list[Turn]:
    """Read a column that holds messages, one message, or the text of one message of `role`."""
    value = fields.take(name)
    if isinstance(value, dict) or _holds_messages(value):
        return read_messages([value] if isinstance(value, dict) else parsed(value), fields.origin, tally)
    return [Turn({"role": role, "content": fields.text(name, required=True)}, role == "assistant")]


def _answered_chat(fields: Fields, columns: Columns, tally: Tally) -> Example:
    """Read TRL's conversational prompt and completion. An answer inside the prompt is only context."""
    prompt = _side(fields, columns.names[0], "user", tally)
    completion = _side(fields, columns.names[1], "assistant", tally)
    if any(turn.message == prompt[-1].message for turn in completion[: len(prompt) + 1] if not turn.trained):
        return _chat(fields, completion)  # It repeats the prompt, as `chosen` often does.
    return _chat(fields, [Turn(turn.message, False) for turn in prompt] + completion)


def _chat(fields: Fields, turns: list[Turn], with_tools: bool = True) -> Example:
    if not any(turn.message["role"] == "assistant" for turn in turns[1:]):
        raise BadRow(fields.origin, "no assistant message answers another, so there is nothing to train on")
    turns[0] = Turn(turns[0].message, False)
    name = fields.first_of(*SYSTEM_NAMES)
    has_system = name in fields.taken or turns[0].message["role"] in ("system", "developer")
    if not has_system and (system := fields.text(name)):
        turns.insert(0, Turn({"role": "system", "content": system}, False))
    return Example(
        fields.origin,
        "chat",
        messages=tuple(turn.message for turn in turns),
        trained=tuple(index for index, turn in enumerate(turns) if turn.trained),
        tools=read_tools(fields) if with_tools else (),
    )
