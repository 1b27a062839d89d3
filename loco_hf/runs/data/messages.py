"""Chats as OpenAI, ShareGPT and TRL write them, in the one form that chat templates take."""

import json
from typing import Any

from loco_hf.runs.data.columns import plain_name
from loco_hf.runs.data.fields import Fields, as_text, parsed
from loco_hf.runs.data.formats.json_rows import Number
from loco_hf.runs.data.tally import BadRow, Tally

Message = dict[str, Any]

_ROLES = {
    "system": "system",
    "developer": "developer",
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "model", "bot", "function_call"), "assistant"),
    **dict.fromkeys(("tool", "function", "observation", "function_response", "ipython"), "tool"),
}
# Whether these are seen is the chat template's choice.
TEMPLATE_FIELDS = ("name", "tool_call_id", "reasoning_content", "reasoning", "thinking")
_TEXT_PARTS = ("text", "input_text", "output_text", "refusal")


def is_chat(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def read_messages(value: Any, origin: str, tally: Tally) -> list[tuple[Message, bool]]:
    """Each message, and whether it is to be learnt."""
    if not is_chat(value):
        problem = "the messages are empty" if not value else "the messages must be a list of objects"
        raise BadRow(origin, problem, 'Write them as [{"role": ..., "content": ...}].')
    return [
        _message(Fields(item, f"{origin}, message {number}"), tally)
        for number, item in enumerate(value, start=1)
    ]


def read_tools(row: Fields) -> tuple[Any, ...]:
    """The definitions in `tools`, or in its older form `functions`."""
    name = row.first_of("tools", "functions")
    tools = row.nested(name) or []
    tools = [parsed(tool) for tool in tools] if isinstance(tools, list) else [tools]
    if not all(isinstance(tool, dict) for tool in tools):
        raise BadRow(row.origin, f"`{name}` must be a list of objects")
    wrapped = [tool if "function" in tool else {"type": "function", "function": tool} for tool in tools]
    return tuple(_as_json(wrapped, name, row.origin))


def _message(fields: Fields, tally: Tally) -> tuple[Message, bool]:
    written = fields.text(fields.first_of("role", "from"), required=True)
    role = _ROLES.get(plain_name(written))
    if role is None:
        raise BadRow(
            fields.origin, f"`role` must be system, developer, user, assistant or tool; got {written[:40]!r}"
        )
    body = fields.first_of("content", "value", "refusal")
    message: Message = {"role": role, "content": ""}
    if plain_name(written) == "function_call":  # ShareGPT's turn that is all calls.
        calls = fields.nested(body)
    else:
        message["content"] = _content(fields, body, tally)
        calls = fields.nested(fields.first_of("tool_calls", "function_call")) if role == "assistant" else None
    if calls:
        calls = calls if isinstance(calls, list) else [calls]
        message["tool_calls"] = [_tool_call(call, fields.origin, tally) for call in calls]
    message |= {name: value for name in TEMPLATE_FIELDS if (value := fields.text(name))}
    if body not in fields.spelling and len(message) == 2:
        raise BadRow(fields.origin, "`content` is missing", "Fill or remove the row.")

    learnt = role == "assistant" and _weight(fields)
    if learnt and not (message["content"].strip() or calls or message.keys() & set(TEMPLATE_FIELDS[2:])):
        tally.count("empty answers in chats, not learnt", fields.origin)
        learnt = False
    tally.leave(f"a message's {name}" for name in fields.unused())
    return message, learnt


def _content(fields: Fields, name: str, tally: Tally) -> str:
    value = fields.take(name)
    if not isinstance(value, list | dict):
        return fields.text(name)
    if isinstance(value, dict) and "type" not in value:  # A tool's result.
        return json.dumps(_as_json(value, name, fields.origin), ensure_ascii=False)
    texts = []
    for item in value if isinstance(value, list) else [value]:
        if not isinstance(item, dict):
            texts.append(as_text(item, name, fields.origin))
            continue
        part = Fields(item, fields.origin)
        kind = part.text("type") or "text"
        if kind not in _TEXT_PARTS:
            raise BadRow(fields.origin, f"a part is of type {kind[:40]!r}, and only text can be trained on")
        texts.append(part.text(part.first_of("text", "refusal")))
        tally.leave(f"a content part's {name}" for name in part.unused())
    return "".join(texts)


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


def _weight(fields: Fields) -> bool:
    weight = fields.take("weight")
    word = str(weight).strip().lower()
    if weight is not None and word not in ("0", "1", "0.0", "1.0", "false", "true"):
        raise BadRow(fields.origin, f"`weight` must be 0 or 1; got {word[:40]}")
    return word not in ("0", "0.0", "false")


def _as_json(value: Any, name: str, origin: str) -> Any:
    """`value` with its numbers as numbers again, since a template writes it out as JSON."""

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
