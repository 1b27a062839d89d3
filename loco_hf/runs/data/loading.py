"""A recipe's data, tokenized, as datasets for the Trainer."""

import dataclasses
import hashlib
import importlib.util
import itertools
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset, IterableDataset

from loco_hf.errors import LoCoError
from loco_hf.runs.data import examples, rows, tokens
from loco_hf.runs.data.sources import Source, find_sources
from loco_hf.runs.data.tokens import IGNORED, NO_ANSWER, PLAIN_CHAT_TEMPLATE, TRUNCATED, encode
from loco_hf.runs.recipe.schema import DataSpec

SHUFFLE_BUFFER = 1000


@dataclass(frozen=True)
class Data:
    train: Dataset
    held_out: "Sequences | None"
    summary: str


class Sequences(Dataset):
    """Chosen rows of a table of tokenized sequences."""

    def __init__(self, table: Any, indices: Sequence[int]) -> None:
        self.table, self.indices = table, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> dict[str, list[int]]:
        return _features(self.table[self.indices[index]])


class Stream(IterableDataset):
    """Packed text without end, through a shuffle buffer. One long epoch lets a resume skip exactly."""

    def __init__(self, source: Source, tokenizer: Any, skip: int, seed: int) -> None:
        self.source, self.tokenizer, self.skip, self.seed = source, tokenizer, skip, seed

    def __iter__(self) -> Iterator[dict[str, list[int]]]:
        generator = random.Random(self.seed)
        while True:
            buffer = []
            for block in itertools.islice(_full_blocks(self.source, self.tokenizer), self.skip, None):
                buffer.append(block)
                if len(buffer) == SHUFFLE_BUFFER:
                    yield _features(buffer.pop(generator.randrange(SHUFFLE_BUFFER)))
            if not buffer:
                raise LoCoError(f"{self.source.path} ran dry during training.")
            generator.shuffle(buffer)
            yield from map(_features, buffer)


@dataclass(frozen=True)
class Collator:
    """Pads on the right. The labels, not the pad token, say what is learnt, so any token will do."""

    pad_token_id: int

    def __call__(self, batch: list[dict[str, list[int]]]) -> dict[str, torch.Tensor]:
        ids = [torch.tensor(row["input_ids"]) for row in batch]
        return {
            "input_ids": pad_sequence(ids, True, self.pad_token_id),
            "attention_mask": pad_sequence([torch.ones_like(row) for row in ids], True, 0),
            "labels": pad_sequence([torch.tensor(row["labels"]) for row in batch], True, IGNORED),
        }


def load_data(spec: DataSpec, tokenizer: Any, seed: int) -> Data:
    """Tokenize the data, or find it in the cache. For chats, gives `tokenizer` a template if it needs one."""
    source, apart = find_sources(spec)
    is_chat = any(next(s.examples()).kind == "chat" for s in (source, apart) if s)
    if is_chat and (spec.chat_template == "plain" or not tokenizer.chat_template):
        tokenizer.chat_template = PLAIN_CHAT_TEMPLATE
    columns = examples.describe_columns(next(row for row in source.rows() if any(row.values.values())), spec)
    load = _load_stream if spec.streaming else _load_whole
    train, held_out, summary = load(source, apart, tokenizer, seed)
    return Data(train, held_out or None, f"{summary}, {len(held_out):,} held out ({columns})")


def _load_whole(
    source: Source, apart: Source | None, tokenizer: Any, seed: int
) -> tuple[Dataset, Sequences, str]:
    spec = source.spec
    table, fits = _tokenized(source, tokenizer)
    usable = _usable(fits, source)
    if apart:
        eval_table, eval_fits = _tokenized(apart, tokenizer)
        held_out = Sequences(eval_table, _usable(eval_fits, apart)[: spec.eval_size])
    else:
        # The same rows under every seed, so that runs can be compared.
        chosen = set(random.Random(0).sample(usable, _held_out_count(spec, len(usable))))
        held_out = Sequences(table, sorted(chosen))
        usable = [index for index in usable if index not in chosen]
    summary = f"{len(usable):,} sequences of up to {spec.max_length} tokens"
    if truncated := fits.count(TRUNCATED):
        summary += f", {truncated:,} cut short"
    if dropped := fits.count(NO_ANSWER):
        summary += f", {dropped:,} dropped as their prompt leaves no room for the answer"
    return Sequences(table, usable), held_out, summary


