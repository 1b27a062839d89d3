"""Pinned entries, which a round leaves out of the outer step because that would overshoot or spread them.

- An entry that all replica groups hold alike ends the round at that value. `Alike` lists the kinds.
- A *huge* entry, such as a mask's -1e9, travels exactly and gets the groups' plain mean.

Comparing all entries would take more bytes than the round itself. So the groups first report which kinds each
of their segments may have. Only for a kind that all of them report do they send where it is, at one bit an entry.
"""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from loco_hf.comm.exact import LARGE, has_mask
from loco_hf.comm.link import Link
from loco_hf.rounds.spectrum import CHUNK_VALUES, FEWEST_COLUMNS

# Rounding alone makes a few entries alike in some of these ways. Those count only if one in this many entries is.
BY_CHANCE = 1024
FP32_EPS = torch.finfo(torch.float32).eps


class Alike(IntEnum):
    """The ways in which a loop gives an entry the same value on every group."""

    SCALED_ROW = 0
    """Its row had no gradient, and is the start's times one factor, which is 1 without weight decay."""
    UNMOVED = 1
    ZERO = 2
    LOWEST = 3
    """It has been clamped to its segment's lowest value."""
    HIGHEST = 4


class Segment(NamedTuple):
    """This rank's part of one parameter, in fp32."""

    own: Tensor
    start: Tensor
    dtype: torch.dtype
    """That of the model's weight."""
    columns: int
    offset: int
    """Where the segment begins in the flattened parameter."""
    steps: int
    """The steps of a round, each of which may have rounded the weights once."""

    @property
    def tolerance(self) -> float:
        """The relative error that this rounding can add up to."""
        return FP32_EPS * (self.steps / 2 + 2)


def find_pins(segment: Segment) -> list[float]:
    """Return the value that each kind of `Alike` has in this group, or NaN if the segment has none of that kind.

    For `SCALED_ROW` and `UNMOVED`, the value is the factor on the start.
    """
    own, start, factor = segment.own, segment.start, _row_factor(segment)
    if not math.isnan(factor):
        others = ~_by_entry(segment, _is_scaled_row(segment, factor))
        own, start = own[others], start[others]
    if not len(own):
        return [factor, *[math.nan] * (len(Alike) - 1)]
    lowest, highest = torch.stack(own.aminmax()).tolist()

    def is_common(values: Tensor | float) -> bool:
        return bool(torch.count_nonzero(own == values) * BY_CHANCE >= len(segment.own))

    if torch.finfo(segment.dtype).eps <= FP32_EPS:
        found = [is_common(start), bool(torch.count_nonzero(own) < len(own)), True, True]
    else:
        # In 16 bits most updates round to nothing, so every matrix would send its unmoved entries.
        found = [False, is_common(0), is_common(lowest), is_common(highest)]
    return [
        factor,
        *(value if has else math.nan for value, has in zip((1, 0, lowest, highest), found, strict=True)),
    ]


def drop_huge(delta: Tensor, start: Tensor) -> None:
    """Zero one segment's `delta` where its `start` is huge. `Pins` sends those entries instead."""
    if _reaches(start, LARGE):
        # An entry that has become inf or NaN must still show that the group has diverged.
        delta.masked_fill_(_is_huge(start) & (delta.isfinite() | start.isinf()), 0)


