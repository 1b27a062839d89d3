"""Bringing each rank's findings to one verdict. The ranks agree on the device, and the host reads it later."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm import world
from loco_hf.self_check.windows import upload

# In levels: the bias that rounding can give equal entries, and the standard deviations left to chance.
MAX_BIAS, CHANCE = 0.8, 5.0
NAME_BYTES, TOTALS = 192, 6


class Findings(NamedTuple):
    """What one rank has found. All but `totals` have a row for each parameter."""

    names: list[str]
    excess: Tensor
    """The error over the most that the settings explain."""
    squares: Tensor
    """The sums of the squared error and of the squared exact values."""
    totals: Tensor | None = None
    """Over all gradients: the three sums of `excess_bias`, the two of `squares`, and the entries judged."""


class Verdict(NamedTuple):
    gradient_error: float | None
    judged: bool
    fault: str | None


def excess_bias(sums: Tensor) -> Tensor:
    """From the sums of weight times error, of the weights' magnitudes, and of their squares."""
    weighted, weights, squared_weights = sums.unbind(dim=-1)
    return weighted.abs() / (MAX_BIAS * weights + CHANCE * squared_weights.sqrt()).clamp(min=1)


def agree(findings: Sequence[Findings], groups: Sequence[dist.ProcessGroup]) -> Tensor:
    """The totals and the worst parameter of all ranks, for `read`. Ranks may hold different parameters."""
    excess, squares = (
        torch.cat(each) for each in zip(*((f.excess, f.squares) for f in findings), strict=True)
    )
    text = b"".join(name.encode()[:NAME_BYTES].ljust(NAME_BYTES, b"\0") for f in findings for name in f.names)
    names = upload(torch.frombuffer(bytearray(text), dtype=torch.uint8), excess.device).view(-1, NAME_BYTES)
    worst = excess.argmax().view(1)
    report = torch.cat([each.index_select(0, worst).double().flatten() for each in (excess, squares, names)])

    # The rank breaks ties, so that one report alone is summed.
    own = (report[:1].clamp(max=1e6) * 1000).ceil().long() * world.size() + world.rank()
    highest = own.clone()
    for group in groups:
        dist.all_reduce(highest, dist.ReduceOp.MAX, group=group)
    totals = next(each.totals for each in findings if each.totals is not None)
    agreed = torch.cat([totals, report.where(own == highest, 0)])
    for group in groups:
        dist.all_reduce(agreed, group=group)
    return agreed


def read(agreed: Tensor) -> Verdict:
    """Waits for the device."""
    agreed = agreed.cpu()
    weighted, _, squared_weights, squared_error, squared_value, judged = agreed[:TOTALS].tolist()
    excess, own_error, own_value, *letters = agreed[TOTALS:].tolist()
    name = bytes(map(int, letters)).rstrip(b"\0").decode(errors="ignore")
    fault = None
    if excess > 1:
        off = f"{math.sqrt(own_error / own_value):.1%} off" if own_value else "not zero, unlike"
        fault = f"{name} is {off} the exact value, which is {excess:.1f} times what the settings explain"
    elif excess_bias(agreed[:3]) > 1:
        fault = (
            f"the gradients are {1 + weighted / squared_weights:.2f} times the exact ones; {name} is worst"
        )
    return Verdict(math.sqrt(squared_error / squared_value) if squared_value else None, judged > 0, fault)
