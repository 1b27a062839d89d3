"""A recipe's data, tokenized, as datasets for the Trainer.

One process calls `prepare`, which is all that touches the files or the Hub. Every rank then calls `open_data`.
"""

import dataclasses
import itertools
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset, IterableDataset

from loco_hf.errors import LoCoError
from loco_hf.runs.data import cache
from loco_hf.runs.data.chat.template import PLAIN_CHAT_TEMPLATE, uses_plain_template
from loco_hf.runs.data.sources import Source, find_sources
from loco_hf.runs.data.tally import Tally
from loco_hf.runs.data.tokens import IGNORED, NO_ANSWER, TRUNCATED, encode, features
from loco_hf.runs.recipe.schema import DataSpec

SHUFFLE_BUFFER = 1000

Sources = tuple[Source, Source | None]


@dataclass(frozen=True)
class Data:
    """The training data and the held-out data, ready for the Trainer.

    `summary` is for the user: a line on the sequences and their files, and one for each thing that was left out.
    """

    train: "Sequences | Stream"
    held_out: "Sequences | None"
    summary: str
    tally: Tally

    def first(self) -> dict[str, list[int]]:
        """Return the first sequence that is trained on, before any shuffling."""
        if isinstance(self.train, Sequences):
            return self.train[0]
        return first_sequence(self.train.source, self.train.tokenizer)


@dataclass(frozen=True)
class Prepared:
    """The result of `prepare`, in plain values that can be sent to other processes.

    Args:
        folders: The cache folder of each split, or None for one that is tokenized in memory.
        held_out: For a stream, its held-out sequences.
        tally: For a stream, the tally of the rows that were read to get those.
    """

    folders: list[str | None] = field(default_factory=list)
    held_out: list[dict[str, Any]] = field(default_factory=list)
    tally: dict[str, Any] = field(default_factory=dict)


class Sequences(Dataset):
    """A dataset of the rows `indices` of a table of tokenized sequences."""

    def __init__(self, table: Any, indices: Sequence[int]) -> None:
        self.table, self.indices = table, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> dict[str, list[int]]:
        return features(self.table[self.indices[index]])


class Stream(IterableDataset):
    """An endless dataset of packed text, shuffled through a buffer.

    To the Trainer it is one long epoch, so a resumed run skips exactly the sequences that it has seen. The first
    `skip` sequences are held out.
    """

    def __init__(self, source: Source, tokenizer: Any, skip: int, seed: int) -> None:
        self.source, self.tokenizer, self.skip, self.seed = source, tokenizer, skip, seed
        self.tally = Tally()  # Only the first pass is counted.
        # Set on a rank that is sent its batches by rank 0, so that its own loader reads nothing ahead.
        self.idle = False

    def __iter__(self) -> Iterator[dict[str, list[int]]]:
        generator = random.Random(self.seed)
        tally = self.tally = Tally()
        while not self.idle:
            buffer = []
            for block in itertools.islice(_full_blocks(self.source, self.tokenizer, tally), self.skip, None):
                buffer.append(block)
                if len(buffer) == SHUFFLE_BUFFER:
                    yield features(buffer.pop(generator.randrange(SHUFFLE_BUFFER)))
            if not buffer:
                raise LoCoError(f"{self.source.path} ran dry during training.")
            generator.shuffle(buffer)
            yield from map(features, buffer)
            tally = Tally()


@dataclass(frozen=True)
class Collator:
    """Pads a batch on the right. The labels say what is in the loss, so any token can serve as padding."""

    pad_token_id: int

    def __call__(self, batch: list[dict[str, list[int]]]) -> dict[str, torch.Tensor]:
        """Stack sequences into `input_ids`, `attention_mask` and `labels`."""
        ids = [torch.tensor(row["input_ids"]) for row in batch]
        return {
            "input_ids": pad_sequence(ids, True, self.pad_token_id),
            "attention_mask": pad_sequence([torch.ones_like(row) for row in ids], True, 0),
            "labels": pad_sequence([torch.tensor(row["labels"]) for row in batch], True, IGNORED),
        }


def load_data(spec: DataSpec, tokenizer: Any, seed: int) -> Data:
    """Prepare and open a recipe's data in one process."""
    sources = find_sources(spec)
    return open_data(sources, prepare(sources, tokenizer), tokenizer, seed)


def prepare(sources: Sources, tokenizer: Any, say: Callable[[str], None] = lambda _: None) -> Prepared:
    """Tokenize the data, or find it in the cache. Of a stream, read only as far as the held-out part."""
    if sources[0].spec.streaming:
        return _stream_head(*sources, tokenizer)
    return Prepared([cache.cached_folder(each, tokenizer, say) for each in sources if each])


