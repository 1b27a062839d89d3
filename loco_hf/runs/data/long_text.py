"""The tokenizing of a long document in pieces, since a tokenizer needs 200 times the memory of its input."""

from collections.abc import Iterator
from typing import Any

PIECE_CHARACTERS = 1 << 18
# The tokens this near to either end of a piece may differ from those of the whole text.
_MARGIN = 1 << 11


def tokenize_in_pieces(text: str, tokenizer: Any) -> Iterator[list[int]]:
    """Yield lists of token ids which together are `tokenizer(text)["input_ids"]`.

    Each piece overlaps the one before it, and takes over in the middle of the overlap if both have the same
    tokens there. If they do not, as inside a very long word, the earlier piece is made longer instead.
    """
    # The tokens that the tokenizer puts around a text, such as its start token.
    sample = tokenizer("a", return_special_tokens_mask=True)
    ids, special = sample["input_ids"], sample["special_tokens_mask"]
    yield ids[: special.index(0)]

    is_bpe = type(tokenizer.backend_tokenizer.model).__name__ == "BPE"
    start, size, done = 0, PIECE_CHARACTERS, 0
    piece = _tokens(text, start, size, tokenizer)
    while start + size < len(text):
        seam = start + size - 2 * _MARGIN
        # Beginning with a token keeps a long repetition, such as a row of dashes, in step.
        begin = max((offset for offset, _ in piece if offset <= seam - 2 * _MARGIN), default=start)
        following = _tokens(text, begin, PIECE_CHARACTERS, tokenizer)
        ours, theirs = (
            [token for token in each if abs(token[0] - seam) < _MARGIN] for each in (piece, following)
        )
        # Only BPE works from the left. Other models split a repetition by its whole length.
        telling = len({token for _, token in ours}) > (0 if is_bpe else 2)
        if telling and ours == theirs:
            yield [token for offset, token in piece if done <= offset < seam]
            piece, start, size, done = following, begin, PIECE_CHARACTERS, seam
        else:
            size *= 2
            piece = _tokens(text, start, size, tokenizer)
    yield [token for offset, token in piece if done <= offset]
    yield ids[len(ids) - special[::-1].index(0) :]


def _tokens(text: str, start: int, size: int, tokenizer: Any) -> list[tuple[int, int]]:
    """Return the offset in `text` and the id of each token of one piece."""
    encoded = tokenizer(
        text[start : start + size], add_special_tokens=False, return_offsets_mapping=True, verbose=False
    )
    offsets = (start + offset for offset, _ in encoded["offset_mapping"])
    return list(zip(offsets, encoded["input_ids"], strict=True))
