"""The gains by which the outer steps that match norms lengthen each parameter's step, and their schedules."""

import math
import statistics
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from loco_hf.rounds.shards import Sharding
from loco_hf.rounds.spectrum import columns_of

Span = tuple[float, float]
"""The two ends of a straight line. Values beyond them count as the nearer end."""


class Kind(Enum):
    """The kinds of parameters that have gains of their own."""

    WIDE_MATRIX = auto()
    THIN_MATRIX = auto()
    VECTOR = auto()


class Stage(NamedTuple):
    """Where in a run a round is."""

    rounds: int
    """How many rounds have ended before it."""
    is_from_scratch: bool
    """Whether the run began with random weights."""


# A matrix is wide if a rank's segment of it has this many singular values.
FEWEST_DIRECTIONS = 48

# In a run of a few rounds, momentum costs loss and a longer step gains some; in a long run it is the reverse.
# So "even" and "matched" begin with a long step and no momentum, and change over between these rounds.
EARLY_TO_LATE = (3, 6)
EARLY_AND_LATE_GAINS = {
    "even": {Kind.WIDE_MATRIX: (1.6, 1.3), Kind.THIN_MATRIX: (1.0, 1.0), Kind.VECTOR: (1.0, 1.0)},
    "matched": dict.fromkeys(Kind, (1.1, 1.0)),
}

# Where the groups disagree, a second node is worth the noise that it averages away, and a longer step adds that back.
# Where they agree, it is worth a longer step. "adaptive" has these gains at these agreements of what was sent.
AGREEMENTS, MATRIX_GAINS, VECTOR_GAINS = (0.05, 0.4), (0.85, 1.7), (0.8, 1.2)
# A run that moves its weights by much has a high learning rate already. These are the factors on the gain of a wide
# matrix, at these norms of the median delta over its weights'.
RELATIVE_DELTAS, FACTORS = (0.003, 0.025), (1.35, 0.75)
# A long run from scratch gains from momentum and from full orthogonalization, which both cost a fine-tune loss.
# So from scratch, "adaptive" turns into "even" between these rounds.
ADAPTIVE_TO_EVEN = (4, 12)

LARGEST_GAINS = {"adaptive": max(MATRIX_GAINS) * max(FACTORS)} | {
    name: max(map(max, gains.values())) for name, gains in EARLY_AND_LATE_GAINS.items()
}
"""The largest gain of each outer step that matches norms. All of these keep the same kind of momentum."""

# See `looks_random`. The median matrix gives 1.0 in twelve models at random, and from 10 to 68 once pretrained.
MOST_RANDOM_SPREAD = 3.0
SAMPLED_SIDE = 1024


def kinds_of(sharding: Sharding) -> list[Kind]:
    """Return the kind of each parameter on this rank."""
    return [_kind_of(*each) for each in zip(sharding.sizes, map(columns_of, sharding.shapes), strict=True)]


def lateness(stage: Stage) -> float:
    """Return 0 in a run's early rounds, and 1 in its late ones."""
    return _fraction(stage.rounds + 1, EARLY_TO_LATE)


def evenness(stage: Stage) -> float:
    """Return how far "adaptive" has turned into "even", from 0 to 1."""
    return _fraction(stage.rounds + 1, ADAPTIVE_TO_EVEN) if stage.is_from_scratch else 0.0


def scheduled_gain(outer_step: str, kind: Kind, stage: Stage) -> float:
    """Return a parameter's gain under "even" or "matched"."""
    return _between(EARLY_AND_LATE_GAINS[outer_step][kind], lateness(stage))


def adaptive_gains(
    kinds: Sequence[Kind], agreements: Sequence[float], relative_deltas: Sequence[float] | None, stage: Stage
) -> list[float]:
    """Return each parameter's gain under "adaptive".

    `relative_deltas` are the norms of the deltas over those of the weights. Pass None if they say nothing.
    """
    factor = 1.0
    pairs = () if relative_deltas is None else zip(kinds, relative_deltas, strict=True)
    if moved := [math.log(each) for kind, each in pairs if kind is Kind.WIDE_MATRIX and each > 0]:
        least, most = map(math.log, RELATIVE_DELTAS)
        factor = _between(FACTORS, _fraction(statistics.median(moved), (least, most)))
    gains = []
    for kind, agreement in zip(kinds, agreements, strict=True):
        gain = _between(
            VECTOR_GAINS if kind is Kind.VECTOR else MATRIX_GAINS, _fraction(agreement, AGREEMENTS)
        )
        gain *= factor if kind is Kind.WIDE_MATRIX else 1.0
        gains.append(_between((gain, scheduled_gain("even", kind, stage)), evenness(stage)))
    return gains


def looks_random(weights: Iterable[Tensor]) -> bool:
    """Return whether most matrices among `weights` look freshly initialized.

    The rows of a random matrix differ in their norms only by chance, and so do its columns. Training makes them differ
    far more.
    """
    spreads = []
    for weight in weights:
        corner = weight.reshape(-1, columns_of(weight.shape))[:SAMPLED_SIDE, :SAMPLED_SIDE]
        if min(corner.shape) > 1:
            squares = corner.float().square()
            # A mean of n independent values has 1/n of their variance.
            of_rows, of_columns = (squares.mean(dim).var() * squares.shape[dim] for dim in (1, 0))
            spreads.append((of_rows.maximum(of_columns) / squares.var()).nan_to_num(1.0).item())
    return bool(spreads) and statistics.median(spreads) < MOST_RANDOM_SPREAD


def _kind_of(size: int, columns: int) -> Kind:
    if columns == 1:
        return Kind.VECTOR
    return Kind.WIDE_MATRIX if min(size // columns, columns) >= FEWEST_DIRECTIONS else Kind.THIN_MATRIX


def _fraction(value: float, span: Span) -> float:
    """Return how far `value` lies from the first end of `span` towards the second, from 0 to 1."""
    return min(1.0, max(0.0, (value - span[0]) / (span[1] - span[0])))


def _between(span: Span, fraction: float) -> float:
    return span[0] + (span[1] - span[0]) * fraction
