"""Suggestions for misspelt names, for use in error messages."""

import difflib
import re
from collections.abc import Iterable

_LONGEST_NAME = 100


def did_you_mean(name: object, known: Iterable[str], prefix: str = "") -> str:
    """Return " Did you mean `x`?" for the known name that is nearest to `name`, or "" if none is near."""
    nearest = _nearest(_words(str(name)[:_LONGEST_NAME]), {each: _words(each) for each in known})
    return "" if nearest is None else f" Did you mean `{prefix}{nearest}`?"


def _nearest(typed: list[str], known: dict[str, list[str]]) -> str | None:
    if not typed:
        return None
    # First, a name that differs only in case and punctuation, or only in lacking its section, as in `data.path`.
    for part in (lambda name: name, lambda name: name.rpartition(".")[2]):
        if same := [name for name in known if "".join(_words(part(name))) == "".join(typed)]:
            return same[0]
    scores = {name: _likeness(typed, words) for name, words in known.items()}
    best = max(scores, key=scores.__getitem__, default=None)
    if best is not None and scores[best] >= 0.75:
        return best
    longer = [name for name, words in known.items() if set(typed) <= set(words)]
    return min(longer, key=len, default=None) if len("".join(typed)) > 2 else None


def _likeness(typed: list[str], words: list[str]) -> float:
    """Rate two names from 0 to 1.

    Words in common must not make two long names look alike, so the words that differ must be similar by themselves.
    """

    def ratio(first: Iterable[str], second: Iterable[str]) -> float:
        return difflib.SequenceMatcher(None, "".join(first), "".join(second)).ratio()

    ours, theirs = (
        [word for word in side if word not in other] for side, other in ((typed, words), (words, typed))
    )
    return 0.0 if ours and theirs and ratio(ours, theirs) < 0.5 else ratio(typed, words)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())
