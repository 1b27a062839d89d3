"""The text with which a chat template opens and closes an answer, as short trial chats show it."""

import contextlib
import functools
import itertools
import re
from typing import NamedTuple

from loco_hf.runs.data.chat.template import (
    ANSWER,
    QUESTION,
    TOOL,
    ChatTemplate,
    TemplateProblem,
    trial_answer,
)
from loco_hf.runs.data.messages import Message

# What looks like a special token. A template's tags are not always in the tokenizer's list of them.
TAG = r"<[^<>\s]+>|\[/?[A-Z_]+\]"
_BEFORE, _AFTER = "zqbefore", "zqafter"
_USER = {"role": "user", "content": QUESTION}
_ANSWERS = {
    "text": trial_answer(),
    "reasoning": trial_answer() | {"reasoning_content": ANSWER},
    "call": trial_answer(calls=1),
    "calls": trial_answer(calls=2),
}


class Closing(NamedTuple):
    """How to find the end of an answer.

    Args:
        text: The stop token. If `added` is set, it is the text that comes after the answer instead.
        repeats: How often `text` stands again before the next message's own text.
        added: A stop token to add, where the template writes none.
    """

    text: str
    repeats: int = 0
    added: str = ""


class Delimiters:
    """Finds what one template writes before and after an answer, in chats with tools or in chats without.

    That depends only on the roles next to the answer, so each trial chat is rendered once for all the data.
    """

    def __init__(self, template: ChatTemplate, with_tools: bool) -> None:
        self._template, self._tools = template, [TOOL] * with_tools
        self._eos = template.tokenizer.eos_token
        added = [token for token in template.tokenizer.get_added_vocab() if token.strip()]
        unusual = sorted((token for token in added if not re.fullmatch(TAG, token)), key=len, reverse=True)
        self._tag = re.compile("|".join([*map(re.escape, unusual), TAG]))
        self._word = re.compile(rf"{self._tag.pattern}|\w+|.", re.DOTALL)
        self._render = functools.lru_cache(maxsize=256)(self._render_trial)
        self.headers = functools.cache(self._headers)
        self.closing = functools.cache(self._closing)

    def prompt(self, previous: str, system: str = "") -> str:
        """Return all that a model is given between the text of a `previous` role's message and its answer."""
        return self._render(previous, None, None, system).rpartition(_BEFORE)[2]

    def shared_start(self, first: str, second: str) -> str:
        """Return the text that both begin with, in whole tags and words."""
        words = ((match[0] for match in self._word.finditer(text)) for text in (first, second))
        same = itertools.takewhile(lambda pair: pair[0] == pair[1], zip(*words, strict=False))
        return "".join(word for word, _ in same)

    def _headers(self, previous: str) -> list[str]:
        """Return the part of the prompt that stands before every answer, and then ever shorter ends of it.

        The prompt may go on, as with `<think>`. The shorter ends serve where the previous message is closed
        with something of its own, such as a call's id.
        """
        written = []
        for kind, following in (("text", None), ("text", "user"), ("reasoning", None), ("call", "tool")):
            # If the template takes no such chat, the data has none.
            with contextlib.suppress(TemplateProblem):
                text = self._render(previous, kind, following, "").rpartition(_BEFORE)[2]
                written += [text.partition(ANSWER)[0]] if ANSWER in text else []
        common = functools.reduce(self.shared_start, written) if written else ""
        # The prompt is no guide where it begins otherwise, as after an answer that would end the chat.
        header = self.shared_start(self.prompt(previous), common)
        header = header if header.strip() else common
        return [header, *(header[tag.start() :] for tag in self._tag.finditer(header) if tag.start())]

    def _closing(self, calls: int, following: str | None) -> Closing | None:
        """Return how an answer with so many tool calls ends, before a `following` role or at the chat's end.

        The result is None if the template joins the answer to the next one.
        """
        at_end = self._after_answer(calls, None)
        role = following or ("tool" if calls else "user")
        try:
            between = self._after_answer(calls, role)
        except TemplateProblem:
            between = at_end
        if not self._tag.search(self._after_answer(0, None)):
            return self._missing_closing(at_end, between, following)
        if following == "assistant" and not self._tag.search(between):
            return None
        text = between if following else at_end
        tags = list(self._tag.finditer(text))
        if not tags:
            raise TemplateProblem("the model's chat template ends this answer without a stop token")
        # What is written both at the chat's end and before another message belongs to the answer.
        shared = len(self.shared_start(at_end, between))
        inside, beyond = (
            [tag for tag in tags if tag.end() <= shared],
            [tag for tag in tags if tag.end() > shared],
        )
        if not following and tags[-1][0] == self._eos:
            stop = tags[-1]
        elif inside and not at_end[shared:].strip() and following != "assistant":
            stop = inside[-1]
        elif not calls and following == "user":
            stop = tags[0]
        else:  # The chat's end has another stop token, or more text after the usual one.
            usual = self.closing(0, "user")
            stop = next((tag for tag in inside if usual and tag[0] == usual.text), [*beyond, tags[-1]][0])
        return Closing(stop[0], text.count(stop[0], stop.end()))

    def _missing_closing(self, at_end: str, between: str, following: str | None) -> Closing:
        """Close an answer that the template leaves open: with the next role's tag, or else the end token."""
        header = between[len(self.shared_start(at_end.rstrip(), between)) :]
        tag = self._tag.match(header.lstrip())
        if not following:
            return Closing("", added=tag[0] if tag else self._eos)
        return Closing(tag[0], header.count(tag[0]) - 1) if tag else Closing(header, added=self._eos)

    def _after_answer(self, calls: int, following: str | None) -> str:
        text = self._render("user", ("text", "call", "calls")[calls], following, "")
        if ANSWER not in text:
            raise TemplateProblem(f"the model's chat template omits {'tool calls' if calls else 'answers'}")
        return text.partition(_AFTER)[0].rpartition(ANSWER)[2]

    def _render_trial(self, previous: str, kind: str | None, following: str | None, system: str) -> str:
        """Render one `kind` of answer between two messages, or only the prompt for it if `kind` is None."""
        messages: list[Message] = [{"role": "system", "content": system}] if system else []
        messages += {"tool": [_USER, trial_answer(calls=1)], "assistant": [_USER]}.get(previous, [])
        messages.append(_trial_message(previous, _BEFORE))
        messages += [_ANSWERS[kind]] if kind else []
        messages += [_trial_message(following, _AFTER)] if following else []
        text = self._template.render(messages, self._tools, prompt=kind is None)
        if _BEFORE not in text or (following and _AFTER not in text):
            role = following if _BEFORE in text else previous
            raise TemplateProblem(f"the model's chat template omits a message of the role `{role}`")
        return text


def _trial_message(role: str, content: str) -> Message:
    extras = {"name": "zqtool", "tool_call_id": "call00000"} if role == "tool" else {}
    return {"role": role, "content": content, **extras}
