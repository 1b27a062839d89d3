"""A run that is right raises no alarm, whatever its gradients look like, and the check changes nothing in it."""

import contextlib
import functools
import math

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import MixedPrecisionPolicy

from loco_hf.self_check import verdict
from tests.probe import Probe, noise
from tests.self_check.faults import check_every_pass
from tests.training import MAIN_WRAPPERS, distance, gradients, layout_for, plain, train_steps, weights
from tests.workers import device, run_ranks

TWO_NODES = {"world": 4, "per_node": 2}
SHAPES = [(40, 44), (1000,), (1000,), (3,), (1,)]


def shared(shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).to(device())


def with_outliers(shape, level):
    """Equal entries round alike, so their errors do not average out."""
    values = torch.full(shape, level, device=device())
    values.view(-1)[::50] = -1
    return values


KINDS = {
    "independent": lambda shape, step: noise(shape, step),
    "the same on all ranks": lambda shape, step: shared(shape, 0),
    "ranks that cancel": lambda shape, step: (
        shared(shape, 0) * (-1) ** (2 * dist.get_rank() // dist.get_world_size()) + 0.01 * noise(shape, step)
    ),
    "heavy tails": lambda shape, step: noise(shape, step) * (2 * noise(shape, -step - 1)).exp(),
    "sparse": lambda shape, step: noise(shape, step) * (noise(shape, -step - 1) > 1.5),
    "signs": lambda shape, step: shared(shape, 0).sign(),
    "equal entries": lambda shape, step: with_outliers(shape, 0.55 + 0.08 * step),
    "large columns": lambda shape, step: noise(shape, step) * (3 * shared(shape[-1:], 1)).exp(),
    "large columns that some rows lack": lambda shape, step: (
        noise(shape, step).sign()
        * (1 + 100 * (shared(shape[-1:], step) > 0) * (shared((*shape[:-1], 1), 2) > 0))
    ),
    "shrinking": lambda shape, step: shared(shape, 0) / 8**step,
    "shrinking equal entries": lambda shape, step: with_outliers(shape, 0.95) / 6**step,
    "spikes": lambda shape, step: noise(shape, step) * (1e4 if (step + dist.get_rank()) % 3 == 0 else 1),
    "tiny": lambda shape, step: noise(shape, step) * 1e-38,
    "huge": lambda shape, step: noise(shape, step) * 1e30,
    "overflow": lambda shape, step: noise(shape, step).where(noise(shape, step).abs() < 3, math.inf),
}
MODES = [
    *({"bits": bits} for bits in (1, 2, 4, 3, 8, 16)),
    {"column_scales": False},
    {"beta": 1, "error_bits": 4, "block_size": 13},
    {"block_size": 2048},
    {"clip_value": 1.0},
    {"scale": 4.0},
]


def worst_excess(kind, modes):
    """By mode and kind of gradient, how near the check came to an alarm."""
    check_every_pass()
    results, read = {}, verdict.read

    def noting(agreed):
        excess = max(agreed[verdict.TOTALS].item(), verdict.excess_bias(agreed[:3]).item())
        results[label] = max(excess, results.get(label, 0))
        return read(agreed)._replace(fault=None)

    verdict.read = noting
    for settings in modes:
        model, optimizer, loco = plain(kind, settings, Probe(SHAPES))
        for name, make in KINDS.items():
            label = f"{settings}: {name}"
            for step in range(4):
                model([make(shape, step) for shape in SHAPES]).backward()
                optimizer.zero_grad()
                loco.stats()
    return results


@pytest.mark.parametrize(
    ("kind", "layout", "modes"),
    [
        ("ddp", {}, MODES[:3]),
        pytest.param("fsdp2", {}, MODES, marks=pytest.mark.slow),
        pytest.param("fsdp2", TWO_NODES, MODES[2:3], marks=pytest.mark.slow),
        pytest.param("hsdp", TWO_NODES, MODES[2:3], marks=pytest.mark.slow),
    ],
)
def test_no_shape_of_gradient_raises_an_alarm(kind, layout, modes):
    results = run_ranks(worst_excess, kind, modes, timeout=280, **layout)[0]
    assert len(results) == len(modes) * len(KINDS)
    assert {label: excess for label, excess in results.items() if not excess < 1} == {}


def odd_loop(kind):
    """Every habit in turn, with each pass checked. Returns the errors that the check logged."""
    check_every_pass()
    options = {"find_unused_parameters": True} if kind == "ddp" else {}
    model, optimizer, loco = plain(kind, {}, Probe(SHAPES), **options)
    errors = []

    def backward(seed, size=1.0, unused=(), last=True):
        with contextlib.nullcontext() if last else loco.accumulating():
            given = [
                None if i in unused else noise(shape, 10 * seed + i) * size for i, shape in enumerate(SHAPES)
            ]
            model(given).backward()

    def step(zero=True):
        optimizer.step()
        errors.append(loco.stats()["loco/gradient_error"])
        if zero:
            optimizer.zero_grad(set_to_none=len(errors) % 2 == 0)

    backward(0)
    for parameter in model.parameters():
        if parameter.grad is not None:
            parameter.grad.mul_(0.01)
    step()
    backward(1, unused=[1])
    step(zero=False)
    backward(2)
    step()
    backward(3, size=1e4)
    optimizer.zero_grad()
    backward(4)
    step()
    backward(5, last=False)
    backward(6, last=False, unused=[0])
    backward(7, unused=[2])
    step()
    backward(8, last=False)
    model.zero_grad()
    backward(9)
    step()
    backward(10)
    step()
    return errors


@pytest.mark.parametrize("kind", MAIN_WRAPPERS)
def test_clipped_dropped_accumulated_and_unused_gradients_raise_no_alarm(kind):
    for errors in run_ranks(odd_loop, kind, **TWO_NODES):
        assert all(0.03 < error < 0.2 for error in errors)


def under_ddp_with(options, channels_last):
    check_every_pass()
    torch.manual_seed(0)
    layers = torch.nn.Sequential(torch.nn.Conv2d(8, 16, 3), torch.nn.Conv2d(16, 4, 3))
    # Each input channel has a size of its own, so it matters which values share a block.
    sizes = torch.logspace(0, 4, 8, device=device()).view(8, 1, 1)
    layers = layers.to(memory_format=torch.channels_last if channels_last else torch.contiguous_format)
    model, optimizer, loco = plain("ddp", {}, layers, functools.partial(torch.optim.SGD, lr=0), **options)
    for step in range(4):
        model(noise((2, 8, 6, 6), step) * sizes).square().mean().backward()
        optimizer.step()
        optimizer.zero_grad()
    return loco.state_dict()["self_check"]


def ddps_options():
    cases = {"static_graph": True}, {"gradient_as_bucket_view": True, "bucket_cap_mb": 0.001}
    return [under_ddp_with(options, channels_last) for options in cases for channels_last in (False, True)]


def test_ddps_options_and_memory_formats_raise_no_alarm():
    for results in run_ranks(ddps_options):
        assert all(each["passes"] == 4 and 0.01 < each["gradient_error"] < 0.3 for each in results)


def overflow_in_the_sum():
    check_every_pass()
    policy = MixedPrecisionPolicy(reduce_dtype=torch.float16)
    model, optimizer, loco = plain("hsdp", {}, Probe(SHAPES), mp_policy=policy)
    for step, size in enumerate((2e4, 3e4, 1e-7, 1.0)):
        optimizer.zero_grad()
        model([noise(shape, step) * size for shape in SHAPES]).backward()
    optimizer.step()
    return loco.stats()["loco/gradient_error"]


def test_fp16_sums_that_overflow_or_underflow_raise_no_alarm():
    assert all(0.03 < error < 0.2 for error in run_ranks(overflow_in_the_sum, **TWO_NODES))


def with_and_without(kind):
    results = []
    for self_check in (True, False):
        torch.manual_seed(0)
        settings = {"self_check": self_check, "weight_bits": 4 if kind in ("fsdp2", "hsdp") else None}
        model, optimizer, loco = plain(kind, settings)
        train_steps(model, optimizer, range(4))
        results.append((weights(model), torch.get_rng_state(), loco.stats()))
    return results


@pytest.mark.parametrize("kind", MAIN_WRAPPERS)
def test_the_check_changes_no_result(kind):
    for (checked, random, stats), (unchecked, same_random, same_stats) in run_ranks(
        with_and_without, kind, **layout_for(kind)
    ):
        assert torch.equal(checked, unchecked) and torch.equal(random, same_random)
        assert (
            stats.pop("loco/gradient_error") > 0 and stats.pop("loco/lost_signs") > 0 and stats == same_stats
        )


def logged_and_true_error(bits):
    given = [noise((300, 64), index) for index in range(8)]
    (baseline, _, _), (model, _, loco) = (
        plain("ddp", each, Probe([(300, 64)] * 8)) for each in (None, {"bits": bits})
    )
    for each in (baseline, model):
        each(given).backward()
    return loco.stats()["loco/gradient_error"], distance(gradients(model), gradients(baseline))


@pytest.mark.parametrize("bits", [8, 1])
def test_the_logged_error_is_the_gradients(bits):
    for logged, true in run_ranks(logged_and_true_error, bits):
        assert logged == pytest.approx(true, rel=0.15)


def triple(parameter):
    parameter.grad.mul_(3)


def with_nothing_to_judge():
    check_every_pass()
    model, optimizer, _ = plain("fsdp2", {}, Probe(SHAPES))
    for parameter in model.parameters():
        parameter.register_post_accumulate_grad_hook(triple)
    for step in range(6):
        model([noise(shape, step) for shape in SHAPES]).backward()
        optimizer.step()


def test_hooks_that_edit_gradients_raise_no_alarm_and_the_check_says_that_it_is_idle():
    assert "".join(run_ranks(with_nothing_to_judge).output).count("nothing to judge") == 1
