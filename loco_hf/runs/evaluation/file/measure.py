"""Running a model on the rows: the loss of each row, and the answers that the model writes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch.nn.utils.rnn import pad_sequence
from transformers import GenerationConfig, StoppingCriteria, StoppingCriteriaList

from loco_hf.runs.data.tokens import IGNORED
from loco_hf.runs.evaluation.file.rows import Row

# A batch is limited by its padded tokens too. The logits of one token can take a megabyte.
_LOSS_TOKENS, _GENERATION_TOKENS = 4096, 16384
# A wrong answer is written this far, so that the user can see what kind of answer it is.
SHOWN_TOKENS = 16

Advance = Callable[[int], object]


@dataclass(frozen=True)
class Answer:
    """What the model should write after a prompt, and what it wrote, both without white space at their ends."""

    expected: str
    written: str

    @property
    def matches(self) -> bool:
        """Whether the model wrote exactly the expected text."""
        return self.written == self.expected


@dataclass(frozen=True)
class _Request:
    prompt: list[int]
    expected: str
    stops: set[int]
    limit: int


@torch.inference_mode()
def summed_losses(model: Any, rows: list[Row], batch_size: int, advance: Advance) -> list[float]:
    """Return each row's cross-entropy, summed over its tokens that are in the loss."""
    losses = [math.nan] * len(rows)
    for batch in _batches([(len(row.input_ids), 0) for row in rows], batch_size, _LOSS_TOKENS, math.inf):
        inputs = _padded([rows[index].input_ids for index in batch], "right", model.device)
        for index, logits in zip(batch, model(**inputs, use_cache=False).logits, strict=True):
            labels = torch.tensor(rows[index].labels[1:], device=logits.device)
            # A learned prompt puts its own positions first.
            predicted = logits[-inputs["input_ids"].shape[1] :][: len(labels)]
            kept = labels != IGNORED
            losses[index] = F.cross_entropy(predicted[kept].float(), labels[kept], reduction="sum").item()
        advance(len(batch))
    return losses


@torch.inference_mode()
def write_answers(
    model: Any, tokenizer: Any, rows: list[Row], batch_size: int, max_new_tokens: int | None, advance: Advance
) -> list[list[Answer]]:
    """Have the model write each answer of each row, given all that comes before that answer.

    Decoding is greedy, and of the model's generation settings only the stop tokens are used. Without
    `max_new_tokens`, an answer that can no longer match is ended after `SHOWN_TOKENS`.
    """
    if not any(row.answers for row in rows):
        return [[] for _ in rows]
    positions = getattr(model.config.get_text_config(), "max_position_embeddings", None) or math.inf
    requests = list(_requests(model, tokenizer, rows, max_new_tokens, positions))
    written = [""] * len(requests)
    plain = model.get_base_model() if hasattr(model, "get_base_model") else model
    plain.generation_config = GenerationConfig(do_sample=False, use_cache=True)
    sizes = [(len(request.prompt), request.limit) for request in requests]
    for batch in _batches(sizes, batch_size, _GENERATION_TOKENS, positions):
        inputs = _padded([requests[index].prompt for index in batch], "left", model.device)
        writer = _Writer(tokenizer, [requests[index] for index in batch], give_up=max_new_tokens is None)
        limit = max(requests[index].limit for index in batch)
        model.generate(**inputs, max_new_tokens=limit, stopping_criteria=StoppingCriteriaList([writer]))
        for index, tokens in zip(batch, writer.tokens, strict=True):
            written[index] = _text(tokenizer, tokens)
        advance(len(batch))
    answers = map(Answer, (request.expected for request in requests), written)
    return [[next(answers) for _ in row.answers] for row in rows]


def _requests(
    model: Any, tokenizer: Any, rows: list[Row], max_new_tokens: int | None, positions: float
) -> Iterator[_Request]:
    special = {index for index, token in tokenizer.added_tokens_decoder.items() if token.special}
    ends = model.generation_config.eos_token_id
    ends = {tokenizer.eos_token_id, *(ends if isinstance(ends, list) else [ends])} - {None}
    for row in rows:
        for start, end in row.answers:
            # An answer ends in its template's stop token, which need not be the tokenizer's.
            *answer, stop = row.input_ids[start:end]
            stops = ends | {stop}
            while answer and (answer[-1] in special or not _text(tokenizer, answer[-1:])):
                stops |= {answer.pop()} & special
            limit = max_new_tokens or len(answer) + SHOWN_TOKENS
            yield _Request(
                row.input_ids[:start], _text(tokenizer, answer), stops, int(min(limit, positions - start))
            )


class _Writer(StoppingCriteria):
    """A stopping criterion that collects each row's tokens, and ends each row at its own stop token or limit."""

    def __init__(self, tokenizer: Any, requests: list[_Request], give_up: bool) -> None:
        self.tokenizer, self.requests, self.give_up = tokenizer, requests, give_up
        self.tokens: list[list[int]] = [[] for _ in requests]
        self.done = [False] * len(requests)

    def __call__(self, input_ids: torch.Tensor, scores: Any, **_: Any) -> Any:
        for index, token in enumerate(input_ids[:, -1].tolist()):
            self.done[index] = self.done[index] or self._add(token, self.tokens[index], self.requests[index])
        return torch.tensor(self.done, device=input_ids.device)

    def _add(self, token: int, tokens: list[int], request: _Request) -> bool:
        """Add a token to a row, and return whether the row is finished."""
        if token in request.stops:
            return True
        tokens.append(token)
        if self.give_up and len(tokens) >= SHOWN_TOKENS:
            begun = _text(self.tokenizer, tokens).rstrip("\ufffd")  # The last character may be half written.
            if not request.expected.startswith(begun):
                return True
        return len(tokens) >= request.limit


def _text(tokenizer: Any, tokens: list[int]) -> str:
    return tokenizer.decode(tokens, clean_up_tokenization_spaces=False).strip()


def _padded(sequences: Sequence[list[int]], side: str, device: Any) -> dict[str, torch.Tensor]:
    ids = [torch.tensor(sequence) for sequence in sequences]
    parts = {"input_ids": ids, "attention_mask": [torch.ones_like(row) for row in ids]}
    return {name: pad_sequence(rows, True, 0, side).to(device) for name, rows in parts.items()}


def _batches(
    sizes: list[tuple[int, int]], most_rows: int, most_tokens: int, positions: float
) -> Iterator[list[int]]:
    """Group the indices of rows of like length. Each of `sizes` is a row's given and new tokens."""
    batch: list[int] = []
    for index in sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True):
        grown = [*batch, index]
        width = sizes[grown[0]][0] + max(sizes[each][1] for each in grown)
        if batch and (len(grown) > most_rows or len(grown) * width > most_tokens or width > positions):
            yield batch
            grown = [index]
        batch = grown
    if batch:
        yield batch
