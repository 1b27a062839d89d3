"""The answers are found in small templates, each with one habit of real ones. Brackets show what is trained on."""

import pytest
from tokenizers import AddedToken

from loco_hf.errors import LoCoError
from tests.runs.data.test_chat import BARE, assistant, user

TWO_TURNS = [user("A?"), assistant("B."), user("C?"), assistant("D.")]
PROMPT = "{{ '<assistant>' if add_generation_prompt else '' }}"


def each(turn, end=PROMPT):
    return "{% for m in messages %}" + turn + "{% endfor %}" + end


HABITS = {
    "an end token after the chat, as in Phi-3": (
        each(
            "<{{ m.role }}>{{ m.content }}<stop>", "{{ '<assistant>' if add_generation_prompt else '</s>' }}"
        ),
        "<user>A?<stop><assistant>[B.<stop>]<user>C?<stop><assistant>[D.<stop></s>]",
    ),
    "another stop token for the last answer, as in gpt-oss": (
        each("<{{ m.role }}>{{ m.content }}{{ '</s>' if loop.last and m.role != 'user' else '<stop>' }}"),
        "<user>A?<stop><assistant>[B.<stop>]<user>C?<stop><assistant>[D.</s>]",
    ),
    "a generation prompt that answers lack, as in Qwen3.5": (
        BARE.replace("'<assistant>'", "'<assistant><think>'"),
        "<user>A?</s><assistant>[B.</s>]<user>C?</s><assistant>[D.</s>]",
    ),
    "the next role's tag as the stop token, as in GLM-4.5": (
        each("<{{ m.role }}>{{ m.content }}"),
        "<user>A?<assistant>[B.<user>]C?<assistant>[D.<user>]",
    ),
    "no stop token at all": (
        each("{{ m.role }}: {{ m.content }}\n\n", "{{ 'assistant:' if add_generation_prompt else '' }}"),
        "user: A?\n\nassistant:[ B.</s>]\n\nuser: C?\n\nassistant:[ D.</s>]\n\n",
    ),
    "numbered turns, as in ChatGLM2": (
        each("{{ 'Round %d ' % loop.index if m.role == 'user' else '' }}<{{ m.role }}>{{ m.content }}</s>"),
        "Round 1 <user>A?</s><assistant>[B.</s>]Round 3 <user>C?</s><assistant>[D.</s>]",
    ),
    "content only as parts, as in SmolVLM": (
        BARE.replace("m.content", "m.content[0].text"),
        "<user>A?</s><assistant>[B.</s>]<user>C?</s><assistant>[D.</s>]",
    ),
}


@pytest.mark.parametrize("habit", HABITS)
def test_each_answer_is_trained_on_with_its_stop_token(habit, load, seen, tokenizer):
    tokenizer.chat_template, expected = HABITS[habit]
    data = load([{"messages": TWO_TURNS}])
    assert seen(data) == expected
    added = "GLM-4.5" in habit or "no stop" in habit
    assert ("which the chat template omits: 1" in data.summary) == added


@pytest.mark.parametrize(
    ("messages", "expected"),
    [
        (
            [user("<assistant>B.</s>"), assistant("B.</s><user>B.")],
            "<user><assistant>B.</s></s><assistant>[B.</s><user>B.</s>]",
        ),
        (
            [user("A?"), assistant("B.", weight=0), assistant("C."), user(""), assistant("D."), user("E?")],
            "<user>A?</s><assistant>B.</s><assistant>[C.</s>]<user></s><assistant>[D.</s>]<user>E?</s>",
        ),
        (
            [assistant("A."), user("B?"), assistant("C.")],
            "<assistant>A.</s><user>B?</s><assistant>[C.</s>]",
        ),
    ],
    ids=["tags in the text", "answers in a row", "a greeting"],
)
def test_an_unusual_chat_does_not_mislead_the_search(messages, expected, load, seen, tokenizer):
    tokenizer.chat_template = BARE
    assert seen(load([{"messages": messages}])) == expected


def test_a_stop_token_that_takes_in_the_white_space_after_it_is_trained_on(load, seen, tokenizer):
    tokenizer.add_tokens([AddedToken("<stop>", rstrip=True, special=True)])
    tokenizer.chat_template = BARE.replace("</s>", "<stop>\n")
    assert seen(load([{"messages": TWO_TURNS}])) == (
        "<user>A?<stop><assistant>[B.<stop>]<user>C?<stop><assistant>[D.<stop>]"
    )


def test_a_late_system_prompt_and_a_result_that_ends_in_its_id_as_in_mistral(load, seen, tokenizer):
    tokenizer.chat_template = each(
        "{% if m.role == 'user' %}[INST]{{ messages[0].content if loop.index == 4 }}{{ m.content }}[/INST]"
        "{% elif m.role == 'tool' %}[RESULT]{{ m.content }} for {{ m.tool_call_id }}[/RESULT]"
        "{% elif m.role == 'assistant' %}"
        "{{ m.tool_calls[0].function.values() | list if m.tool_calls else m.content }}</s>"
        "{% endif %}",
        "",
    )
    call = assistant("", tool_calls=[{"id": "x7", "name": "w", "arguments": {}}])
    result = {"role": "tool", "content": "3", "tool_call_id": "x7"}
    messages = [{"role": "system", "content": "S "}, *TWO_TURNS[:3], call, result, assistant("D.")]
    assert seen(load([{"messages": messages}])) == (
        "[INST]A?[/INST][B.</s>][INST]S C?[/INST][['w', {}]</s>][RESULT]3 for x7[/RESULT][D.</s>]"
    )


def test_a_template_may_read_a_switch_at_the_end_of_a_message(load, seen, tokenizer):
    tokenizer.chat_template = BARE.replace("</s>", "{{ '!' if m.content.endswith('/nothink') else '' }}</s>")
    assert seen(load([{"messages": [user("A? /nothink"), assistant("B.")]}])).endswith(
        "!</s><assistant>[B.</s>]"
    )


def test_answers_that_the_template_joins_are_refused_if_only_one_is_to_be_trained_on(load, seen, tokenizer):
    tokenizer.chat_template = each(
        "{{ '' if not loop.first and loop.previtem.role == m.role else '<' + m.role + '>' }}{{ m.content }}"
        "{{ '' if not loop.last and loop.nextitem.role == m.role else '</s>' }}"
    )
    assert seen(load([{"messages": [user(), assistant("A."), assistant("B.")]}])).endswith(">[A.B.</s>]")
    with pytest.raises(LoCoError, match="mixes message 2 with another turn"):
        load([{"messages": [user(), assistant("A.", weight=0), assistant("B.")]}])


def test_a_template_that_rewrites_the_text_is_refused(load, tokenizer):
    tokenizer.chat_template = BARE.replace("m.content", "m.content | reverse")
    with pytest.raises(LoCoError, match=r"rewrites the text of messages.*chat_template plain"):
        load([{"messages": TWO_TURNS}])


def test_the_work_grows_no_faster_than_the_chat(load, tokenizer, monkeypatch):
    tokenizer.chat_template = BARE
    apply, rendered = type(tokenizer).apply_chat_template, []

    def counted(self, messages, **options):
        rendered.append(len(messages))
        return apply(self, messages, **options)

    monkeypatch.setattr(type(tokenizer), "apply_chat_template", counted)

    def work(exchanges):
        rendered.clear()
        load([{"messages": [user(name="Ann"), assistant(reasoning="Hm.")] * exchanges}])
        return len(rendered), sum(rendered)

    (short_calls, short_messages), (long_calls, long_messages) = work(20), work(200)
    assert long_calls == short_calls and long_messages <= 10 * short_messages
