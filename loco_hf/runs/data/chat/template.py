"""The choice of a chat template, and calls to it with messages in the form that it takes."""

import contextlib
import itertools
import json
import re
from collections.abc import Sequence
from typing import Any

from loco_hf.runs.data.messages import REASONING_FIELDS, Message
from loco_hf.runs.recipe.schema import DataSpec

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

# The text of a trial chat, which no template writes by itself.
QUESTION, ANSWER = "zqquestion", "zqanswer"
TOOL = {
    "type": "function",
    "function": {
        "name": "zqtool",
        "description": "A tool.",
        "parameters": {"type": "object", "properties": {"x": {"type": "string", "description": "Text."}}},
    },
}
# Stands where a `{% generation %}` block begins, in a rendering that asks for it.
GENERATION_MARKER = "zq7marker0g"
_GENERATION = re.compile(r"\{%(-?)\s*generation\s*(-?)%\}")


class TemplateProblem(Exception):
    """A chat cannot be trained on with this template. The message says why."""


def uses_plain_template(spec: DataSpec, tokenizer: Any) -> bool:
    """Return whether chats are written with our plain template, and not with one of the model's own."""
    own = tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
    return spec.chat_template == "plain" or own == PLAIN_CHAT_TEMPLATE


def replacement_template(spec: DataSpec, tokenizer: Any) -> str | None:
    """Return the template that chats are written with, or None if it is the tokenizer's own.

    Many templates are made for inference, and drop the reasoning of answers. TRL has training versions of
    those that it knows, which keep it. They are used if TRL is installed, unless the recipe says `model`.
    """
    if uses_plain_template(spec, tokenizer):
        return PLAIN_CHAT_TEMPLATE
    if spec.chat_template == "auto" and isinstance(tokenizer.chat_template, str):
        # TRL may be missing or too old, and it raises an error for a template that it does not know.
        with contextlib.suppress(Exception):
            from trl.chat_template_utils import get_training_chat_template

            return get_training_chat_template(tokenizer)
    return None


def trial_answer(calls: int = 0) -> Message:
    """Build an answer for a trial chat. `ANSWER` is its text, or else the argument of each of its calls."""
    if not calls:
        return {"role": "assistant", "content": ANSWER}
    function = {"name": "zqtool", "arguments": {"x": ANSWER}}
    made = [{"type": "function", "id": f"call{index:05}", "function": function} for index in range(calls)]
    return {"role": "assistant", "content": "", "tool_calls": made}


class ChatTemplate:
    """Renders chats with the tokenizer's template, or with `replacement` if that is given.

    Templates differ in what they take: text or a list of parts, and arguments as an object or as JSON.
    Trial chats show which form this one writes out, and messages are converted to it.
    """

    def __init__(self, tokenizer: Any, replacement: str | None) -> None:
        self.tokenizer, self._replacement = tokenizer, replacement
        # A model's own blocks are not trusted, since some of them include the header of the answer.
        self._marking = replacement and _GENERATION.sub(
            rf"{{%\1 generation %}}{GENERATION_MARKER}{{% if false %}}{{% endif \2%}}", replacement
        )
        # OpenAI's newer name for the system role, which few templates know.
        self._knows_developer = "developer" in str(replacement or tokenizer.chat_template)
        self._as_parts = self._json_arguments = self._null_content = False
        if not self._shows(trial_answer()):
            self._as_parts = True
            self._as_parts = self._shows(trial_answer())
        for form in itertools.product((False, True), repeat=2):
            self._null_content, self._json_arguments = form
            if self._shows(trial_answer(calls=1), [TOOL]):
                break
        else:
            self._null_content = self._json_arguments = False

    def render(
        self,
        messages: Sequence[Message],
        tools: Sequence[Any] = (),
        prompt: bool = False,
        marking: bool = False,
    ) -> str:
        """Write a chat as text.

        With `prompt`, it ends with the generation prompt, which opens an answer. With `marking`, it has a
        `GENERATION_MARKER` wherever TRL's training version of the template says that an answer begins.
        """
        try:
            return self.tokenizer.apply_chat_template(
                [self._converted(message) for message in messages],
                tools=list(tools) or None,
                chat_template=self._marking if marking else self._replacement,
                add_generation_prompt=prompt,
                tokenize=False,
            )
        except Exception as error:  # A template is a program, and can fail in any way.
            cause = str(error)[:200].rstrip(".")
            raise TemplateProblem(f"the model's chat template refuses this row: {cause}") from None

    def writes_as(self, messages: Sequence[Message], tools: Sequence[Any], text: str) -> bool:
        """Return whether a chat renders as `text`. One that the template refuses does not."""
        try:
            return self.render(messages, tools) == text
        except TemplateProblem:
            return False

    def _shows(self, answer: Message, tools: Sequence[Any] = ()) -> bool:
        try:
            return ANSWER in self.render([{"role": "user", "content": QUESTION}, answer], tools)
        except TemplateProblem:
            return False

    def _converted(self, message: Message) -> Message:
        message = dict(message)
        if message["role"] == "developer" and not self._knows_developer:
            message["role"] = "system"
        if reasoning := next(filter(None, map(message.get, REASONING_FIELDS)), None):
            message = dict.fromkeys(REASONING_FIELDS, reasoning) | message
        if self._json_arguments and "tool_calls" in message:
            message["tool_calls"] = [_with_json_arguments(call) for call in message["tool_calls"]]
        if self._null_content and "tool_calls" in message and not message["content"]:
            message["content"] = None
        elif self._as_parts:
            message["content"] = [{"type": "text", "text": message["content"]}]
        return message


def _with_json_arguments(call: dict[str, Any]) -> dict[str, Any]:
    arguments = call["function"]["arguments"]
    text = arguments if isinstance(arguments, str) else json.dumps(arguments, ensure_ascii=False)
    return call | {"function": call["function"] | {"arguments": text}}
