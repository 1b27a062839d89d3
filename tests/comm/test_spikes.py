"""The error does not outlive its gradient, under any wrapper."""

import pytest
import torch
import torch.distributed as dist
from torch import nn

from tests.probe import Probe, noise, probe_gradients
from tests.training import MAIN_WRAPPERS, WRAPPERS, distance, layout_for, plain
from tests.workers import device, run_ranks


def after_a_spike(kind):
    """The spike's step is skipped, as a loop does that watches the norm."""
    seen = []
    for settings in (None, {}):
        model, optimizer, _ = plain(kind, settings, Probe([(40, 64)]))
        for step in range(4):
            spike = 1e4 if (step, dist.get_rank()) == (1, 0) else 1
            seen += probe_gradients(model, [noise((40, 64), step) * spike])
            if step != 1:
                optimizer.step()
    return [distance(ours, baseline) for baseline, ours in zip(seen[:4], seen[4:], strict=True)]


@pytest.mark.parametrize("kind", MAIN_WRAPPERS)
def test_the_steps_after_a_dropped_spike_are_off_by_rounding_alone(kind):
    for before, _, *after in run_ranks(after_a_spike, kind, **layout_for(kind)):
        # An all-reduce's second rounding also loses the other ranks' part, and up to a level of that is sent later.
        assert max(after) < (1.5 if WRAPPERS[kind].all_reduces else 1.15) * before


class Lookup(nn.Embedding):
    def forward(self, rows, given):
        return (super().forward(rows) * given).sum()


def rows_that_arrive(kind):
    """Rows of 44 values straddle the blocks. Each step uses other rows than the one before."""
    for bits in (8, 4, 2, 1):
        gradients = []
        for settings in (None, {"bits": bits}):
            model, optimizer, _ = plain(kind, settings, Lookup(30, 44))
            for step in range(3):
                optimizer.zero_grad()
                model(torch.arange(step, 30, 3, device=device()), noise((10, 44), step)).backward()
                optimizer.step()
            gradients += [each.grad for each in model.parameters()]
        baseline, ours = (each.to_local() if hasattr(each, "to_local") else each for each in gradients)
        assert (baseline == 0).sum() > baseline.numel() / 2 and not ours[baseline == 0].any()
        assert distance(ours, baseline) < 1


@pytest.mark.parametrize("kind", MAIN_WRAPPERS)
def test_unused_rows_get_exactly_zero_at_every_width(kind):
    run_ranks(rows_that_arrive, kind, **layout_for(kind))