def _load_stream(
    source: Source, apart: Source | None, tokenizer: Any, seed: int
) -> tuple[Dataset, Sequences, str]:
    spec = source.spec
    if spec.eval_size is None and not apart:
        raise LoCoError("To hold out part of a stream, `data.eval_size` must be a number.")
    head = list(
        itertools.islice(_full_blocks(source, tokenizer), 1 if apart else 10 * (spec.eval_size or 0) + 1)
    )
    if not head:
        raise LoCoError(f"{source.path} has fewer than {spec.max_length} tokens. Lower `data.max_length`.")
    skip = 0 if apart else _held_out_count(spec, len(head))
    blocks = head[:skip]
    if apart:
        blocks = list(itertools.islice(encode(apart.examples(), tokenizer, spec.max_length), spec.eval_size))
    summary = f"a stream of sequences of {spec.max_length} tokens"
    return Stream(source, tokenizer, skip, seed), Sequences(blocks, range(len(blocks))), summary


def _held_out_count(spec: DataSpec, available: int) -> int:
    return available // 10 if spec.eval_size is None else min(spec.eval_size, available // 10)


def _usable(fits: list[int], source: Source) -> list[int]:
    usable = [index for index, fit in enumerate(fits) if fit != NO_ANSWER]
    if not usable:
        raise LoCoError(
            f"No answer in {source.path} begins within {source.spec.max_length} tokens. "
            "Raise `data.max_length`."
        )
    return usable


def _full_blocks(source: Source, tokenizer: Any) -> Iterator[dict[str, Any]]:
    length = source.spec.max_length
    return (
        block for block in encode(source.examples(), tokenizer, length) if len(block["input_ids"]) == length
    )


def _features(sequence: dict[str, Any]) -> dict[str, list[int]]:
    # Nothing predicts the first token, but for some models the Trainer would count its label in the mean.
    labels = [IGNORED, *(sequence["labels"] or sequence["input_ids"])[1:]]
    return {"input_ids": sequence["input_ids"], "labels": labels}


def _tokenized(source: Source, tokenizer: Any) -> tuple[Any, list[int]]:
    """The sequences and how each fits. `datasets` keeps them on disk, shared by a node's ranks."""

    def sequences() -> Iterator[dict[str, Any]]:
        return encode(source.examples(), tokenizer, source.spec.max_length)

    if not source.on_hub and not (source.files and importlib.util.find_spec("datasets")):
        table = list(sequences())
        return table, [sequence["fit"] for sequence in table]

    import datasets

    ids = datasets.List(datasets.Value("int32"))
    features = datasets.Features({"input_ids": ids, "labels": ids, "fit": datasets.Value("int8")})
    try:
        dataset = datasets.Dataset.from_generator(
            sequences, features, fingerprint=_fingerprint(source, tokenizer)
        )
    except datasets.exceptions.DatasetGenerationError as error:
        if isinstance(error.__cause__, LoCoError):
            raise error.__cause__ from None
        raise
    return dataset, dataset.data.column("fit").to_pylist()


def _fingerprint(source: Source, tokenizer: Any) -> str:
    """Covers all that the tokens depend on, this code included."""
    spec = dataclasses.replace(source.spec, path="", eval_path=None, eval_split=None, eval_size=None)
    code = [Path(str(module.__file__)).read_bytes() for module in (rows, examples, tokens)]
    vocabulary = (tokenizer.backend_tokenizer.to_str(), tokenizer.special_tokens_map, tokenizer.chat_template)
    return hashlib.sha256(repr((source.content_id(), spec, code, vocabulary)).encode()).hexdigest()[:32]
