"""A quick look at what kind of data a recipe has and how much, without a tokenizer or torch."""

import dataclasses
import itertools
from collections import Counter
from dataclasses import dataclass

from loco_hf.runs.data.examples import Example
from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.recipe.schema import DataSpec

_MOST_ROWS = 20_000
_MOST_HUB_ROWS = 200
_MOST_CHARACTERS = 20_000_000


@dataclass(frozen=True)
class Survey:
    """What the first rows of the training data hold.

    Args:
        kind: The commonest kind of example: "chat", "completion" for prompts with answers, or "text".
        lengths: The number of characters in each example that was read.
        complete: Whether these are all of the examples.
    """

    kind: str
    lengths: tuple[int, ...]
    complete: bool


def survey(spec: DataSpec) -> Survey:
    """Read the first rows of the training data: all of a small file, and only the head of a Hub data set."""
    source = dataclasses.replace(find_sources(spec)[0], peek=True)
    examples = source.examples()
    kinds: Counter[str] = Counter()
    lengths, total = [], 0
    for example in itertools.islice(examples, _MOST_HUB_ROWS if source.on_hub else _MOST_ROWS):
        kinds[example.kind] += 1
        lengths.append(_length(example))
        total += lengths[-1]
        if total > _MOST_CHARACTERS:
            break
    return Survey(kinds.most_common(1)[0][0], tuple(lengths), next(examples, None) is None)


def _length(example: Example) -> int:
    values = (value for message in example.messages for value in message.values())
    return len(example.text) or sum(len(str(value)) for value in (*values, *example.tools))