class Pins:
    """The exchange of a fragment's pinned entries between the groups, while it is in flight."""

    def __init__(self, link: Link, segments: Sequence[Segment], reported: Tensor, healthy: list[int]) -> None:
        """Start to send, if there is anything to. All groups must have begun the round from the same weights.

        Args:
            link: The link to this rank's peers.
            segments: This rank's part of each parameter.
            reported: Each group's result of `find_pins`, as `[groups, parameters, kinds]`.
            healthy: The groups whose delta is finite, which alone count.
        """
        reported = reported.float().cpu()
        own_values, self._agreed, self._healthy = reported[link.node_index], reported[healthy[0]], healthy
        allowed = reported.new_zeros(len(Alike))
        allowed[Alike.SCALED_ROW] = segments[0].tolerance
        is_shared = (reported[healthy] == self._agreed) | (
            (reported[healthy] - self._agreed).abs() <= allowed
        )
        self._kinds = [(index, Alike(kind)) for index, kind in is_shared.all(dim=0).nonzero().tolist()]
        self._huge = [
            index
            for index, each in enumerate(segments)
            if _reaches(each.start, LARGE) and _is_huge(each.start).any()
        ]
        # The group's own weights are not kept, since they take as much memory as the delta.
        self._segments = [each._replace(own=each.start) for each in segments]

        parts = [
            _pack(_is_alike(segments[index], kind, own_values[index, kind].item()))
            for index, kind in self._kinds
        ]
        parts += [_huge_values(segments[index]).view(torch.uint8) for index in self._huge]
        self._sizes, peers = list(map(len, parts)), len(link.peers)
        self._gather = link.start_gather(torch.cat(parts).repeat(peers, 1), [1] * peers) if parts else None

    def wait(self) -> None:
        """Wait until the other groups' entries have arrived."""
        if self._gather is not None:
            self._gather.wait()

    def apply(self, common: Sequence[Tensor], momenta: Sequence[Tensor] | None) -> None:
        """Wait for the other groups, and write the pinned entries into each parameter's new `common` weights.

        Their outer momentum is set to zero, unless `momenta` is None.
        """
        for index, is_pinned, values in self._arrived():
            common[index].masked_scatter_(is_pinned, values)
            if momenta is not None:
                momenta[index].masked_fill_(is_pinned, 0)

    def _arrived(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield a parameter's index, a mask of pinned entries, and their values, which all groups compute alike."""
        if self._gather is None:
            return
        rows = self._gather.wait()
        parts = list(zip(*(rows[each].split(self._sizes) for each in self._healthy), strict=True))
        for index, by_group in zip(self._huge, parts[len(self._kinds) :], strict=True):
            total = sum(each.clone().view(torch.float32).double() for each in by_group)
            yield index, _is_huge(self._segments[index].start), torch.as_tensor(total / len(by_group)).float()
        for (index, kind), (first, *others) in zip(self._kinds, parts, strict=False):
            segment, value = self._segments[index], self._agreed[index, kind].item()
            for other in others:
                first = first & other
            is_alike = _unpack(first)
            is_alike = (
                _by_entry(segment, is_alike) if kind is Alike.SCALED_ROW else is_alike[: len(segment.start)]
            )
            start = segment.start[is_alike]
            if kind <= Alike.UNMOVED:
                yield index, is_alike, start * value
            else:
                # The start of a 16-bit weight has more digits, in which small updates add up.
                yield index, is_alike, start.where(start.to(segment.dtype) == value, value)


def _is_alike(segment: Segment, kind: Alike, value: float) -> Tensor:
    """Return which entries are of this kind and value, or for `SCALED_ROW` which rows."""
    if kind is Alike.SCALED_ROW:
        return _is_scaled_row(segment, value)
    return segment.own == (segment.start if kind is Alike.UNMOVED else value)


def _row_factor(segment: Segment) -> float:
    """Return the median factor of the rows whose first columns are a multiple of the start's, or NaN if none are."""
    factors = [segment.own.new_full((1,), torch.nan)]
    for own, start in _rows(segment, FEWEST_COLUMNS):
        factor = (own * start).sum(dim=1, keepdim=True) / (start * start).sum(dim=1, keepdim=True)
        factors.append(factor.flatten().where(_is_multiple(own, start, factor, segment), torch.nan))
    return torch.cat(factors).nanmedian().item()


def _is_scaled_row(segment: Segment, factor: float) -> Tensor:
    flags = [_is_multiple(own, start, factor, segment) for own, start in _rows(segment, segment.columns)]
    return torch.cat(flags) if flags else segment.own.new_zeros(0, dtype=torch.bool)


def _is_multiple(own: Tensor, start: Tensor, factor: Tensor | float, segment: Segment) -> Tensor:
    return ((own - factor * start).abs_() <= segment.tolerance * start.abs()).all(dim=1)


def _rows(segment: Segment, width: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the first `width` columns of the own weights and the start, in chunks. Partial rows are padded with zeros.

    A vector or a thin matrix has none, since a short row may be a multiple by chance.
    """
    columns, size = segment.columns, len(segment.own)
    if columns < FEWEST_COLUMNS:
        return
    chunk = max(1, CHUNK_VALUES // columns) * columns
    for first in range(-(segment.offset % columns), size, chunk):
        part, last = slice(max(0, first), first + chunk), min(size, first + chunk)
        padding = (max(0, -first), (first - last) % columns)
        own, start = (
            (F.pad(each[part], padding) if any(padding) else each[part]).view(-1, columns)[:, :width]
            for each in (segment.own, segment.start)
        )
        yield own, start.to(segment.dtype).float()


def _by_entry(segment: Segment, by_row: Tensor) -> Tensor:
    """Turn a flag for each row into one for each entry."""
    if not len(by_row):
        return torch.zeros_like(segment.start, dtype=torch.bool)
    by_entry = by_row.unsqueeze(1).expand(-1, segment.columns).flatten()
    return by_entry.narrow(0, segment.offset % segment.columns, len(segment.start))


def _reaches(values: Tensor, magnitude: float) -> bool:
    """Return whether any value is that large, or is NaN."""
    return len(values) > 0 and not torch.stack(values.aminmax()).abs().max() < magnitude


def _is_huge(start: Tensor) -> Tensor:
    is_large = start.abs() >= LARGE
    # Where all entries are large, there are no others to drown.
    return is_large & has_mask(start) & ~(is_large & start.isfinite()).all()


def _huge_values(segment: Segment) -> Tensor:
    return segment.own.where(~segment.own.isnan(), segment.start)[_is_huge(segment.start)]


def _pack(flags: Tensor) -> Tensor:
    bits = F.pad(flags.to(torch.uint8), (0, -len(flags) % 8)).view(-1, 8)
    return (bits << _shifts(flags)).sum(dim=1, dtype=torch.uint8)


def _unpack(packed: Tensor) -> Tensor:
    return ((packed.unsqueeze(1) >> _shifts(packed)) & 1).flatten().bool()


def _shifts(like: Tensor) -> Tensor:
    return torch.arange(8, dtype=torch.uint8, device=like.device)
