"""FSDP2's buffer differs by release. A parameter looked for in the wrong place would get another's gradient."""

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy
from torch.distributed.fsdp._fully_shard import _fsdp_collectives
from torch.distributed.tensor import Shard

from loco_hf import LoCoError, LoCoPlugin
from tests.probe import Probe, current_gradients, noise, probe_gradients
from tests.training import distance, layout_for, plain
from tests.workers import run_ranks

SHAPES = [(6, 50), (39, 7), (9, 31)]


def given(seed):
    return [noise(shape, seed + index) for index, shape in enumerate(SHAPES)]


def assert_like_baseline(ranks):
    for baseline, exact, compressed in ranks:
        torch.testing.assert_close(exact, baseline, rtol=1e-5, atol=1e-6)
        off = [distance(ours, theirs) for ours, theirs in zip(compressed, baseline, strict=True)]
        assert min(off) > 1e-3 and max(off) < 0.25


def with_a_bf16_gradient(kind):
    results = []
    for settings in (None, {"bits": 16}, {}):
        probe = Probe(SHAPES)
        probe.values[1].grad_dtype = torch.bfloat16
        model, _, _ = plain(kind, settings, probe)
        results.append(probe_gradients(model, given(0)))
    return results


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="this torch has no grad_dtype")
@pytest.mark.parametrize("kind", ["fsdp2", "hsdp"])
def test_a_buffer_that_is_ordered_by_gradient_dtype(kind):
    assert_like_baseline(run_ranks(with_a_bf16_gradient, kind, **layout_for(kind)))


def sharded_by_column(kind, shapes):
    results = []
    for settings in (None, {"bits": 16}, {"weight_bits": 4}):
        model, optimizer, _ = plain(kind, settings, Probe(shapes), shard_placement_fn=lambda _: Shard(1))
        inputs = [noise(shape, index) for index, shape in enumerate(shapes)]
        results.append(probe_gradients(model, inputs))
    optimizer.step()
    used = model(inputs).item()
    model.reshard()
    true = sum((each.full_tensor() * by).sum() for each, by in zip(model.parameters(), inputs, strict=True))
    # One delta's rounding is a tenth of it. Stale or misplaced weights would be off by all of it.
    assert used == pytest.approx(true.item(), rel=0.1)
    return results


@pytest.mark.parametrize("kind", ["fsdp2", "hsdp"])
@pytest.mark.parametrize("shapes", [[(6, 50), (39, 8)], SHAPES], ids=["even", "uneven"])
def test_parameters_that_are_sharded_by_column(kind, shapes):
    if shapes is SHAPES and not hasattr(_fsdp_collectives, "_pad_and_reorder_by_rank"):
        pytest.skip("this torch shards only evenly by column")
    assert_like_baseline(run_ranks(sharded_by_column, kind, shapes, **layout_for(kind)))


def unused_in_the_last_micro_batch(hold_back):
    results = []
    for settings in (None, {"bits": 16}, {}):
        model, _, _ = plain("hsdp", settings, Probe(SHAPES))
        getattr(model, hold_back)(False)
        model(given(0)).backward()
        getattr(model, hold_back)(True)
        model([None, *given(10)[1:]]).backward()
        results.append(current_gradients(model))
    return results


@pytest.mark.parametrize("hold_back", ["set_requires_gradient_sync", "set_requires_all_reduce"])
def test_a_gradient_that_only_an_earlier_micro_batch_made(hold_back):
    from torch.distributed.fsdp._fully_shard._fsdp_param_group import FSDPParamGroup

    if hold_back == "set_requires_all_reduce" and not hasattr(FSDPParamGroup, "_get_partial_reduce_grad"):
        pytest.skip("this torch cannot add partial sums of different parameters")
    assert_like_baseline(run_ranks(unused_in_the_last_micro_batch, hold_back, **layout_for("hsdp")))


def with_a_divide_factor():
    model, _, _ = plain("fsdp2", {"bits": 16}, Probe(SHAPES))
    mean = probe_gradients(model, given(0))
    model.set_gradient_divide_factor(8.0)
    return probe_gradients(model, given(0)), [each * dist.get_world_size() / 8 for each in mean]


def test_a_custom_divide_factor_is_read_from_the_op():
    for actual, expected in run_ranks(with_a_divide_factor):
        torch.testing.assert_close(actual, expected)


def fp64_weights_in_bf16():
    model, optimizer, _ = plain(
        "fsdp2", None, Probe(SHAPES).double(), mp_policy=MixedPrecisionPolicy(torch.bfloat16)
    )
    seen = []

    class Spy(_fsdp_collectives.DefaultReduceScatter):
        def __call__(self, output_tensor, **others):
            seen.append(output_tensor.dtype)
            output_tensor.zero_()

    model.set_custom_reduce_scatter(Spy())
    probe_gradients(model, given(0))
    model.set_custom_reduce_scatter(_fsdp_collectives.DefaultReduceScatter())
    try:
        LoCoPlugin().install(model, optimizer)
    except LoCoError as error:
        return seen, str(error)
    return seen, ""


def test_fp64_is_refused_exactly_where_it_would_travel():
    for (dtype,), refusal in run_ranks(fp64_weights_in_bf16):
        assert ("cannot compress torch.float64" in refusal) == (dtype == torch.float64)


def with_another_all_reduce():
    class Theirs(_fsdp_collectives.DefaultAllReduce):
        pass

    model, optimizer, _ = plain("hsdp-shard1", None, Probe(SHAPES))
    model.set_custom_all_reduce(Theirs())
    with pytest.raises(LoCoError, match=r"already has a communication hook \(Theirs\)"):
        LoCoPlugin().install(model, optimizer)


@pytest.mark.skipif(not hasattr(FSDPModule, "set_custom_all_reduce"), reason="this torch has no such hook")
def test_another_all_reduce_is_refused():
    run_ranks(with_another_all_reduce)
