"""The step from each rank's findings to one verdict. The ranks agree on the device, and the host reads it later."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.profiler import record_function

from loco_hf.comm import world
from loco_hf.self_check.windows import upload

# The largest bias that rounding can give equal entries, in quantization levels.
MAX_BIAS = 0.8
# How many standard deviations are put down to chance.
CHANCE = 5.0
# The agreed tensor has `TOTALS` sums and two rows: for the parameter with the largest excess, and for the one that has
# lost most signs. A row has that figure, two squares and `NAME_BYTES` of the name.
NAME_BYTES, TOTALS = 192, 8
# A parameter is ruined if more than this fraction of its entries lose their sign, out of at least `FEWEST_SIGNS`.
MAX_LOST_SIGNS_OF_ONE, FEWEST_SIGNS = 0.5, 32


class Findings(NamedTuple):
    """What one rank has found in one sample. All fields but `totals` have a row for each parameter."""

    names: list[str]
    excess: Tensor
    """The error, divided by the largest that the settings explain. Above 1 is a fault."""
    squares: Tensor
    """The sums of the squared error and of the squared exact values."""
    totals: Tensor | None = None
    """Sums over all gradients: the three of `excess_bias`, the two of `squares`, and three counts.

    Those are of the entries that lost their sign, of those that had one, and of those that were judged.
    """
    lost_signs: Tensor | None = None
    """The result of `lost_fraction`, where a high one would mean that the parameter is ruined."""


class Verdict(NamedTuple):
    """The result of one check, which is the same on all ranks."""

    gradient_error: float | None
    """The relative L2 error of the sampled gradients, or None if they were all zero."""
    lost_signs: float | None
    """The fraction of the sampled entries that arrived as zero or with the wrong sign, or None likewise."""
    judged: bool
    """Whether any entry could be compared."""
    fault: str | None
    """What is wrong, as a clause for the error message, or None if the check has passed."""
    ruined: str | None = None
    """What rounding has left too little of, though the settings explain it, as a clause for a warning."""


def count_signs(exact: Tensor, error: Tensor) -> Tensor:
    """Count along the last dimension the entries that lost their sign, and those that had one."""
    return torch.stack([(exact != 0) & (exact * (exact + error) <= 0), exact != 0], dim=-2).sum(dim=-1)


def lost_fraction(signs: Tensor) -> Tensor:
    """Turn the result of `count_signs` into a fraction, which is zero if there are too few entries to tell."""
    lost, signed = signs.unbind(dim=-1)
    return (lost / signed).where(signed >= FEWEST_SIGNS, 0)


def excess_bias(sums: Tensor) -> Tensor:
    """Return the weighted bias of the errors, divided by the largest that rounding and chance explain.

    The last dimension of `sums` has the sums of weight times error, of the weights' magnitudes, and of their squares.
    """
    weighted, weights, squared_weights = sums.unbind(dim=-1)
    return weighted.abs() / (MAX_BIAS * weights + CHANCE * squared_weights.sqrt()).clamp(min=1)


def agree(findings: Sequence[Findings], groups: Sequence[dist.ProcessGroup]) -> Tensor:
    """Combine the findings of all ranks in `groups` into one tensor for `read`, without waiting for the device.

    The ranks may hold different parameters, so the worst parameter's name travels too.
    """
    with record_function("loco::self_check_agree"):
        lost = [torch.zeros_like(f.excess) if f.lost_signs is None else f.lost_signs for f in findings]
        worst = _worst_parameters(findings, [[f.excess for f in findings], lost])
        # The rank breaks ties, so that exactly one rank's worst parameter goes into the sum.
        own = (worst[:, :1].clamp(max=1e6) * 1000).ceil().long() * world.size() + world.rank()
        highest = own.clone()
        for group in groups:
            dist.all_reduce(highest, dist.ReduceOp.MAX, group=group)
        totals = next(each.totals for each in findings if each.totals is not None)
        agreed = torch.cat([totals, worst.where(own == highest, 0).flatten()])
        for group in groups:
            dist.all_reduce(agreed, group=group)
        return agreed


def _worst_parameters(findings: Sequence[Findings], scores: list[list[Tensor]]) -> Tensor:
    """Return a float64 row for each of `scores`: its maximum, and that parameter's squares and name's bytes."""
    by_score = torch.stack([torch.cat([part.double() for part in each]) for each in scores])
    squares = torch.cat([f.squares for f in findings])
    text = b"".join(name.encode()[:NAME_BYTES].ljust(NAME_BYTES, b"\0") for f in findings for name in f.names)
    names = upload(torch.frombuffer(bytearray(text), dtype=torch.uint8), squares.device).view(-1, NAME_BYTES)
    highest, worst = by_score.max(dim=1)
    rows = [each.index_select(0, worst).double() for each in (squares, names)]
    return torch.cat([highest.unsqueeze(1), *rows], dim=1)


def read(agreed: Tensor, sampled: str = "gradients") -> Verdict:
    """Wait for the device, and turn the result of `agree` into a verdict.

    `sampled` is what a fault's description calls the values.
    """
    with record_function("loco::self_check_read"):
        agreed = agreed.cpu()
    weighted, _, squared_weights, squared_error, squared_value, lost, signed, judged = agreed[
        :TOTALS
    ].tolist()
    (excess, own_error, own_value, *letters), (most_lost, _, _, *other) = agreed[TOTALS:].view(2, -1).tolist()
    name, other_name = (
        bytes(map(int, each)).rstrip(b"\0").decode(errors="ignore") for each in (letters, other)
    )
    ruined = None
    if most_lost > MAX_LOST_SIGNS_OF_ONE:
        ruined = (
            f"{most_lost:.0%} of the sampled entries of {other_name} arrived as zero or with the wrong sign"
        )
    fault = None
    if excess > 1:
        off = f"{math.sqrt(own_error / own_value):.1%} off" if own_value else "not zero, unlike"
        fault = f"{name} is {off} the exact value, which is {excess:.1f} times what the settings explain"
    elif excess_bias(agreed[:3]) > 1:
        fault = (
            f"the {sampled} are {1 + weighted / squared_weights:.2f} times the exact ones; {name} is worst"
        )
    error = math.sqrt(squared_error / squared_value) if squared_value else None
    return Verdict(error, lost / signed if signed else None, judged > 0, fault, ruined)
