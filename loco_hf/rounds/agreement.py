"""Estimating how far the replica groups' deltas agree, from a sketch of about a thousand numbers each.

A sketch adds up a delta's entries in a few buckets, with random signs that all groups share. Dot products of sketches
are then estimates of the deltas' own, with an error of one over the root of the number of buckets.
"""

import torch
from torch import Tensor

# The numbers of buckets are primes, so that no layer's width lines up with them.
SKETCH_SIZES = (61, 251, 1021)
# This keeps the sketches under 1% of a round's bytes.
VALUES_PER_BUCKET = 256


def sketch_size(values: int) -> int:
    """Return the number of buckets for a model of which each rank sends `values` values."""
    return max(size for size in SKETCH_SIZES if size == SKETCH_SIZES[0] or size * VALUES_PER_BUCKET <= values)


def sketch(delta: Tensor, size: int, seed: int) -> Tensor:
    """Return the sketch of a flat `delta`. Sketches of shards, each with its own `seed`, may be added up."""
    rows, left = divmod(len(delta), size)
    coins = torch.randint(2, (rows,), generator=torch.Generator().manual_seed(seed), device="cpu")
    with torch.autocast(delta.device.type, enabled=False):
        buckets = (2 * coins - 1).to(delta) @ delta[: rows * size].view(rows, size)
    buckets[:left] += delta[rows * size :]
    return buckets


def agreement_of(sketches: Tensor) -> float:
    """Return the mean dot product between two groups' deltas, over their mean squared norm.

    It is 1 if all deltas are equal, and 0 if they are independent. `sketches` has one row for each group.
    """
    sketches = sketches.double()
    own, total = torch.stack([sketches.square().sum(), sketches.sum(dim=0).square().sum()]).tolist()
    return float((total - own) / (own * (len(sketches) - 1))) if own and len(sketches) > 1 else 1.0
