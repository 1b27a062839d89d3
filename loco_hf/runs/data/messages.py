"""The reading of chats, as any common tool writes them, into the one form that chat templates take."""

import json
from typing import Any, NamedTuple

from loco_hf.runs.data.columns import ANSWER_NAMES, PROMPT_NAMES, SYSTEM_NAMES, plain_name
from loco_hf.runs.data.fields import Fields, parsed
from loco_hf.runs.data.formats.json_rows import Number
from loco_hf.runs.data.marks import is_trained, partly_trained
from loco_hf.runs.data.tally import BadRow, Tally, listed

Message = dict[str, Any]

_ROLE_NAMES = ("role", "from", "speaker")
# The content of a message with one of these roles is the assistant's tool calls, in JSON.
_CALL_ROLES = ("function_call", "tool_call", "tool_calls")
_ROLES = {
    "system": "system",
    "developer": "developer",
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "model", "bot", "ai", *_CALL_ROLES), "assistant"),
    **dict.fromkeys(("tool", "tool_response", "tool_result", "observation", "ipython"), "tool"),
    **dict.fromkeys(("function", "function_response"), "tool"),
}
REASONING_FIELDS = ("reasoning_content", "reasoning", "thinking")
# The chat template decides whether the model sees these.
TEMPLATE_FIELDS = ("name", "tool_call_id", *REASONING_FIELDS)
_TEXT_PARTS = ("text", "input_text", "output_text", "refusal")


class Turn(NamedTuple):
    """A message, and whether it is trained on. `call_only` says that its role was one such as `tool_call`."""

    message: Message
    trained: bool
    call_only: bool = False


def is_chat(value: Any) -> bool:
    """Return whether `value` has the shape of a chat, which is a list of objects."""
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def read_messages(value: Any, origin: str, tally: Tally) -> list[Turn]:
    """Read a list of messages, of exchanges, or of [prompt, answer] pairs."""
    if isinstance(value, list):
        value = [
            {"user": item[0], "assistant": item[1]}
            if isinstance(item, list | tuple) and len(item) == 2
            else item
            for item in value
        ]
    if not is_chat(value):
        problem = "the messages are empty" if not value else "the messages must be a list of objects"
        raise BadRow(origin, problem, 'Write them as [{"role": ..., "content": ...}].')
    items = enumerate(value, start=1)
    turns = [turn for number, item in items for turn in _turns(item, f"{origin}, message {number}", tally)]
    turns = _joined_calls(turns, origin)
    for index, turn in enumerate(turns):
        if turn.trained and _is_blank(turn.message):
            tally.count("empty answers in chats, not trained on", origin)
            turns[index] = Turn(turn.message, False)
    return turns


def read_tools(row: Fields) -> tuple[Any, ...]:
    """Read the definitions of tools from the column `tools`, or from its older form `functions`."""
    name = row.first_of("tools", "functions")
    tools = row.nested(name) or []
    tools = [parsed(tool) for tool in tools] if isinstance(tools, list) else [tools]
    if not all(isinstance(tool, dict) for tool in tools):
        raise BadRow(row.origin, f"`{name}` must be a list of objects")
    wrapped = [tool if "function" in tool else {"type": "function", "function": tool} for tool in tools]
    return tuple(_as_json(wrapped, name, row.origin))


def _turns(item: dict[Any, Any], origin: str, tally: Tally) -> list[Turn]:
    """Read one item of a chat: a message, or an exchange such as {"human": ..., "assistant": ...}."""
    fields = Fields(item, origin)
    if not fields.filled.keys() & set(_ROLE_NAMES) and (names := _exchange_names(fields)):
        turns = [
            Turn({"role": role, "content": _content(fields, name, tally)[0]}, False)
            for name, role in names
            if name in fields.filled or role != "system"
        ]
        if turns and turns[-1].message["role"] == "assistant":
            turns[-1] = Turn(turns[-1].message, is_trained(fields))
    else:
        turns = [_message(fields, tally)]
    tally.leave(f"a message's {name}" for name in fields.unused())
    return turns


def _exchange_names(fields: Fields) -> list[tuple[str, str]]:
    """Return the field that holds each role's text in an exchange, in the order of speaking."""
    spellings = {
        "system": SYSTEM_NAMES,
        "user": PROMPT_NAMES,
        "assistant": (*ANSWER_NAMES, "gpt", "bot", "model"),
    }
    names = [(fields.first_of(*each), role) for role, each in spellings.items()]
    names = [(name, role) for name, role in names if name in fields.spelling]
    return names if any(name in fields.filled for name, _ in names) else []


