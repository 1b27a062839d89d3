"""Examples as token ids and labels, with the loss on the answers only."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from loco_hf.runs.data.chat import PLAIN_CHAT_TEMPLATE, ChatWriter, Spans
from loco_hf.runs.data.examples import Example
from loco_hf.runs.data.sources import Source
from loco_hf.runs.data.tally import Tally
from loco_hf.runs.recipe.schema import DataSpec

IGNORED = -100
WHOLE, TRUNCATED, NO_ANSWER = range(3)
# The tokenizer takes a hundred times the memory of its input, so a batch is limited by its text too.
_BATCH_ROWS, _BATCH_CHARACTERS = 256, 1 << 20

Sequence = dict[str, Any]


class _Written(NamedTuple):
    kind: str
    text: str
    answers: Spans


def uses_plain_template(spec: DataSpec, tokenizer: Any) -> bool:
    """Return whether chats are written with our plain template, and not with one of the model's own."""
    return (
        spec.chat_template == "plain"
        or (tokenizer.chat_template or PLAIN_CHAT_TEMPLATE) == PLAIN_CHAT_TEMPLATE
    )


def is_written_as_chat(example: Example, spec: DataSpec, tokenizer: Any) -> bool:
    """Return whether an example goes through a chat template.

    A pair does if the model has a template of its own and the recipe sets no `prompt_template`.
    """
    if example.kind == "completion":
        return spec.prompt_template is None and not uses_plain_template(spec, tokenizer)
    return example.kind == "chat"


def encode(source: Source, tokenizer: Any, tally: Tally) -> Iterator[Sequence]:
    """Sequences of `input_ids`, `labels` and `fit`. Packed text has no `labels`: all of it is learnt."""
    max_length, end_token = source.spec.max_length, tokenizer.eos_token_id
    chats = ChatWriter(tokenizer, uses_plain_template(source.spec, tokenizer), tally)

    def write(example: Example) -> _Written:
        if not is_written_as_chat(example, source.spec, tokenizer):
            return _Written(example.kind, *_with_end_tokens(example, tokenizer.eos_token))
        tally.chats = True
        return _Written("chat", *chats.write(example))

    packed: list[int] = []
    for batch in _batches(source.converted(write, tally)):
        kind = batch[0].kind
        encoded = tokenizer(
            [written.text for written in batch],
            add_special_tokens=kind != "chat",
            return_offsets_mapping=kind != "text",
            verbose=False,
        )
        for index, ids in enumerate(encoded["input_ids"]):
            if kind == "text":
                packed += ids if ids[-1:] == [end_token] else [*ids, end_token]
                continue
            ends = [end for _, end in encoded["offset_mapping"][index]]
            labels = [
                token if any(start < end <= stop for start, stop in batch[index].answers) else IGNORED
                for token, end in zip(ids, ends, strict=True)
            ]
            if kind == "completion":
                already = ids[-1:] == [end_token]
                ids, labels = ([*row[: len(row) - already], end_token] for row in (ids, labels))
            yield _cut(ids, labels, max_length)
        whole = len(packed) - len(packed) % max_length
        for start in range(0, whole, max_length):
            yield {"input_ids": packed[start : start + max_length], "labels": [], "fit": WHOLE}
        del packed[:whole]
    if len(packed) > 1:
        yield {"input_ids": packed, "labels": [], "fit": WHOLE}


def features(sequence: Sequence) -> dict[str, list[int]]:
    """What the model is given."""
    # Nothing predicts the first token, but for some models the Trainer would count its label in the mean.
    labels = [IGNORED, *(sequence["labels"] or sequence["input_ids"])[1:]]
    return {"input_ids": sequence["input_ids"], "labels": labels}


def decode_parts(given: dict[str, list[int]], tokenizer: Any) -> list[tuple[str, bool]]:
    """A sequence as text again, in parts that are learnt or not."""
    parts, before, count = [], "", 0
    for learnt, labels in itertools.groupby(given["labels"], key=lambda label: label != IGNORED):
        count += len(list(labels))
        # From the start each time: decoded alone, a part would lose its first space.
        text = tokenizer.decode(given["input_ids"][:count], clean_up_tokenization_spaces=False)
        text = text if count == len(given["labels"]) else text.rstrip("\ufffd")  # Half of a character.
        parts.append((text[len(before) :], learnt))
        before = text
    return parts


def _batches(examples: Iterable[_Written]) -> Iterator[list[_Written]]:
    for _, alike in itertools.groupby(examples, key=lambda written: written.kind):
        batch, size = [], 0
        for written in alike:
            batch.append(written)
            size += len(written.text)
            if len(batch) == _BATCH_ROWS or size >= _BATCH_CHARACTERS:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch


def _with_end_tokens(example: Example, end_token: str) -> tuple[str, Spans]:
    text, spans, done = "", [], 0
    for start, stop in example.earlier_answers:
        text += example.text[done:stop] + end_token
        spans.append((len(text) - len(end_token) - (stop - start), len(text)))
        done = stop
    start = len(text) + example.answer_start - done
    text += example.text[done:]
    return text, [*spans, (start, len(text))]


def _cut(ids: list[int], labels: list[int], max_length: int) -> Sequence:
    fit = WHOLE if len(ids) <= max_length else TRUNCATED
    if all(label == IGNORED for label in labels[1:max_length]):
        fit = NO_ANSWER
    return {"input_ids": ids[:max_length], "labels": labels[:max_length], "fit": fit}
