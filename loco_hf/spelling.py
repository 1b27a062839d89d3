"""The near name that an error may offer for a misspelt one."""

import difflib
import re
from collections.abc import Iterable

_LONGEST_NAME = 100


def did_you_mean(name: object, known: Iterable[str], prefix: str = "") -> str:
    """A sentence to append, with its leading space, or nothing if no known name is near `name`."""
    nearest = _nearest(_words(str(name)[:_LONGEST_NAME]), {each: _words(each) for each in known})
    return "" if nearest is None else f" Did you mean `{prefix}{nearest}`?"


def _nearest(typed: list[str], known: dict[str, list[str]]) -> str | None:
    if not typed:
        return None
    # The same but for case and punctuation, or but for its section.
    for part in (lambda name: name, lambda name: name.rpartition(".")[2]):
        if same := [name for name in known if "".join(_words(part(name))) == "".join(typed)]:
            return same[0]
    slips = {name: _likeness(typed, words) for name, words in known.items()}
    best = max(slips, key=slips.__getitem__, default=None)
    if best is not None and slips[best] >= 0.75:
        return best
    longer = [name for name, words in known.items() if set(typed) <= set(words)]
    return min(longer, key=len, default=None) if len("".join(typed)) > 2 else None


def _likeness(typed: list[str], words: list[str]) -> float:
    """Words in common must not make two long names look alike, so the words that differ count alone too."""

    def ratio(first: Iterable[str], second: Iterable[str]) -> float:
        return difflib.SequenceMatcher(None, "".join(first), "".join(second)).ratio()

    ours, theirs = (
        [word for word in side if word not in other] for side, other in ((typed, words), (words, typed))
    )
    return 0.0 if ours and theirs and ratio(ours, theirs) < 0.5 else ratio(typed, words)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())
