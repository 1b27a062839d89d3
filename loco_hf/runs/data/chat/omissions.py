"""The parts of a chat that its template leaves out, so that the user can be told."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from loco_hf.runs.data.chat.answers import Answer
from loco_hf.runs.data.chat.positions import END, REASONING, START, Position, has_markers
from loco_hf.runs.data.chat.template import ChatTemplate, TemplateProblem
from loco_hf.runs.data.examples import Example
from loco_hf.runs.data.messages import REASONING_FIELDS, Message


def omitted_parts(
    template: ChatTemplate, example: Example, text: str, positions: Sequence[Position]
) -> Iterator[str]:
    """Name each part of the chat that is not in its `text`. A name may come more than once."""
    found = {(position.message, position.marker) for position in positions}
    for index, message in enumerate(example.messages):
        if has_markers(message["content"]) and not {(index, START), (index, END)} <= found:
            yield f"some of the {message['role']}'s text"
        for name in REASONING_FIELDS:
            if has_markers(message.get(name, "")) and (index, REASONING) not in found:
                yield f"`{name}`"
    if example.tools and template.writes_as(example.messages, (), text):
        yield "`tools`"
    for name, remove in _REMOVALS.items():
        reduced = tuple(map(remove, example.messages))
        if reduced != example.messages and template.writes_as(reduced, example.tools, text):
            yield name


def check_calls_are_written(example: Example, text: str, answers: Sequence[Answer]) -> None:
    """Refuse a chat if a tool call that is to be trained on is missing from its answer."""
    for answer in answers:
        messages = [example.messages[index] for index in answer.messages]
        names = Counter(call["function"]["name"] for each in messages for call in each.get("tool_calls", ()))
        if any(text.count(name, answer.start, answer.stop) < count for name, count in names.items()):
            raise TemplateProblem("the model's chat template omits tool calls")


def _without(fields: Message, name: str) -> Message:
    return {key: value for key, value in fields.items() if key != name}


def _without_call_ids(message: Message) -> Message:
    calls = [_without(call, "id") for call in message.get("tool_calls", ())]
    return message | {"tool_calls": calls} if calls else message


def _without_last_call(message: Message) -> Message:
    calls = message.get("tool_calls", [])
    return message | {"tool_calls": calls[:-1]} if len(calls) > 1 else _without(message, "tool_calls")


# A part is not used if the text is the same without it. It is removed from all messages at once.
_REMOVALS: dict[str, Callable[[Message], Message]] = {
    "`name`": lambda message: _without(message, "name"),
    "`tool_call_id`": lambda message: _without(message, "tool_call_id"),
    "`tool_calls`": _without_last_call,
    "a tool call's `id`": _without_call_ids,
}
