"""A chat as its template writes it, with the places of the answers and an account of what the template omits."""

import json
from collections.abc import Iterator
from typing import Any

from loco_hf.runs.data.examples import Example
from loco_hf.runs.data.messages import TEMPLATE_FIELDS, Message
from loco_hf.runs.data.tally import BadRow, Tally

# For base models. It needs no new tokens, and is saved with the tokenizer.
PLAIN_CHAT_TEMPLATE = (
    "{{ bos_token or '' }}"
    "{{ '### Tools:\\n' + tools | tojson + '\\n\\n' if tools else '' }}"
    "{% for message in messages %}"
    "{{ '### ' + message['role'] | capitalize + ':\\n' }}"
    "{{ '<think>' + message['reasoning_content'] + '</think>\\n' if message['reasoning_content'] else '' }}"
    "{{ message['content'] }}"
    "{% for call in message['tool_calls'] or [] %}"
    "{{ '<tool_call>' + call['function'] | tojson + '</tool_call>' }}"
    "{% endfor %}"
    "{{ eos_token if message['role'] == 'assistant' else '' }}{{ '\\n\\n' }}"
    "{% endfor %}"
    "{{ '### Assistant:\\n' if add_generation_prompt else '' }}"
)
_REMEDY = "Use --data.chat_template plain."

Spans = list[tuple[int, int]]


class ChatWriter:
    """`plain` replaces the tokenizer's own template."""

    def __init__(self, tokenizer: Any, plain: bool, tally: Tally) -> None:
        self.tokenizer, self.tally = tokenizer, tally
        self.template = PLAIN_CHAT_TEMPLATE if plain else None
        # OpenAI's newer name for the system role, which few templates know.
        self.roles = (
            {} if "developer" in str(self.template or tokenizer.chat_template) else {"developer": "system"}
        )

    def write(self, example: Example) -> tuple[str, Spans]:
        """The text, and the ranges of its characters that are learnt."""
        messages = [each | {"role": self.roles.get(each["role"], each["role"])} for each in example.messages]
        text = self._apply(example, messages)
        spans = [self._span(example, messages, index, text) for index in example.trained]
        self._name_omissions(example, messages, text)
        return text, spans

    def _apply(self, example: Example, messages: list[Message], **options: Any) -> str:
        options = {"tools": list(example.tools) or None, "chat_template": self.template} | options
        try:
            return self.tokenizer.apply_chat_template(messages, tokenize=False, **options)
        except Exception as error:  # A template is a program, and fails as one.
            problem = f"the model's chat template refuses this row: {str(error)[:200].rstrip('.')}"
            raise BadRow(example.origin, problem, _REMEDY) from None

    def _span(self, example: Example, messages: list[Message], index: int, text: str) -> tuple[int, int]:
        prompt = self._apply(example, messages[:index], add_generation_prompt=True)
        answered = self._apply(example, messages[: index + 1])
        if text.startswith(prompt) and text.startswith(answered):
            return len(prompt), len(answered.rstrip())
        # Some templates write a turn differently once another follows it; its end token still marks it.
        end = self.tokenizer.eos_token
        stop = text.find(end, len(prompt))
        following = "".join(message["content"].strip() for message in messages[index + 1 : index + 2])
        overruns = following and text[len(prompt) : stop].count(following) > answered[len(prompt) :].count(
            following
        )
        if not text.startswith(prompt) or stop < 0 or overruns:
            raise BadRow(example.origin, "the chat template hides where the answer is", _REMEDY)
        return len(prompt), stop + len(end)

    def _name_omissions(self, example: Example, messages: list[Message], text: str) -> None:
        """A field is not used if the text is the same without it."""

        def same_without(changed: list[Message], **options: Any) -> bool:
            try:
                return self._apply(example, changed, **options) == text
            except BadRow:
                return False

        omitted = ["`tools`"] if example.tools and same_without(messages, tools=None) else []
        for index, message in enumerate(messages):
            for name, reduced in _reductions(message):
                if same_without([*messages[:index], reduced, *messages[index + 1 :]]):
                    if name == "`tool_calls`" and index in example.trained:
                        raise BadRow(example.origin, "the model's chat template omits tool calls", _REMEDY)
                    omitted.append(name)
            content = message["content"].strip()
            if content not in text and json.dumps(content, ensure_ascii=False)[1:-1] not in text:
                omitted.append(f"some of the {message['role']}'s text")
        for name in dict.fromkeys(omitted):
            self.tally.count(f"rows with {name} not used by the chat template", example.origin)


def _reductions(message: Message) -> Iterator[tuple[str, Message]]:
    """The message without each of its optional parts in turn."""
    for name in (*TEMPLATE_FIELDS, "tool_calls"):
        if name in message:
            yield f"`{name}`", {key: value for key, value in message.items() if key != name}
    calls = message.get("tool_calls", [])
    if len(calls) > 1:
        yield "`tool_calls`", message | {"tool_calls": calls[:-1]}
    if any("id" in call for call in calls):
        bare = [{key: value for key, value in call.items() if key != "id"} for call in calls]
        yield "a tool call's `id`", message | {"tool_calls": bare}
