"""The tokenizing of examples into sequences of ids and labels, with the loss on the answers only."""

import bisect
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from loco_hf.runs.data import long_text
from loco_hf.runs.data.chat import ChatWriter, Ranges, with_insertions
from loco_hf.runs.data.chat.template import replacement_template, uses_plain_template
from loco_hf.runs.data.examples import Example
from loco_hf.runs.data.sources import Source
from loco_hf.runs.data.tally import Tally
from loco_hf.runs.recipe.schema import DataSpec

# The label of a token that is not in the loss.
IGNORED = -100
# How a sequence fits into `max_length`: wholly, cut short, or cut before any answer begins.
WHOLE, TRUNCATED, NO_ANSWER = range(3)
# The tokenizer takes many times the memory of its input, so a batch is limited by its text too.
_BATCH_ROWS, _BATCH_CHARACTERS = 256, 1 << 20

Sequence = dict[str, Any]


class _Written(NamedTuple):
    """An example as the text that the model sees, with the ranges of characters that are trained on."""

    kind: str
    text: str
    answers: Ranges


def is_written_as_chat(example: Example, spec: DataSpec, tokenizer: Any) -> bool:
    """Return whether an example goes through a chat template.

    A pair does if the model has a template of its own and the recipe sets no `prompt_template`.
    """
    if example.kind == "completion":
        return spec.prompt_template is None and not uses_plain_template(spec, tokenizer)
    return example.kind == "chat"


def encode(source: Source, tokenizer: Any, tally: Tally) -> Iterator[Sequence]:
    """Tokenize a source, and yield sequences with the keys `input_ids`, `labels` and `fit`.

    Documents are packed into sequences of `max_length`. Their `labels` are empty, as all is trained on.
    """
    max_length = source.spec.max_length
    packed: list[int] = []
    for batch in _batches(_written(source, tokenizer, tally)):
        if batch[0].kind != "text":
            yield from _labelled(batch, tokenizer, max_length)
            continue
        for ids in _document_ids([written.text for written in batch], tokenizer):
            packed += ids
            whole = len(packed) - len(packed) % max_length
            for start in range(0, whole, max_length):
                yield {"input_ids": packed[start : start + max_length], "labels": [], "fit": WHOLE}
            del packed[:whole]
    if len(packed) > 1:
        yield {"input_ids": packed, "labels": [], "fit": WHOLE}


def features(sequence: Sequence) -> dict[str, list[int]]:
    """Return the `input_ids` and `labels` that the model is given for a sequence from `encode`."""
    # Nothing predicts the first token, but for some models the Trainer would count its label in the mean.
    labels = [IGNORED, *(sequence["labels"] or sequence["input_ids"])[1:]]
    return {"input_ids": sequence["input_ids"], "labels": labels}


def decode_parts(given: dict[str, list[int]], tokenizer: Any) -> list[tuple[str, bool]]:
    """Decode the result of `features` into parts of text, each with whether it is trained on."""
    parts, before, count = [], "", 0
    for trained, labels in itertools.groupby(given["labels"], key=lambda label: label != IGNORED):
        count += len(list(labels))
        # From the start each time: decoded alone, a part would lose its first space.
        text = tokenizer.decode(given["input_ids"][:count], clean_up_tokenization_spaces=False)
        text = text if count == len(given["labels"]) else text.rstrip("\ufffd")  # Half of a character.
        parts.append((text[len(before) :], trained))
        before = text
    return parts


def _written(source: Source, tokenizer: Any, tally: Tally) -> Iterator[_Written]:
    @functools.cache
    def chat_writer() -> ChatWriter:
        tally.chats = True
        return ChatWriter(tokenizer, replacement_template(source.spec, tokenizer), tally)

    def write(example: Example) -> _Written:
        if is_written_as_chat(example, source.spec, tokenizer):
            return _Written("chat", *chat_writer().write(example))
        # The last answer gets its end token as an id, after any token that the tokenizer adds.
        answers = [(start, stop, tokenizer.eos_token) for start, stop in example.earlier_answers]
        answers.append((example.answer_start, len(example.text), ""))
        return _Written(example.kind, *with_insertions(example.text, answers))

    return source.converted(write, tally)


def _batches(examples: Iterable[_Written]) -> Iterator[list[_Written]]:
    """Group examples of one kind into batches. A long one gets a batch of its own."""
    for (_, long), alike in itertools.groupby(examples, key=lambda each: (each.kind, _is_long(each.text))):
        batch, size = [], 0
        for written in alike:
            batch.append(written)
            size += len(written.text)
            if long or len(batch) == _BATCH_ROWS or size >= _BATCH_CHARACTERS:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch


def _is_long(text: str) -> bool:
    return len(text) > long_text.PIECE_CHARACTERS


def _document_ids(texts: list[str], tokenizer: Any) -> Iterator[list[int]]:
    """Yield the ids of a batch of documents, with the end token after each document."""
    if _is_long(texts[0]):
        documents: Iterable[Iterable[list[int]]] = [long_text.tokenize_in_pieces(texts[0], tokenizer)]
    else:
        documents = ([ids] for ids in tokenizer(texts, verbose=False)["input_ids"])
    for pieces in documents:
        last = None
        for ids in filter(None, pieces):
            last = ids[-1]
            yield ids
        if last != tokenizer.eos_token_id:
            yield [tokenizer.eos_token_id]


def _labelled(batch: list[_Written], tokenizer: Any, max_length: int) -> Iterator[Sequence]:
    """Tokenize pairs or chats. A token is trained on if it overlaps an answer."""
    kind, end_token = batch[0].kind, tokenizer.eos_token_id
    encoded = tokenizer(
        [written.text for written in batch],
        add_special_tokens=kind != "chat",  # A chat template writes them itself.
        return_offsets_mapping=True,
        verbose=False,
    )
    for written, ids, offsets in zip(batch, encoded["input_ids"], encoded["offset_mapping"], strict=True):
        edges = [edge for answer in written.answers for edge in answer]
        labels = [
            token if _overlaps(edges, *span) else IGNORED for token, span in zip(ids, offsets, strict=True)
        ]
        if kind == "completion":
            already = ids[-1:] == [end_token]
            ids, labels = ([*row[: len(row) - already], end_token] for row in (ids, labels))
        yield _cut(ids, labels, max_length)


def _overlaps(edges: list[int], start: int, end: int) -> bool:
    """Return whether a token ends or begins in an answer. `edges` has the start and the stop of each, in order.

    A stop token may reach past its answer, since some tokenizers join the white space after it to it.
    """
    return bisect.bisect_left(edges, end) % 2 == 1 or (
        start < end and bisect.bisect_right(edges, start) % 2 == 1
    )


def _cut(ids: list[int], labels: list[int], max_length: int) -> Sequence:
    fit = WHOLE if len(ids) <= max_length else TRUNCATED
    if all(label == IGNORED for label in labels[1:max_length]):
        fit = NO_ANSWER
    return {"input_ids": ids[:max_length], "labels": labels[:max_length], "fit": fit}
