"""The real templates that TRL ships, against its training versions of them, which mark the answers."""

import itertools
import re
import sys
from pathlib import Path

import pytest
import trl
from trl.chat_template_utils import get_training_chat_template

from loco_hf.runs.data.chat.template import ChatTemplate
from loco_hf.runs.data.examples import Example
from loco_hf.runs.data.tally import BadRow, Tally
from loco_hf.runs.data.tokens import decode_parts, encode, features
from loco_hf.runs.recipe.schema import DataSpec
from tests.runs.data.test_chat import assistant, user

FOLDER = Path(trl.__file__).parent / "chat_templates"
NAMES = sorted(file.stem for file in FOLDER.glob("*.jinja") if not file.stem.endswith("_training"))
QUICK = ("gemma4", "glm4moe", "gptoss", "llama3_1", "phi3", "qwen3")

PARAMETERS = {"type": "object", "properties": {"item": {"type": "string", "description": "Its name."}}}
TOOL = {"type": "function", "function": {"name": "stock", "description": "Count.", "parameters": PARAMETERS}}


def calling(item):
    function = {"name": "stock", "arguments": {"item": item}}
    return assistant("", tool_calls=[{"type": "function", "id": "abcdefghi", "function": function}])


RESULT = {"role": "tool", "name": "stock", "tool_call_id": "abcdefghi", "content": "Given2"}
# What the model is given is named Given, and what it writes is named Said.
CHATS = {
    "turns": [user("Given1"), assistant("Said1"), user("Given2"), assistant("Said2")],
    "system": [{"role": "system", "content": "Given1"}, user("Given2"), assistant("Said1")],
    "reasoning": [
        *(user("Given1"), assistant("Said1", reasoning_content="Hm.")),
        *(user("Given2"), assistant("Said2", reasoning_content="Well.")),
    ],
    "tools": [user("Given1"), calling("Said1"), RESULT, assistant("Said2"), user("Given3"), calling("Said3")],
}
# Where we differ from the marks on purpose.
DIFFERENT = {
    # The marks leave out the reasoning that the file gives.
    *itertools.product(("laguna", "laguna_v2", "qwen3_5_nothink"), ["reasoning"]),
    # The marks include the `<think>` that the generation prompt gives.
    ("lfm2_2_5_v3", "reasoning"),
    # The marks leave out a header that the generation prompt does not give, so the model has to write it.
    ("diffusion_gemma", "tools"),
}


class OneChat:
    """Stands for a data file with one row."""

    def __init__(self, chat, setting, trained=None):
        self.spec = DataSpec("", chat_template=setting, max_length=100_000)
        messages = tuple(CHATS[chat])
        trained = trained or [index for index, each in enumerate(messages) if each["role"] == "assistant"]
        tools = (TOOL,) * (chat == "tools")
        self.example = Example("row", "chat", messages=messages, trained=tuple(trained), tools=tools)

    def converted(self, convert, tally):
        yield convert(self.example)

    def parts(self, tokenizer):
        [sequence] = encode(self, tokenizer, Tally())
        return decode_parts(features(sequence), tokenizer)


def marked_parts(tokenizer, template, example):
    """Return the text in parts that the template marks as answers or not, as Transformers finds them."""
    messages = list(map(ChatTemplate(tokenizer, template)._converted, example.messages))
    encoded = tokenizer.apply_chat_template(
        messages,
        tools=list(example.tools) or None,
        chat_template=template,
        return_dict=True,
        return_assistant_tokens_mask=True,
    )
    labels = [0 if marked else -100 for marked in encoded["assistant_masks"]]
    return decode_parts({"input_ids": encoded["input_ids"], "labels": labels}, tokenizer)


def text_of(parts):
    return "".join(text for text, _ in parts)


def answers_of(parts):
    """The white space around an answer does not count: most marks include the line break after the stop token."""
    return [text.strip() for text, trained in parts if trained and text.strip()]


def check_cause(problem, tokenizer, template, example):
    """A refusal must be the template's own, or the template must really lack what it names."""
    try:
        text = text_of(marked_parts(tokenizer, template, example))
    except Exception as error:
        assert str(error)[:60].rstrip(".") in problem or "omits tool calls" in problem
        return
    if "does not open message 6" in problem:  # The first DeepSeek templates give later calls no header.
        assert "Said3" in text and "Assistant" not in text.partition("Given3")[2]
    else:
        assert "omits tool calls" in problem and "Said1" not in text


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in NAMES]
)
def test_a_template_gives_the_tokens_of_its_marked_version(name, tokenizer):
    own = tokenizer.chat_template = (FOLDER / f"{name}.jinja").read_text(encoding="utf-8")
    try:
        marked = get_training_chat_template(tokenizer, require_prefix_preservation=False) or own
    except ValueError:
        marked = None
    for chat, setting in itertools.product(CHATS, ("auto", "model")):
        source = OneChat(chat, setting)
        try:
            parts = source.parts(tokenizer)
        except BadRow as error:
            assert chat in ("tools", "system")
            template = marked if marked and setting == "auto" else own
            check_cause(error.problem, tokenizer, template, source.example)
            continue
        answers = answers_of(parts)
        said = [[f"Said{number + 1}"] for number in range(len(source.example.trained))]
        assert [re.findall(r"Said\d|Given\d", answer) for answer in answers] == said
        assert all(answer.endswith(">") for answer in answers)
        if marked is None or (name, chat) in DIFFERENT:
            continue
        expected = marked_parts(tokenizer, marked, source.example)
        if setting == "auto":
            assert (text_of(parts), answers) == (text_of(expected), answers_of(expected))
        elif text_of(parts) == text_of(expected):
            # Without marks, only the tags of the reasoning may fall on the other side of an answer's start.
            tags = r"^(</?think>|<\|channel>thought|\s)*"
            assert [re.sub(tags, "", a) for a in answers] == [
                re.sub(tags, "", a) for a in answers_of(expected)
            ]

    for setting, (index, word) in itertools.product(("auto", "model"), ((1, "Said1"), (3, "Said2"))):
        [answer] = answers_of(OneChat("turns", setting, [index]).parts(tokenizer))
        assert re.findall(r"Said\d|Given\d", answer) == [word]


def test_the_models_own_template_is_used_without_trl_or_on_request(load, seen, tokenizer, monkeypatch):
    tokenizer.chat_template = (FOLDER / "qwen3.jinja").read_text(encoding="utf-8")
    rows = [{"messages": CHATS["reasoning"]}]
    data = load(rows)
    assert "Hm." in seen(data) and "TRL's training version" in data.summary

    on_request = load(None, chat_template="model")
    monkeypatch.setitem(sys.modules, "trl.chat_template_utils", None)
    for data in (on_request, load(None)):
        assert "Hm." not in seen(data) and "TRL" not in data.summary
        assert "rows with `reasoning_content` not used by the chat template: 1" in data.summary