def _message(fields: Fields, tally: Tally) -> Turn:
    written = fields.text(fields.first_of(*_ROLE_NAMES), required=True)
    role = _ROLES.get(plain_name(written))
    if role is None:
        raise BadRow(
            fields.origin, f"`role` must be system, developer, user, assistant or tool; got {written[:40]!r}"
        )
    body = fields.first_of("content", "value", "refusal", "parts")
    message: Message = {"role": role, "content": ""}
    parts_trained: bool | None = True
    if plain_name(written) in _CALL_ROLES:
        calls = fields.nested(body)
    else:
        message["content"], parts_trained = _content(fields, body, tally)
        calls = fields.nested(fields.first_of("tool_calls", "function_call")) if role == "assistant" else None
    if calls:
        calls = calls if isinstance(calls, list) else [calls]
        message["tool_calls"] = [_tool_call(call, fields.origin, tally) for call in calls]
    message |= {name: value for name in TEMPLATE_FIELDS if (value := fields.text(name))}
    if body not in fields.spelling and len(message) == 2:
        raise BadRow(fields.origin, "`content` is missing", "Fill or remove the row.")
    if role == "assistant" and parts_trained is None:
        raise partly_trained(fields.origin)
    trained = role == "assistant" and is_trained(fields) and bool(parts_trained)
    return Turn(message, trained, plain_name(written) in _CALL_ROLES)


def _content(fields: Fields, name: str, tally: Tally) -> tuple[str, bool | None]:
    """Return a message's text, and whether its parts are to be trained on, or None if only some are."""
    value = fields.take(name)
    if not isinstance(value, list | dict):
        return fields.text(name), True
    if isinstance(value, dict) and "type" not in value:  # A tool's result.
        return json.dumps(_as_json(value, name, fields.origin), ensure_ascii=False), True
    texts, trained = [], set()
    for item in value if isinstance(value, list) else [value]:
        part = Fields(item if isinstance(item, dict) else {"text": item}, fields.origin)
        kind = part.text("type") or "text"
        if kind not in _TEXT_PARTS:
            raise BadRow(fields.origin, f"a part is of type {kind[:40]!r}, and only text can be trained on")
        body = part.first_of("text", "refusal", "value", "content")
        if body not in part.spelling and part.unused():
            raise BadRow(fields.origin, f"a part has no `text`, only {listed(part.unused())}")
        texts.append(part.text(body))
        trained.add(is_trained(part))
        tally.leave(f"a content part's {name}" for name in part.unused())
    return "".join(texts), trained.pop() if len(trained) == 1 else None


def _joined_calls(turns: list[Turn], origin: str) -> list[Turn]:
    """Join each message that is only a tool call to the assistant's message before it, as templates expect."""
    joined: list[Turn] = []
    for turn in turns:
        if not (turn.call_only and joined and joined[-1].message["role"] == "assistant"):
            joined.append(turn)
            continue
        if joined[-1].trained != turn.trained:
            raise partly_trained(origin)
        calls = turn.message.get("tool_calls", [])
        joined[-1].message.setdefault("tool_calls", []).extend(calls)
    return joined


def _is_blank(message: Message) -> bool:
    return not (message["content"].strip() or any(map(message.get, ("tool_calls", *REASONING_FIELDS))))


def _tool_call(value: Any, origin: str, tally: Tally) -> dict[str, Any]:
    value = parsed(value)
    call = Fields(value if isinstance(value, dict) else {}, origin)
    inner = call.take("function")
    function = Fields(inner, origin) if isinstance(inner, dict) else call
    if not function.text("name"):
        raise BadRow(origin, "a tool call must be an object with a function's `name` and `arguments`")
    # OpenAI writes the arguments as text, which a template would put in quotes.
    arguments = _as_json(
        function.nested(function.first_of("arguments", "parameters")) or {}, "arguments", origin
    )
    read = {"type": "function", "function": {"name": function.text("name"), "arguments": arguments}}
    call.take("type")
    if identifier := call.text("id"):
        read["id"] = identifier
    tally.leave(f"a tool call's {name}" for name in (*call.unused(), *function.unused()))
    return read


def _as_json(value: Any, name: str, origin: str) -> Any:
    """Return `value` with its numbers as numbers again, since a template writes it out as JSON."""

    def restored(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: restored(inner) for key, inner in item.items()}
        if isinstance(item, list):
            return [restored(inner) for inner in item]
        return json.loads(item) if isinstance(item, Number) else item

    try:
        value = restored(value)
        json.dumps(value, ensure_ascii=False).encode()
    except (ValueError, TypeError, RecursionError):
        raise BadRow(origin, f"`{name}` cannot be written as JSON") from None
    return value
