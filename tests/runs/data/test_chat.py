"""What the model sees of each form of chat, with what it learns in brackets."""

import json

import pandas as pd
import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.data.tokens import decode_parts

BARE = (
    "{% for m in messages %}<{{ m.role }}>{{ m.content }}</s>{% endfor %}"
    "{{ '<assistant>' if add_generation_prompt else '' }}"
)
HELLO = "<s>### User:\nHi\n\n### Assistant:\n[Hello</s>]\n\n"
CALL = {"name": "w", "arguments": '{"days": 3}'}
CALLED = '<tool_call>{"name": "w", "arguments": {"days": 3}}</tool_call></s>'
TOOL = {"name": "w", "parameters": {"maximum": 7}}


def user(content="Hi", **fields):
    return {"role": "user", "content": content, **fields}


def assistant(content="Hello", **fields):
    return {"role": "assistant", "content": content, **fields}


def parts(*texts):
    return [{"type": "text", "text": text} for text in texts]


@pytest.fixture
def seen(tokenizer):
    def seen(data, index=0):
        pieces = decode_parts(data.train[index], tokenizer)
        return "".join(f"[{text}]" if learnt else text for text, learnt in pieces)

    return seen


FORMS = {
    "sharegpt": {"conversations": [{"from": "human", "value": "Hi"}, {"from": "gpt", "value": "Hello"}]},
    "parts": {"messages": [user(parts("Hi")), assistant(parts("Hel", "lo"))]},
    "nulls": {"messages": [user(name=None), assistant(weight=None, tool_calls=[])], "tools": None},
    "trl": {"prompt": [user()], "completion": [assistant()]},
    "trl-half": {"prompt": [user()], "completion": "Hello"},
    "trl-in-cells": {"prompt": json.dumps([user()]), "completion": json.dumps([assistant()])},
    "pandas-cell": {"messages": repr([user(), assistant()])},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_the_same_chat(form, load, seen):
    data = load([FORMS[form]])
    assert seen(data) == HELLO and "not used" not in data.summary


def test_context_is_seen_and_not_learnt(load, seen, tokenizer):
    tokenizer.chat_template = BARE
    rows = [
        {"messages": [user(), assistant("Lyon.", weight=0), user("No."), assistant("Paris.", weight=1)]},
        {"prompt": [user(), assistant("Lyon."), user("No.")], "completion": [assistant("Paris.")]},
        {"messages": [user(), assistant(weight=0)]},
    ]
    data = load(rows)
    expected = "<user>Hi</s><assistant>Lyon.</s><user>No.</s><assistant>[Paris.</s>]"
    assert [seen(data, index) for index in range(len(data.train))] == [expected] * 2
    assert "rows with nothing to train on, dropped: 1 (at " in data.summary


def test_a_system_column_and_the_developer_role(load, seen, tokenizer):
    tokenizer.chat_template = BARE
    chat = [user(), assistant()]
    data = load(
        [{"messages": chat, "system": "S"}, {"messages": [{"role": "developer", "content": "S"}, *chat]}]
    )
    assert seen(data, 0) == seen(data, 1) == "<system>S</s><user>Hi</s><assistant>[Hello</s>]"


TOOL_FORMS = {
    "openai": {
        "messages": [
            user(),
            assistant(None, tool_calls=[{"type": "function", "function": CALL}]),
            {"role": "tool", "content": "Sun"},
            assistant(),
        ],
        "tools": [{"type": "function", "function": TOOL}],
    },
    "legacy": {
        "messages": [
            user(),
            assistant("", function_call=CALL),
            {"role": "function", "content": "Sun"},
            assistant(),
        ],
        "functions": [TOOL],
    },
    "sharegpt": {
        "conversations": [
            {"from": "human", "value": "Hi"},
            {"from": "function_call", "value": json.dumps({"name": "w", "arguments": {"days": 3}})},
            {"from": "observation", "value": "Sun"},
            {"from": "gpt", "value": "Hello"},
        ],
        "tools": json.dumps([TOOL]),
    },
}


@pytest.mark.parametrize("form", TOOL_FORMS)
def test_tool_calls_go_through_the_template_or_are_refused(form, load, seen, tokenizer):
    assert seen(load([TOOL_FORMS[form]])) == (
        f"<s>### Tools:\n{json.dumps([{'type': 'function', 'function': TOOL}])}\n\n### User:\nHi\n\n"
        f"### Assistant:\n[{CALLED}]\n\n### Tool:\nSun\n\n### Assistant:\n[Hello</s>]\n\n"
    )
    tokenizer.chat_template = BARE
    with pytest.raises(LoCoError, match=r"line 1: .*omits tool calls.*chat_template plain"):
        load([TOOL_FORMS[form]])


def test_parquet_gives_a_call_no_arguments_of_another(load, seen, tmp_path):
    calls = [{"name": "w", "arguments": {"days": 3}}, {"name": "x", "arguments": {"city": "Oslo"}}]
    rows = [{"messages": [user(), assistant("", tool_calls=[{"function": call}])]} for call in calls]
    pd.DataFrame(rows).to_parquet(tmp_path / "rows.parquet")
    assert f"[{CALLED}]" in seen(load(None, path=str(tmp_path / "rows.parquet")))


def test_what_the_template_omits_is_named(load, seen, tokenizer):
    chat = [{"role": "system", "content": "Be brief."}, user(mood="sad"), assistant(reasoning_content="Hm.")]
    rows = [{"messages": [user(), assistant()]}, {"messages": chat, "tools": [TOOL]}]
    data = load(rows)
    assert "[<think>Hm.</think>\nHello</s>]" in seen(data, 1)
    assert "not used: a message's mood" in data.summary and "chat template" not in data.summary

    tokenizer.chat_template = BARE.replace("in messages", "in messages if m.role != 'system'")
    summary = load(rows).summary
    for what in ("`reasoning_content`", "`tools`", "some of the system's text"):
        assert f"rows with {what} not used by the chat template: 1 (at " in summary


def test_a_later_turn_is_never_taken_for_part_of_an_answer(load, tokenizer):
    # Only the last turn has the end token, as in gpt-oss.
    tokenizer.chat_template = BARE.replace(
        "</s>", "{{ '</s>' if loop.last and m.role != 'user' else '<end>' }}"
    )
    with pytest.raises(LoCoError, match="hides where the answer is"):
        load([{"messages": [user(), assistant(), user("More?"), assistant()]}])


def test_alpacas_system_and_history_are_used_on_any_row(load, seen):
    first = {"instruction": "Name a fruit.", "input": "", "output": "Plum."}
    later = {
        "instruction": "Colour?",
        "output": "Purple.",
        "system": "Brief.",
        "history": [["Fruit?", "Plum."]],
    }
    assert seen(load([first, later]), 1) == (
        "<s>Brief.\n\n### Instruction:\nFruit?\n\n### Response:\n[Plum.</s>]\n\n"
        "### Instruction:\nColour?\n\n### Response:\n[Purple.</s>]"
    )


@pytest.mark.parametrize(
    ("message", "problem"),
    [
        (assistant([{"type": "image_url", "image_url": "a.png"}]), "only text"),
        (assistant(weight=0.5), "`weight` must be 0 or 1"),
        (assistant(tool_calls=[{"arguments": "{}"}]), "function's `name`"),
        ({"role": "assistant", "text": "Hello"}, "`content` is missing"),
    ],
)
def test_a_message_that_cannot_be_learnt_as_meant_is_refused(message, problem, load):
    with pytest.raises(LoCoError, match=f"line 1, message 2: .*{problem}"):
        load([{"messages": [user(), message]}])


@pytest.mark.parametrize(
    ("row", "plain"),
    [
        ({"prompt": "Hi", "completion": "Hello"}, "<s>Hi\n[Hello</s>]"),
        ({"instruction": "Hi", "output": "Hello"}, "<s>### Instruction:\nHi\n\n### Response:\n[Hello</s>]"),
    ],
)
def test_a_pair_gets_the_models_chat_template_unless_a_prompt_template_is_set(
    row, plain, load, seen, tokenizer
):
    assert seen(load([row])) == plain
    tokenizer.chat_template = BARE
    assert seen(load([row])) == "<user>Hi</s><assistant>[Hello</s>]"
    assert seen(load([row], prompt_template="{prompt}")) == seen(load([row], chat_template="plain")) == plain
