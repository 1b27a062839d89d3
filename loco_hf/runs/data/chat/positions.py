"""The places of a chat's messages in its rendered text.

The chat is rendered a second time with a marker at each end of each message's text. If taking the markers out
gives the true text again, they show where each message stands, whatever the messages and the template hold.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from loco_hf.runs.data.chat.delimiters import TAG
from loco_hf.runs.data.chat.template import ChatTemplate, TemplateProblem
from loco_hf.runs.data.messages import REASONING_FIELDS, Message

START, END, REASONING, GENERATION = "s", "e", "r", "g"
# Letters and digits pass unchanged through JSON and Python's repr().
_MARKER = re.compile(r"zq7marker(\d+)([serg])")
# A template may look for a tag or a switch, such as /nothink, at either end of a message.
_CONTROL = re.compile(rf"({TAG}|/no_?think|/think|\s+)")


class Position(NamedTuple):
    """An offset in the text, the index of a message, and which of its markers stood there."""

    offset: int
    message: int
    marker: str


def render_with_positions(
    template: ChatTemplate, messages: Sequence[Message], tools: Sequence[Any]
) -> tuple[str, list[Position]]:
    """Render a chat, and return its text and the positions of the markers in it, in the text's order."""
    for careful in (False, True):
        text = template.render(messages, tools)
        marked = [_marked(message, index, careful) for index, message in enumerate(messages)]
        try:
            marked_text = template.render(marked, tools, marking=not careful)
        except TemplateProblem:
            continue
        if _MARKER.sub("", marked_text) == text:
            positions, removed = [], 0
            for match in _MARKER.finditer(marked_text):
                positions.append(Position(match.start() - removed, int(match[1]), match[2]))
                removed += len(match[0])
            return text, positions
    raise TemplateProblem("the model's chat template rewrites the text of messages, which hides the answers")


def has_markers(text: str) -> bool:
    """Return whether a message's text is sure to get markers, so that their absence shows it was omitted."""
    return bool(_CONTROL.sub("", text))


def _marked(message: Message, index: int, careful: bool) -> Message:
    """Add the markers. `careful` keeps them inside any tags, and out of an empty message."""
    content = message["content"]
    if careful or message["role"] == "assistant":
        before, text, after = _split_off_controls(content)
    else:
        text = content.strip()
        before, _, after = content.partition(text) if text else ("", "", content)
    marked = dict(message)
    if text or not (careful or message["role"] == "assistant"):
        marked["content"] = f"{before}zq7marker{index}{START}{text}zq7marker{index}{END}{after}"
    for name in message.keys() & REASONING_FIELDS:
        before, text, after = _split_off_controls(message[name])
        marked[name] = f"{before}zq7marker{index}{REASONING}{text}{after}" if text else message[name]
    return marked


def _split_off_controls(content: str) -> tuple[str, str, str]:
    """Split a text into its leading tags and white space, its middle, and its trailing ones."""
    pieces = _CONTROL.split(content)
    plain = [index for index in range(0, len(pieces), 2) if pieces[index]]
    first, last = (plain[0], plain[-1] + 1) if plain else (0, 0)
    return "".join(pieces[:first]), "".join(pieces[first:last]), "".join(pieces[last:])
