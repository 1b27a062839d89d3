"""Examples as token ids and labels, with the loss on the answers only."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jinja2

from loco_hf.errors import LoCoError
from loco_hf.runs.data.examples import Example

IGNORED = -100
WHOLE, TRUNCATED, NO_ANSWER = range(3)

# For base models. It needs no new tokens, and is saved with the tokenizer.
PLAIN_CHAT_TEMPLATE = (
    "{{ bos_token or '' }}"
    "{% for message in messages %}"
    "{{ '### ' + message['role'] | capitalize + ':\\n' + message['content'] }}"
    "{{ eos_token if message['role'] == 'assistant' else '' }}{{ '\\n\\n' }}"
    "{% endfor %}"
    "{{ '### Assistant:\\n' if add_generation_prompt else '' }}"
)

Sequence = dict[str, Any]
Spans = list[tuple[int, int]]


def encode(examples: Iterable[Example], tokenizer: Any, max_length: int) -> Iterator[Sequence]:
    """Sequences of `input_ids`, `labels` and `fit`. Packed text has no `labels`: all of it is learnt."""
    packed: list[int] = []
    iterator = iter(examples)
    while batch := list(itertools.islice(iterator, 256)):
        kind = batch[0].kind
        if other := next((example for example in batch if example.kind != kind), None):
            raise LoCoError(f"{other.origin}: these columns differ from those of {batch[0].origin}.")
        texts, spans = zip(*(_render(example, tokenizer) for example in batch), strict=True)
        encoded = tokenizer(
            list(texts),
            add_special_tokens=kind != "chat",
            return_offsets_mapping=kind != "text",
            verbose=False,
        )
        for index, ids in enumerate(encoded["input_ids"]):
            if kind == "text":
                packed += ids if ids[-1:] == [tokenizer.eos_token_id] else [*ids, tokenizer.eos_token_id]
                continue
            ends = [end for _, end in encoded["offset_mapping"][index]]
            labels = [
                token if any(start < end <= stop for start, stop in spans[index]) else IGNORED
                for token, end in zip(ids, ends, strict=True)
            ]
            if kind == "completion":
                already = ids[-1] == tokenizer.eos_token_id
                ids, labels = ([*row[: len(row) - already], tokenizer.eos_token_id] for row in (ids, labels))
            yield _cut(ids, labels, max_length)
        whole = len(packed) - len(packed) % max_length
        for start in range(0, whole, max_length):
            yield {"input_ids": packed[start : start + max_length], "labels": [], "fit": WHOLE}
        del packed[:whole]
    if len(packed) > 1:
        yield {"input_ids": packed, "labels": [], "fit": WHOLE}


def _cut(ids: list[int], labels: list[int], max_length: int) -> Sequence:
    fit = WHOLE if len(ids) <= max_length else TRUNCATED
    if all(label == IGNORED for label in labels[1:max_length]):
        fit = NO_ANSWER
    return {"input_ids": ids[:max_length], "labels": labels[:max_length], "fit": fit}


def _render(example: Example, tokenizer: Any) -> tuple[str, Spans]:
    """The example's text, and the ranges of its characters that are answers."""
    if example.kind != "chat":
        return example.text, [(example.answer_start, len(example.text))]

    def first(count: int, **options: bool) -> str:
        return tokenizer.apply_chat_template(list(example.messages[:count]), tokenize=False, **options)

    remedy = "Use --data.chat_template plain."
    try:
        text, spans = first(len(example.messages)), []
        for index, message in enumerate(example.messages):
            if index == 0 or message["role"] != "assistant":
                continue
            prompt, answered = first(index, add_generation_prompt=True), first(index + 1)
            # Some templates write a turn differently once another follows it; its end token still marks it.
            end_token = text.find(tokenizer.eos_token, len(prompt))
            if not text.startswith(prompt) or not (text.startswith(answered) or end_token >= 0):
                raise LoCoError(f"{example.origin}: the chat template hides where the answer is. {remedy}")
            stop = (
                len(answered.rstrip()) if text.startswith(answered) else end_token + len(tokenizer.eos_token)
            )
            spans.append((len(prompt), stop))
    except jinja2.TemplateError as error:
        raise LoCoError(
            f"{example.origin}: the model's chat template refuses this row: {error}. {remedy}"
        ) from None
    return text, spans
