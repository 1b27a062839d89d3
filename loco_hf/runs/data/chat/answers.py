"""The search for each answer in a rendered chat, from its first character to its stop token.

Between the text of a question and the text of the next one stands a gap: the template's header, the answer, its
stop token, and the next header. `positions` gives the gaps, and `delimiters` what to take off their two ends.
"""

import bisect
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from loco_hf.runs.data.chat.delimiters import Closing, Delimiters
from loco_hf.runs.data.chat.positions import GENERATION, Position
from loco_hf.runs.data.chat.template import TemplateProblem
from loco_hf.runs.data.messages import Message


class Answer(NamedTuple):
    """The characters `start` to `stop` of the text, which hold the assistant's `messages`.

    There are several messages if the template joins them. `added` is a stop token that the text lacks.
    """

    start: int
    stop: int
    added: str
    messages: tuple[int, ...]


def find_answers(
    text: str,
    positions: Sequence[Position],
    messages: Sequence[Message],
    trained: Collection[int],
    delimiters: Delimiters,
) -> list[Answer]:
    """Return the answers that are trained on, in the order of the text."""
    search = _Search(text, positions, messages, delimiters)
    answers = [
        answer
        for gap in search.gaps()
        if any(index in trained for index in gap)
        for answer in search.answers_in(gap)
        if any(index in trained for index in answer.messages)
    ]
    _check(answers, positions, trained)
    return answers


def _check(answers: Sequence[Answer], positions: Sequence[Position], trained: Collection[int]) -> None:
    """Refuse the chat unless the answers hold the text of the chosen messages, and of no other."""
    starts = [answer.start for answer in answers]
    for offset, index, marker in positions:
        found = bisect.bisect_right(starts, offset) - 1
        start, stop = answers[found][:2] if found >= 0 else (-1, -1)
        right = start <= offset <= stop if index in trained else not start < offset < stop
        if not right and marker != GENERATION:
            raise TemplateProblem(f"the model's chat template mixes message {index + 1} with another turn")


class _Search:
    """The search in one chat."""

    def __init__(
        self, text: str, positions: Sequence[Position], messages: Sequence[Message], delimiters: Delimiters
    ) -> None:
        self.text, self.messages, self.delimiters = text, messages, delimiters
        self.roles = [message["role"] for message in messages]
        self.generations = [position.offset for position in positions if position.marker == GENERATION]
        positions = [position for position in positions if position.marker != GENERATION]
        self.first_offset = {position.message: position.offset for position in reversed(positions)}
        given = [position for position in positions if self.roles[position.message] != "assistant"]
        self.bounds = [position.offset for position in given] + [len(text)]
        # For each message that the model is given, the index in `bounds` at which its text ends.
        self.last_bound = {position.message: bound for bound, position in enumerate(given)}
        self.system = messages[0]["content"] if self.roles[0] == "system" else ""

    def gaps(self) -> Iterator[list[int]]:
        """Yield the indices of the messages in each gap: answers, and whatever else has no markers."""
        for marked, indices in itertools.groupby(range(len(self.messages)), self.last_bound.__contains__):
            if not marked:
                yield list(indices)

    def answers_in(self, gap: list[int]) -> Iterator[Answer]:
        """Yield the answers of one gap. Nearly always it has just one."""
        # A template may reorder the results of tools, so the gap begins after whichever is written last.
        role = self.roles[gap[0] - 1]
        before = itertools.takewhile(
            lambda index: index in self.last_bound and self.roles[index] == role, range(gap[0] - 1, -1, -1)
        )
        bound = max((self.last_bound[index] for index in before), default=-1)
        cursor, limit = self.bounds[bound] if bound >= 0 else 0, self.bounds[bound + 1]
        joined: list[int] = []
        stop = cursor
        for index in gap:
            if self.roles[index] != "assistant":
                continue
            joined.append(index)
            following = self.roles[index + 1] if index + 1 < len(self.roles) else None
            calls = min(len(self.messages[index].get("tool_calls", ())), 2)
            if (closing := self.delimiters.closing(calls, following)) is None:
                continue
            start = self._marked_start(joined[0], stop, limit)
            if start is None:
                start = max(self._start(joined[0], cursor, limit), stop)
            cursor = self._closing_offset(index, closing, start, limit, last=index == gap[-1])
            stop = cursor + len(closing.text)
            if closing.added:  # It goes right after the answer's last word.
                stop = start + len(self.text[start:cursor].rstrip())
            yield Answer(start, stop, closing.added, tuple(joined))
            joined = []

    def _marked_start(self, index: int, cursor: int, limit: int) -> int | None:
        """Return where TRL's template says that an answer begins, unless that would leave out its reasoning."""
        following = bisect.bisect_right(self.generations, cursor)
        latest = min(limit, self.first_offset.get(index, limit))
        return next(
            (offset for offset in self.generations[following : following + 1] if offset <= latest), None
        )

    def _start(self, index: int, cursor: int, limit: int) -> int:
        """Return where an answer begins: after as much of the generation prompt as stands before it."""
        if index == 0:  # A greeting, which is never trained on.
            return cursor
        previous = self.roles[index - 1]
        headers = self.delimiters.headers(previous)
        for header in headers:
            if (found := self.text.find(header, cursor, limit)) >= 0:
                start = found + len(header)
                # A system prompt can switch reasoning off, which changes the generation prompt.
                prompt = self.delimiters.prompt(previous, self.system if index > 1 else "")
                rest = prompt.removeprefix(headers[0]) if prompt.startswith(headers[0]) else ""
                written = self.text[start : start + 2 * len(rest)]
                return start + len(self.delimiters.shared_start(rest, written))
        raise TemplateProblem(f"the model's chat template does not open message {index + 1} as an answer")

    def _closing_offset(self, index: int, closing: Closing, start: int, limit: int, last: bool) -> int:
        """Return where an answer's closing text stands.

        The last answer of a gap is searched from the back, since an answer may hold a stop token itself.
        """
        if last:
            found = limit
            for _ in range(closing.repeats + 1):
                found = self.text.rfind(closing.text, start, max(found, start))
        else:
            found = start - 1
            for _ in range(self.messages[index]["content"].count(closing.text) + 1):
                found = self.text.find(closing.text, found + 1, limit)
        if found < 0:
            raise TemplateProblem(
                f"the model's chat template does not close message {index + 1} as an answer"
            )
        return found
