"""The gains, or multipliers of each parameter's step, of the outer steps "adaptive", "even" and "matched"."""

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

    LARGE_MATRIX = auto()
    SMALL_MATRIX = auto()
    VECTOR = auto()


class Stage(NamedTuple):
    """Where in a run a round is."""

    rounds: int
    """How many rounds have ended before it."""
    is_from_scratch: bool
    """Whether the run began with random weights."""


# A matrix is large if a rank's segment of it has this many singular values.
FEWEST_DIRECTIONS = 48

# In a run of a few rounds, momentum raises the loss and a longer step lowers it; in a long run it is the reverse.
# So "even" and "matched" begin with a long step and no momentum, and change over between these rounds.
EARLY_TO_LATE = (3, 6)
EARLY_AND_LATE_GAINS = {
    "even": {Kind.LARGE_MATRIX: (1.6, 1.3), Kind.SMALL_MATRIX: (1.0, 1.0), Kind.VECTOR: (1.0, 1.0)},
    "matched": dict.fromkeys(Kind, (1.1, 1.0)),
}

# If the groups disagree, averaging mostly removes noise, which a longer step would bring back. If they agree, a longer
# step is safe. "adaptive" has these gains at these agreements of what was sent.
AGREEMENTS, MATRIX_GAINS, VECTOR_GAINS = (0.05, 0.4), (0.85, 1.7), (0.8, 1.2)
# A run that moves its weights by much has a high learning rate already. So the gain of a large matrix has these
# factors, at these medians of |delta| / |weights|.
RELATIVE_DELTAS, RATE_FACTORS = (0.003, 0.025), (1.35, 0.75)
# A long run from scratch benefits from momentum and from full orthogonalization, but both raise a fine-tune's loss.
# So from scratch, "adaptive" turns into "even" between these rounds.
ADAPTIVE_TO_EVEN = (4, 12)

MATCHING_NORMS = ("adaptive", "even", "matched")
"""The outer steps that match the norm of the groups' own deltas. All of them keep the same kind of momentum."""
LARGEST_GAINS = {"adaptive": max(MATRIX_GAINS) * max(RATE_FACTORS)} | {
    name: max(map(max, gains.values())) for name, gains in EARLY_AND_LATE_GAINS.items()
}

# See `looks_random`. The median spread was 1.0 in twelve models as initialized, and 10 to 68 once pretrained.
MAX_SPREAD_IF_RANDOM = 3.0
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

    `relative_deltas` are the norms of the deltas over those of the weights. None leaves their factor out.
    """
    factor = 1.0
    pairs = () if relative_deltas is None else zip(kinds, relative_deltas, strict=True)
    if logs := [math.log(each) for kind, each in pairs if kind is Kind.LARGE_MATRIX and each > 0]:
        least, most = map(math.log, RELATIVE_DELTAS)
        factor = _between(RATE_FACTORS, _fraction(statistics.median(logs), (least, most)))
    gains = []
    for kind, agreement in zip(kinds, agreements, strict=True):
        gain = _between(
            VECTOR_GAINS if kind is Kind.VECTOR else MATRIX_GAINS, _fraction(agreement, AGREEMENTS)
        )
        gain *= factor if kind is Kind.LARGE_MATRIX else 1.0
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
    return bool(spreads) and statistics.median(spreads) < MAX_SPREAD_IF_RANDOM


def _kind_of(size: int, columns: int) -> Kind:
    if columns == 1:
        return Kind.VECTOR
    return Kind.LARGE_MATRIX if min(size // columns, columns) >= FEWEST_DIRECTIONS else Kind.SMALL_MATRIX


def _fraction(value: float, span: Span) -> float:
    """Return how far `value` lies from the first end of `span` towards the second, from 0 to 1."""
    return min(1.0, max(0.0, (value - span[0]) / (span[1] - span[0])))


def _between(span: Span, fraction: float) -> float:
    return span[0] + (span[1] - span[0]) * fraction
