"""What the model sees of each form of chat, with what is trained on in brackets."""

import json

import pandas as pd
import pytest

from loco_hf.errors import LoCoError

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


FORMS = {
    "sharegpt": {"conversations": [{"from": "human", "value": "Hi"}, {"from": "gpt", "value": "Hello"}]},
    "parts": {"messages": [user(parts("Hi")), assistant(parts("Hel", "lo"))]},
    "nulls": {"messages": [user(name=None), assistant(weight=None, tool_calls=[])], "tools": None},
    "trl": {"prompt": [user()], "completion": [assistant()]},
    "trl-half": {"prompt": [user()], "completion": "Hello"},
    "trl-in-cells": {"prompt": json.dumps([user()]), "completion": json.dumps([assistant()])},
    "parts-with-value": {
        "messages": [user([{"type": "text", "value": "Hi"}]), assistant([{"value": "Hello"}])]
    },
    "exchanges": {"conversation": [{"human": "Hi", "assistant": "Hello"}]},
    "xtuner": {"conversation": [{"system": "", "input": "Hi", "output": "Hello"}]},
    "two-item-lists": {"conversation": [["Hi", "Hello"]]},
    "rated-as-good": {"messages": [user(), assistant(loss=True)], "label": True},
    "chosen": {"prompt": "Hi", "chosen": [user(), assistant()]},
    "chosen-apart": {"conversations": [user()], "chosen": {"from": "gpt", "value": "Hello"}},
    "pandas-cell": {"messages": repr([user(), assistant()])},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_the_same_chat(form, load, seen):
    data = load([FORMS[form]])
    assert seen(data) == HELLO and "not used" not in data.summary


def test_context_is_seen_and_not_trained_on(load, seen, tokenizer):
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
    "swift": {
        "messages": [
            user(),
            {"role": "tool_call", "content": json.dumps({"name": "w", "arguments": {"days": 3}})},
            {"role": "tool_response", "content": "Sun"},
            assistant(),
        ],
        "tools": json.dumps([{"type": "function", "function": TOOL}]),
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
        (assistant(loss_weight=0.5), "`loss_weight` must be 0 or 1"),
        (assistant([{"text": "a", "train": False}, {"text": "b"}]), "only a part of the answer"),
        (assistant(train_detail=[{"end_offset": 1, "train": False}]), "only a part of the answer"),
        (assistant([{"type": "text", "body": "Hello"}]), "a part has no `text`, only body"),
        ({"role": "assistant", "text": "Hello"}, "`content` is missing"),
    ],
)
def test_a_message_that_cannot_be_trained_on_as_meant_is_refused(message, problem, load):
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


@pytest.mark.parametrize(
    "wrong",
    [
        *(assistant("Six.", **{name: False}) for name in ("loss", "train", "training", "label")),
        assistant("Six.", loss_weight=0.0),
        assistant("Six.", Loss="FALSE"),
        assistant("Six.", masked=True),
        assistant([{"type": "text", "text": "Six.", "weight": 0}]),
    ],
)
def test_an_answer_that_is_marked_not_to_be_trained_on_is_only_context(wrong, load, seen, tokenizer):
    tokenizer.chat_template = BARE
    data = load([{"messages": [user(), wrong, user("No."), assistant("Four.")]}])
    assert seen(data) == "<user>Hi</s><assistant>Six.</s><user>No.</s><assistant>[Four.</s>]"
    assert "not used" not in data.summary


@pytest.mark.parametrize(
    "mark",
    [
        {"label": False},
        {"label": 0},
        {"label": "Bad"},
        {"label": "FALSCH"},
        {"loss_mask": [0, 0]},
        {"kto_tag": "False"},
        {"weight": 0},
    ],
)
def test_a_row_that_is_marked_as_bad_is_dropped_and_counted(mark, load, seen):
    bad = [{"messages": [user(), assistant("Six.")]}, {"prompt": "Hi", "completion": "Six."}]
    data = load([*(row | mark for row in bad), {"messages": [user(), assistant()]}])
    assert [seen(data, index) for index in range(len(data.train))] == [HELLO]
    assert (
        f"rows that `{next(iter(mark))}` marks as not to be trained on, dropped: 2 (first at" in data.summary
    )


def test_a_file_of_only_bad_rows_is_refused_with_the_cause(load):
    with pytest.raises(LoCoError, match=r"no rows to train on\. It has only rows that `label` marks"):
        load([{"messages": [user(), assistant()], "label": False}])


def test_a_list_of_marks_beside_the_messages_is_refused(load):
    with pytest.raises(LoCoError, match="`loss_mask` is a list"):
        load([{"messages": [user(), assistant()] * 2, "loss_mask": [0, 1]}])


def test_a_label_that_names_a_class_drops_no_row(load):
    assert len(load([{"text": "a", "label": 0}]).train) == 1
    assert len(load([{"prompt": "a", "completion": "b", "label": "no"}]).train) == 1
    assert len(load([{"q": "a", "label": 0}], prompt_column="q", completion_column="label").train) == 1
    with pytest.raises(LoCoError, match="line 2: `label` holds 0, 2, so it is unclear"):
        load([{"prompt": "a", "completion": "b", "label": label} for label in (0, 2)])


def test_calls_in_messages_of_their_own_join_the_answer_before_them(load, seen):
    call = {"role": "tool_call", "content": json.dumps({"name": "w", "arguments": {"days": 3}})}
    data = load([{"messages": [user(), assistant("Wait."), call, call]}])
    assert f"[Wait.{CALLED.removesuffix('</s>')}{CALLED}]" in seen(data)


@pytest.mark.parametrize(
    ("row", "options", "plain", "chat"),
    [
        (
            {"system": "S", "query": "C?", "response": "D.", "history": [["A?", "B."]]},
            options,
            "<s>S\n\nA?\n[B.</s>]\n\nC?\n[D.</s>]",
            "<system>S</s><user>A?</s><assistant>[B.</s>]<user>C?</s><assistant>[D.</s>]",
        )
        for options in ({}, {"prompt_column": "query", "completion_column": "response"})
    ]
    + [
        (
            {"instruction": "When?", "context": "At six.", "response": "Six."},
            {},
            "<s>### Instruction:\nWhen?\n\n### Input:\nAt six.\n\n### Response:\n[Six.</s>]",
            "<user>When?\n\nAt six.</s><assistant>[Six.</s>]",
        ),
        (
            {"system": "S", "prompt": "A?", "completion": "B."},
            {},
            "<s>S\n\nA?\n[B.</s>]",
            "<system>S</s><user>A?</s><assistant>[B.</s>]",
        ),
        ({"input": "A?", "output": "B."}, {}, "<s>A?\n[B.</s>]", "<user>A?</s><assistant>[B.</s>]"),
    ],
)
def test_every_field_of_a_pair_is_used(row, options, plain, chat, load, seen, tokenizer):
    data = load([row], **options)
    assert seen(data) == plain and "not used" not in data.summary
    tokenizer.chat_template = BARE
    assert seen(load([row], **options)) == chat


def test_a_column_that_only_has_a_known_name_is_left_unused(load, seen):
    data = load(
        [{"prompt": "A?", "completion": "B.", "tools": "Saw", "history": "Long", "context": {"id": 1}}]
    )
    assert seen(data) == "<s>A?\n[B.</s>]" and "not used: tools, history, context" in data.summary
