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
# The agreed tensor has `TOTALS` sums, and then the worst parameter's excess, two squares and `NAME_BYTES` of its name.
NAME_BYTES, TOTALS = 192, 8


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
        worst = _worst_parameter(findings)
        # The rank breaks ties, so that exactly one rank's worst parameter goes into the sum.
        own = (worst[:1].clamp(max=1e6) * 1000).ceil().long() * world.size() + world.rank()
        highest = own.clone()
        for group in groups:
            dist.all_reduce(highest, dist.ReduceOp.MAX, group=group)
        totals = next(each.totals for each in findings if each.totals is not None)
        agreed = torch.cat([totals, worst.where(own == highest, 0)])
        for group in groups:
            dist.all_reduce(agreed, group=group)
        return agreed


def _worst_parameter(findings: Sequence[Findings]) -> Tensor:
    """Return the excess, the squares and the name's bytes of this rank's worst parameter, in one float64 row."""
    excess, squares = torch.cat([f.excess for f in findings]), torch.cat([f.squares for f in findings])
    text = b"".join(name.encode()[:NAME_BYTES].ljust(NAME_BYTES, b"\0") for f in findings for name in f.names)
    names = upload(torch.frombuffer(bytearray(text), dtype=torch.uint8), excess.device).view(-1, NAME_BYTES)
    worst = excess.argmax().view(1)
    return torch.cat([each.index_select(0, worst).double().flatten() for each in (excess, squares, names)])


def read(agreed: Tensor, sampled: str = "gradients") -> Verdict:
    """Wait for the device, and turn the result of `agree` into a verdict.

    `sampled` is what a fault's description calls the values.
    """
    with record_function("loco::self_check_read"):
        agreed = agreed.cpu()
    weighted, _, squared_weights, squared_error, squared_value, lost, signed, judged = agreed[
        :TOTALS
    ].tolist()
    excess, own_error, own_value, *letters = agreed[TOTALS:].tolist()
    name = bytes(map(int, letters)).rstrip(b"\0").decode(errors="ignore")
    fault = None
    if excess > 1:
        off = f"{math.sqrt(own_error / own_value):.1%} off" if own_value else "not zero, unlike"
        fault = f"{name} is {off} the exact value, which is {excess:.1f} times what the settings explain"
    elif excess_bias(agreed[:3]) > 1:
        fault = (
            f"the {sampled} are {1 + weighted / squared_weights:.2f} times the exact ones; {name} is worst"
        )
    error = math.sqrt(squared_error / squared_value) if squared_value else None
    return Verdict(error, lost / signed if signed else None, judged > 0, fault)
