"""Entries that all groups hold alike end the round there, and huge ones leave the rest of their matrix alone."""

import functools
import math

import pytest
import torch
import torch.distributed as dist
from torch import nn

from loco_hf.rounds import pins
from tests.local import TWO_BY_TWO, is_one, on_all_ranks, whole
from tests.probe import noise
from tests.training import local, plain
from tests.workers import device, run_ranks

ROWS, COLUMNS, STEPS, RATE, DECAY = 41, 50, 22, 1e-2, 0.5
USED_ROWS, BOUND = 13, 0.05
SETUPS = pytest.mark.parametrize(
    ("kind", "settings", "layout"),
    [
        ("ddp", {}, {"world": 3}),
        ("ddp", {"overlap_rounds": True}, {}),
        # A rank's segment then begins in the middle of a row.
        pytest.param("ddp", {"outer_step": "nesterov"}, TWO_BY_TWO, marks=pytest.mark.slow),
        pytest.param("hsdp", {}, TWO_BY_TWO, marks=pytest.mark.slow),
    ],
)


class Matrices(nn.Module):
    NAMES = ("rarely_used", "pruned", "clamped", "masked")

    def __init__(self, mask):
        super().__init__()
        torch.manual_seed(0)
        for name in self.NAMES:
            self.register_parameter(name, nn.Parameter(0.1 * torch.randn(ROWS, COLUMNS)))
        self.masked.data[::5, 3] = mask

    def forward(self, step):
        given = 1 + noise((ROWS, COLUMNS), step)
        total = (self.rarely_used * given)[:USED_ROWS].sum() + ((self.pruned + self.clamped) * given).sum()
        return total - self.masked.log_softmax(dim=1)[:, 0].sum()


def train(kind, settings, mask):
    inner = Matrices(mask)
    adam = functools.partial(torch.optim.AdamW, lr=RATE, weight_decay=DECAY)
    model, optimizer, loco = plain(kind, settings and {"local_steps": 4, **settings}, inner, adam)
    start = whole(model)
    for step in range(STEPS):
        model(step).backward()
        optimizer.step()
        optimizer.zero_grad()
        local(inner.pruned.data)[:, ::2] = 0
        local(inner.clamped.data).clamp_(min=-BOUND)
    clamped_everywhere = (torch.stack(on_all_ranks(whole(model))) == -BOUND).all(dim=0)
    if loco:
        loco.remove()
    assert is_one(whole(model))
    assert clamped_everywhere.sum() > 100 and (whole(model)[clamped_everywhere] == -BOUND).all()
    return [
        dict(zip(Matrices.NAMES, each.view(-1, ROWS, COLUMNS), strict=True)) for each in (start, whole(model))
    ]


def with_each_mask(kind, settings):
    return train(kind, None, -1e9), [
        train(kind, {"bits": 4, **settings}, each) for each in (-1e9, -torch.inf)
    ]


@SETUPS
def test_what_all_groups_set_alike_ends_there(kind, settings, layout):
    (start, stock), runs = run_ranks(with_each_mask, kind, settings, **layout)[0]
    for (_, ours), mask in zip(runs, (stock["masked"][::5, 3], torch.full((9,), -torch.inf)), strict=True):
        decayed = start["rarely_used"][USED_ROWS:] * (1 - RATE * DECAY) ** STEPS
        torch.testing.assert_close(ours["rarely_used"][USED_ROWS:], decayed, rtol=1e-5, atol=0)
        assert not ours["pruned"][:, ::2].any() and ours["pruned"][:, 1::2].all()
        torch.testing.assert_close(ours["masked"][::5, 3], mask, rtol=1e-5, atol=0)
        moved, expected = (each["masked"][:, 4:] - start["masked"][:, 4:] for each in (ours, stock))
        assert 0.5 < moved.norm() / expected.norm() < 3


def stopped_early():
    """From the second round on, no group moves the even columns, and only one group moves the first row."""
    inner = nn.Linear(COLUMNS, ROWS, bias=False)
    model, optimizer, loco = plain("ddp", {"local_steps": 2, "outer_step": "nesterov"}, inner)
    seen = []
    for step in range(8):
        model(noise((4, COLUMNS), step)).sum().backward()
        if step > 1:
            inner.weight.grad[:, ::2] = 0
            inner.weight.grad[0] *= dist.get_rank()
        optimizer.step()
        optimizer.zero_grad()
        seen.append(inner.weight.detach().cpu().clone())
    loco.remove()
    return seen[1], seen[-1]


def test_the_outer_momentum_does_not_move_what_no_group_has_moved():
    for early, late in run_ranks(stopped_early):
        assert torch.equal(early[:, ::2], late[:, ::2]) and (early != late)[:, 1::2].all()


def test_ordinary_training_has_no_pins_to_send():
    start = 0.02 * torch.randn(512 * 512, generator=torch.Generator().manual_seed(0)).to(device())
    own = start + 2e-4 * start.roll(1).sign()
    # Rounding leaves a few entries where they were.
    own[::13_000] = start[::13_000]
    for dtype, kinds in ((torch.float32, [pins.Alike.LOWEST, pins.Alike.HIGHEST]), (torch.bfloat16, [])):
        found = pins.find_pins(pins.Segment(own.to(dtype).float(), start, dtype, 512, 0, 16))
        # Other groups have other extremes.
        assert [kind for kind in pins.Alike if not math.isnan(found[kind])] == kinds


def masks_written_in_mid_round(settings):
    inner = Matrices(mask=0.0)
    model, optimizer, loco = plain("ddp", {"local_steps": 4, **settings}, inner)
    for step in range(14):
        model(step).backward()
        optimizer.step()
        optimizer.zero_grad()
        if step == 1:
            inner.masked.data[0, 1:3] = torch.tensor([-1e9, -1e4])
    loco.remove()
    return inner.masked.detach().cpu()


@pytest.mark.parametrize("settings", [{}, {"overlap_rounds": True}])
def test_masks_that_the_loop_writes_later_stay_and_do_not_spread(settings):
    for masked in run_ranks(masks_written_in_mid_round, settings):
        assert masked[0, 1:3].tolist() == pytest.approx([-1e9, -1e4]) and (masked.abs() > 10).sum() == 2