def open_data(sources: Sources, prepared: Prepared, tokenizer: Any, seed: int) -> Data:
    """Open the prepared data, and split off the held-out part.

    If chats were written with the plain template, `tokenizer` is given that template, to be saved with the model.
    """
    source, eval_source = sources
    spec = source.spec
    train: Sequences | Stream
    too_long: list[str] = []
    if spec.streaming:
        train = Stream(source, tokenizer, 0 if eval_source else len(prepared.held_out), seed)
        held_out = Sequences(prepared.held_out, range(len(prepared.held_out)))
        tally = Tally(**prepared.tally)
        trained = f"a stream of sequences of {spec.max_length} tokens from {source.name}"
        held_out_text = f"{len(held_out):,} held out" + (f" from {eval_source.name}" if eval_source else "")
    else:
        table, *others = (
            cache.open_table(folder, each, tokenizer)
            for each, folder in zip(filter(None, sources), prepared.folders, strict=True)
        )
        usable, tally = _usable(table.fits, source), table.tally
        too_long += _too_long(source, table.fits)
        if eval_source:
            all_held_out = _usable(others[0].fits, eval_source)
            held_out = Sequences(others[0].sequences, all_held_out[: spec.eval_size])
            of_all = f" of {len(all_held_out):,}" if len(held_out) < len(all_held_out) else ""
            held_out_text = f"{len(held_out):,}{of_all} held out from {eval_source.name}"
            too_long += _too_long(eval_source, others[0].fits)
            tally.add(others[0].tally)
        else:
            # The same rows under every seed, so that runs can be compared.
            chosen = set(random.Random(0).sample(usable, _held_out_count(spec, len(usable))))
            held_out = Sequences(table.sequences, sorted(chosen))
            usable = [index for index in usable if index not in chosen]
            held_out_text = f"{len(held_out):,} held out"
        train = Sequences(table.sequences, usable)
        noun = "sequence" if len(usable) == 1 else "sequences"
        trained = f"{len(usable):,} {noun} of up to {spec.max_length} tokens from {source.name}"
    if tally.chats and uses_plain_template(spec, tokenizer):
        tokenizer.chat_template = PLAIN_CHAT_TEMPLATE
    notes = [
        *too_long,
        *source.notes,
        *(tally.notes() if source.files or source.on_hub or eval_source else []),
    ]
    return Data(train, held_out or None, "\n  ".join([f"{trained}; {held_out_text}.", *notes]), tally)


def first_sequence(source: Source, tokenizer: Any) -> dict[str, list[int]]:
    """Return the first sequence that has something to train on. Of a Hub data set, only the head is fetched."""
    for sequence in encode(dataclasses.replace(source, peek=True), tokenizer, Tally()):
        if sequence["fit"] != NO_ANSWER:
            return features(sequence)
    raise _no_room(source)


def _stream_head(source: Source, eval_source: Source | None, tokenizer: Any) -> Prepared:
    spec, tally = source.spec, Tally()
    if spec.eval_size is None and not eval_source:
        raise LoCoError("To hold out part of a stream, `data.eval_size` must be a number.")
    wanted = 1 if eval_source else 10 * (spec.eval_size or 0) + 1
    head = list(itertools.islice(_full_blocks(source, tokenizer, tally), wanted))
    if not head:
        raise LoCoError(f"{source.path} has fewer than {spec.max_length} tokens. Lower `data.max_length`.")
    if eval_source:
        held_out = list(itertools.islice(encode(eval_source, tokenizer, tally), spec.eval_size))
    else:
        held_out = head[: _held_out_count(spec, len(head))]
    return Prepared(held_out=held_out, tally=dataclasses.asdict(tally))


def _too_long(source: Source, fits: list[int]) -> list[str]:
    fates = {TRUNCATED: "cut short", NO_ANSWER: "dropped as their prompt leaves no room for the answer"}
    counts = [f"{count:,} {fate}" for fit, fate in fates.items() if (count := fits.count(fit))]
    return [f"too long in {source.name}: {', '.join(counts)}"] if counts else []


def _held_out_count(spec: DataSpec, available: int) -> int:
    return available // 10 if spec.eval_size is None else min(spec.eval_size, available // 10)


def _usable(fits: list[int], source: Source) -> list[int]:
    usable = [index for index, fit in enumerate(fits) if fit != NO_ANSWER]
    if not usable:
        raise _no_room(source)
    return usable


def _no_room(source: Source) -> LoCoError:
    return LoCoError(
        f"No answer in {source.path} begins within {source.spec.max_length} tokens. Raise `data.max_length`."
    )


def _full_blocks(source: Source, tokenizer: Any, tally: Tally) -> Iterator[dict[str, Any]]:
    length = source.spec.max_length
    return (block for block in encode(source, tokenizer, tally) if len(block["input_ids"]) == length)
