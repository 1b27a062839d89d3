"""The suite that every wrapper passes."""

import pytest
import torch
import torch.distributed as dist

from tests.training import (
    WRAPPERS,
    batch,
    distance,
    gradients,
    layout_for,
    plain,
    tiny_llama,
    train_steps,
    train_under,
    weights,
)
from tests.workers import device, run_ranks


def compare_with_baseline(driver, kind, folder):
    return [train_under(driver, kind, settings, folder) for settings in (None, {"bits": 16}, {})]


@pytest.mark.sweep(quick_every=4)
@pytest.mark.parametrize(
    ("kind", "driver"),
    [
        (kind, driver)
        for kind in WRAPPERS
        # Accelerate itself refuses FSDP with a shard size of 1.
        for driver in (["torch"] if kind == "hsdp-shard1" else ["torch", "accelerate", "trainer"])
    ],
)
def test_16_bits_match_the_baseline_and_4_bits_track_it(kind, driver, tmp_path):
    ranks = run_ranks(compare_with_baseline, driver, kind, tmp_path, **layout_for(kind))
    for (baseline_losses, baseline, _), (_, exact, _), (losses, compressed, stats) in ranks:
        torch.testing.assert_close(exact, baseline, rtol=1e-4, atol=1e-6)
        assert losses == pytest.approx(baseline_losses, rel=0.005)
        assert 1e-5 < distance(compressed, baseline) < 0.03
        assert 3.4 < stats["loco/compression_ratio"] < 16 / 4.375 + 1e-9
    spec = WRAPPERS[kind]
    if spec.all_reduces:
        replica = 2 if spec.replicas == 2 else 1
        assert torch.equal(ranks[0][2][1], ranks[replica][2][1]), "replicas must stay bit-identical"
    name = "DDP" if spec.version is None else f"FSDP{spec.version}"
    detail = spec.strategy if spec.version == 1 else "HSDP" if spec.replicas != 1 else None
    label = f"{name} ({detail})" if detail else name
    assert f"attached to {label} on" in ranks.output[0]


def one_gradient(kind, topology):
    """Per parameter, this rank's gradient without LoCo and with it, and the largest entry on any rank."""
    alone = tiny_llama().to(device())
    alone(**batch(0)).loss.backward()
    peaks = torch.stack([parameter.grad.abs().max() for parameter in alone.parameters()])
    dist.all_reduce(peaks, dist.ReduceOp.MAX)
    results = []
    for settings in (None, {"bits": 16}, {"bits": 8}, {"bits": 4}, {"bits": 2}, {"bits": 1}):
        model, _, _ = plain(kind, settings and {**settings, "topology": topology})
        model(**batch(0)).loss.backward()
        results.append(gradients(model))
    sizes = [
        0 if each.grad is None else gradients(torch.nn.ParameterList([each])).numel()
        for each in model.parameters()
    ]
    if len(sizes) != len(peaks):
        sizes, peaks = [sum(sizes)], peaks.max()[None]
    return results, peaks.cpu().repeat_interleave(torch.tensor(sizes))


LAYOUTS = {
    "3": {"world": 3},
    "4": {"world": 4},
    "2x2": {"world": 4, "per_node": 2},
    "3x2": {"world": 6, "per_node": 2},
    "2x3": {"world": 6, "per_node": 3},
}
BOUND_CASES = [
    *((kind, "4" if spec.replicas == 2 else "3") for kind, spec in WRAPPERS.items()),
    *((kind, "2x2") for kind in ("fsdp2", "fsdp1", "fsdp1-flat", "ddp", "hsdp-shard1")),
    ("fsdp2", "4"),
    ("fsdp2", "3x2"),
    ("ddp", "2x3"),
]


@pytest.mark.sweep(quick_every=7)
@pytest.mark.parametrize(("kind", "layout"), BOUND_CASES)
def test_gradient_is_within_its_bound_of_the_true_mean(kind, layout):
    roundings = 2 if WRAPPERS[kind].all_reduces else 1
    for (baseline, exact, *compressed), peaks in run_ranks(one_gradient, kind, "auto", **LAYOUTS[layout]):
        torch.testing.assert_close(exact, baseline, rtol=1e-4, atol=1e-7)
        for gradient, bits, most in zip(compressed, (8, 4, 2, 1), (0.012, 0.18, 0.65, 0.95), strict=True):
            # A value is off by at most one level, which is the block's peak over half the levels.
            assert ((gradient - baseline).abs() <= 1.02 * roundings * peaks / 2 ** (bits - 1)).all()
            assert 0 < distance(gradient, baseline) < most


def remove_and_install_again(kind):
    baseline, optimizer, _ = plain(kind, None)
    train_steps(baseline, optimizer, range(3))
    model, optimizer, loco = plain(kind, {"weight_bits": 4} if kind in ("fsdp2", "hsdp") else {})
    model(**batch(9)).loss.backward()
    optimizer.zero_grad()
    loco.remove()
    train_steps(model, optimizer, range(3))
    restored, sent = weights(model), loco.stats()["loco/bytes_sent"]
    loco.install(model, optimizer)
    train_steps(model, optimizer, range(1))
    return weights(baseline), restored, sent, loco.stats()["loco/bytes_sent"]


@pytest.mark.parametrize("kind", ["fsdp2", "hsdp", "fsdp1", "fsdp1-hybrid", "ddp"])
def test_remove_restores_the_baseline(kind):
    for baseline, restored, sent, sent_again in run_ranks(remove_and_install_again, kind, **layout_for(kind)):
        assert torch.equal(restored, baseline)
        assert sent == sent_again > 0
