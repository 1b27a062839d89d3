"""The writing of a chat with any model's template, and the ranges of its text that are trained on.

Nothing here knows a particular template. A chat is rendered a fixed number of times, however long it is.
"""

from typing import Any

from loco_hf.runs.data.chat.answers import find_answers
from loco_hf.runs.data.chat.delimiters import Delimiters
from loco_hf.runs.data.chat.omissions import check_calls_are_written, omitted_parts
from loco_hf.runs.data.chat.positions import render_with_positions
from loco_hf.runs.data.chat.template import PLAIN_CHAT_TEMPLATE, ChatTemplate, TemplateProblem
from loco_hf.runs.data.examples import Example
from loco_hf.runs.data.tally import BadRow, Tally

__all__ = ["PLAIN_CHAT_TEMPLATE", "ChatWriter", "Ranges", "with_insertions"]

Ranges = list[tuple[int, int]]


class ChatWriter:
    """Writes chats with the tokenizer's template or its `replacement`, and counts in `tally` what is left out."""

    def __init__(self, tokenizer: Any, replacement: str | None, tally: Tally) -> None:
        self._template, self._tally = ChatTemplate(tokenizer, replacement), tally
        self._delimiters = {tools: Delimiters(self._template, tools) for tools in (False, True)}
        from_trl = replacement not in (None, PLAIN_CHAT_TEMPLATE)
        self._replaced = ChatTemplate(tokenizer, None) if from_trl else None

    def write(self, example: Example) -> tuple[str, Ranges]:
        """Return the chat's text, and the range of characters of each answer with its stop token."""
        try:
            text, positions = render_with_positions(self._template, example.messages, example.tools)
            delimiters = self._delimiters[bool(example.tools)]
            answers = find_answers(text, positions, example.messages, set(example.trained), delimiters)
            check_calls_are_written(example, text, answers)
        except TemplateProblem as problem:
            raise BadRow(example.origin, str(problem), "Use --data.chat_template plain.") from None
        for name in dict.fromkeys(omitted_parts(self._template, example, text, positions)):
            self._tally.count(f"rows with {name} not used by the chat template", example.origin)
        for token in dict.fromkeys(answer.added for answer in answers if answer.added):
            self._tally.count(
                f"rows given the stop token {token}, which the chat template omits", example.origin
            )
        if self._replaced and not self._tally.trl_template:
            self._tally.trl_template = not self._replaced.writes_as(example.messages, example.tools, text)
        return with_insertions(text, [(answer.start, answer.stop, answer.added) for answer in answers])


def with_insertions(text: str, answers: list[tuple[int, int, str]]) -> tuple[str, Ranges]:
    """Insert the given text at the end of each range, and return the new text and the ranges within it."""
    pieces, ranges, done, shift = [], [], 0, 0
    for start, stop, added in answers:
        pieces += [text[done:stop], added]
        ranges.append((start + shift, stop + shift + len(added)))
        done, shift = stop, shift + len(added)
    return "".join([*pieces, text[done:]]), ranges
