"""Overflow and loss scaling."""

import math

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp.sharded_grad_scaler import ShardedGradScaler

from tests.probe import Probe, current_gradients, noise, probe_gradients
from tests.training import MAIN_WRAPPERS, distance, layout_for, plain, weights
from tests.workers import device, run_ranks

SHAPES = [(40, 64), (300,)]
CASES = [*((kind, layout_for(kind)) for kind in MAIN_WRAPPERS), ("fsdp2", {"world": 4, "per_node": 2})]


def clean(step):
    return [noise(shape, 10 * step + index) for index, shape in enumerate(SHAPES)]


def around_an_overflow(kind, settings):
    results = []
    for each in (None, settings):
        model, optimizer, loco = plain(kind, each, Probe(SHAPES))
        probe_gradients(model, clean(0))
        optimizer.step()
        given = clean(1)
        if dist.get_rank() == 1:
            given[0] *= 1e3 if "scale" in settings else 1e20
            given[0][3, 5], given[0][20, 0], given[0][39, 63] = math.inf, math.nan, -math.inf
        spoiled = torch.cat(probe_gradients(model, given))
        results.append((spoiled, torch.cat(probe_gradients(model, clean(2)))))
    return results, loco.stats()["loco/error_norm"]


@pytest.mark.parametrize(
    ("kind", "layout", "settings"),
    [
        *((*case, {}) for case in CASES),
        *(
            ("fsdp2", {}, each)
            for each in ({"clip_value": 5.0}, {"scale": 2.0}, {"error_bits": 32}, {"bits": 16})
        ),
    ],
)
def test_an_overflow_arrives_as_it_is_and_leaves_nothing_behind(kind, layout, settings):
    ranks = run_ranks(around_an_overflow, kind, settings, **layout)
    assert any(baseline[0].isnan().any() for (baseline, _), _ in ranks)
    for ((baseline_spoiled, baseline_next), (spoiled, following)), error_norm in ranks:
        for kind_of_value in (torch.isnan, torch.isposinf, torch.isneginf):
            assert torch.equal(kind_of_value(spoiled), kind_of_value(baseline_spoiled))
        assert distance(following, baseline_next) < 0.2
        assert error_norm < 10


def with_scaler(kind, scaled):
    """The scale doubles every second step, and step 4 overflows on one rank."""
    scaler_type = ShardedGradScaler if kind == "fsdp1" else torch.amp.GradScaler
    scaler = scaler_type(device().type, init_scale=1024.0, growth_interval=2, enabled=scaled)
    model, optimizer, loco = plain(kind, {"clip_value": 2.0}, Probe(SHAPES), scaler=scaler)
    seen, scales = [], []
    for step in range(7):
        given = clean(step)
        if step == 4 and not scaled:
            loco.reset()
            continue
        if step == 4 and dist.get_rank() == 0:
            given[1][7] = math.inf
        scaler.scale(model(given)).backward()
        scaler.unscale_(optimizer)
        if step != 4:
            seen.append(torch.cat(current_gradients(model)))
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
        scales.append(scaler.get_scale())
    return torch.stack(seen), weights(model), scales


def scaled_and_not(kind):
    return with_scaler(kind, True), with_scaler(kind, False)


@pytest.mark.parametrize(("kind", "layout"), CASES)
def test_the_error_follows_the_loss_scale_and_a_skipped_step_clears_it(kind, layout):
    for (seen, trained, scales), (expected, expected_weights, _) in run_ranks(scaled_and_not, kind, **layout):
        assert scales == [1024, 2048, 2048, 4096, 2048, 2048, 4096]
        assert torch.equal(seen, expected)
        assert torch.equal(trained, expected_weights)


def with_a_scaler_not_handed_over():
    scaler = torch.amp.GradScaler(device().type, init_scale=2.0**20)
    model, optimizer, loco = plain("ddp", {}, Probe(SHAPES))
    norms = []
    for step in range(4):
        scaler.scale(model(clean(step))).backward()
        scaler.step(optimizer)
        scaler.update(2.0 ** (20 + 5 * step))
        optimizer.zero_grad()
        norms.append(loco.stats()["loco/error_norm"])
    return norms


def test_a_scaler_that_was_not_handed_over_is_found():
    for first, *later in run_ranks(with_a_scaler_not_handed_over):
        assert first == 0
        assert all(1 < norm < 7 for norm in later)
