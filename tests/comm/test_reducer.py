"""The exchange, fed chosen gradients through real wrappers."""

import time
from contextlib import ExitStack

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecision, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import Shard

from loco_hf import LoCoConfig, LoCoPlugin
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction
from tests.probe import Probe, current_gradients, noise, probe_gradients
from tests.training import MAIN_WRAPPERS, distance, layout_for, plain, tiny_llama, train_steps, weights
from tests.workers import device, run_ranks


def errors_by_parameter(kind, shapes, magnitudes, settings, **options):
    given = [
        noise(shape, index) * size for index, (shape, size) in enumerate(zip(shapes, magnitudes, strict=True))
    ]
    baseline, actual = (
        probe_gradients(plain(kind, each, Probe(shapes), **options)[0], given) for each in (None, settings)
    )
    return [distance(a, b) for a, b in zip(actual, baseline, strict=True) if b.numel()]


@pytest.mark.parametrize("kind", ["fsdp2", "fsdp1", "ddp"])
def test_tiny_and_huge_gradients_in_one_unit_keep_their_accuracy(kind):
    shapes, magnitudes = [(33, 7), (130,), (5, 41), (1, 90), (100,)], [1e-10, 1e6, 1e-10, 1.0, 1e-4]
    for errors in run_ranks(errors_by_parameter, kind, shapes, magnitudes, {}, world=3):
        assert all(0 < error < 0.25 for error in errors)


@pytest.mark.parametrize("layout", [{"world": 3}, {"world": 4, "per_node": 2}])
@pytest.mark.parametrize("kind", ["fsdp2", "fsdp1", "ddp"])
def test_a_model_so_small_that_ranks_own_nothing(kind, layout):
    ranks = run_ranks(errors_by_parameter, kind, [(1, 5), (2,)], [1, 1], {"bits": 8}, **layout)
    assert 0 < max(error for errors in ranks for error in errors) < 0.05


def with_fsdp2_option(kind, option):
    results = []
    for settings in (None, {"bits": 16}, {"bits": 8}, {"bits": 8, "scale": 25.0, "clip_value": 5.0}):
        options = {}
        if option == "fp16":
            options["mp_policy"] = MixedPrecisionPolicy(reduce_dtype=torch.float16)
        if option == "dim1":
            options["shard_placement_fn"] = lambda _: Shard(1)
        model, _, _ = plain(kind, settings, Probe([(9, 40), (6, 12)]), **options)
        # gloo has no PREMUL_SUM, so the baseline takes a factor only as a forced sum.
        if option == "sum" or (option == "factor" and settings is None):
            model.set_force_sum_reduction_for_comms(True)
        if option == "factor":
            model.set_gradient_divide_factor(5.0)
        results.append(torch.cat(probe_gradients(model, [noise((9, 40), 0), noise((6, 12), 1)])))
    return results


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        *(("fsdp2", option) for option in ("fp16", "sum", "factor", "dim1")),
        *((kind, option) for kind in ("hsdp", "hsdp-shard1") for option in ("fp16", "sum")),
    ],
)
def test_fsdp2_divisors_and_placements(kind, option):
    for baseline, exact, rounded, fixed in run_ranks(with_fsdp2_option, kind, option, **layout_for(kind)):
        assert distance(exact, baseline) < (2e-3 if option == "fp16" else 1e-6)
        assert distance(rounded, baseline) < 0.015
        assert distance(fixed, baseline) < 0.04


def in_bf16(kind):
    policy = {"mp_policy": MixedPrecisionPolicy(torch.bfloat16)}
    if kind == "fsdp1":
        policy = {"mixed_precision": MixedPrecision(torch.bfloat16, torch.bfloat16)}
    return [errors_by_parameter(kind, [(90, 40)], [1], each, **policy)[0] for each in ({"bits": 16}, {})]


@pytest.mark.parametrize("kind", ["fsdp2", "fsdp1"])
def test_bf16_gradients(kind):
    for exact, compressed in run_ranks(in_bf16, kind, world=3):
        assert exact < 2**-7
        assert 0.05 < compressed < 0.11


def error_of_the_sum(kind):
    errors = []
    for beta in (0, None):
        model, optimizer, _ = plain(kind, {"beta": beta}, Probe([(64, 64), (300,)]))
        baseline, _, _ = plain(kind, None, Probe([(64, 64), (300,)]))
        missed = 0
        for step in range(40):
            given = [noise((64, 64), step), noise((300,), -step)]
            missed += torch.cat(probe_gradients(model, given)) - torch.cat(probe_gradients(baseline, given))
            optimizer.step()
        errors.append(missed.norm().item())
    return errors


@pytest.mark.sweep(quick_every=4)
@pytest.mark.parametrize("kind", MAIN_WRAPPERS)
def test_feedback_halves_the_error_of_a_sum(kind):
    """Under DDP this needs the mean's own feedback too, and state that follows the rebuilt buckets."""
    for without, with_feedback in run_ranks(error_of_the_sum, kind, **layout_for(kind)):
        assert with_feedback < 0.5 * without


def with_buckets(sizes):
    results = []
    for megabytes in sizes:
        model, optimizer, _ = plain("ddp", {}, bucket_cap_mb=megabytes, gradient_as_bucket_view=megabytes < 1)
        results.append(train_steps(model, optimizer, range(4)))
    return results, model._get_ddp_logging_data()["rebuilt_bucket_sizes"].count(",")


def test_ddp_results_do_not_depend_on_the_buckets():
    for (one, many), commas in run_ranks(with_buckets, (25, 0.02), world=3):
        assert commas > 2
        assert one == many


def state_size(kind, settings):
    model = tiny_llama(hidden_size=128, intermediate_size=256)
    parameters = sum(parameter.numel() for parameter in model.parameters())
    model, optimizer, loco = plain(kind, settings, model)
    train_steps(model, optimizer, range(2))
    return sum(tensor.nbytes for tensor in loco.state_dict()["errors"].values()) / parameters


@pytest.mark.parametrize(
    ("kind", "settings", "low", "high"),
    [
        ("fsdp2", {}, 1, 1.07),
        ("fsdp1", {}, 1, 1.07),
        ("ddp", {}, 1.5, 1.5 * 1.07),
        ("fsdp2", {"error_bits": 4}, 0.5, 0.54),
        ("fsdp2", {"error_bits": 32}, 4, 4.05),
        ("fsdp2", {"beta": 0}, 0, 0),
        ("fsdp2", {"bits": 16}, 0, 0),
    ],
)
def test_bytes_of_state_for_each_parameter(kind, settings, low, high):
    assert all(low <= size <= high for size in run_ranks(state_size, kind, settings))


def largest_allocation_in_an_exchange():
    exchange = Exchange(LoCoConfig(), ["node"] * 2, device())
    reducer, size = exchange.reducer(dist.group.WORLD), 1 << 20
    exchange.connect(ExitStack())
    job = Reduction(Layout.flat([("weight", 0, size)], size // 2))
    source, out = noise((size,), 0).bfloat16(), torch.empty(size // 2, dtype=torch.bfloat16, device=device())
    reducer.reduce(job, source, out)
    with torch.profiler.profile(profile_memory=True) as profile:
        reducer.reduce(job, source, out)
    used = (max(event.self_cpu_memory_usage, event.self_device_memory_usage) for event in profile.events())
    return max(used) / size


def test_no_fp32_copy_of_the_gradient_is_made():
    """The largest allocation is the codes of the other rank's half."""
    assert all(0.25 < size < 0.3 for size in run_ranks(largest_allocation_in_an_exchange))


def on_subgroups(node_names):
    """Two groups of four, each across both nodes, and with its ranks dealt round-robin."""
    group, _ = dist.new_subgroups_by_enumeration([[0, 1, 2, 3], [4, 5, 6, 7]])
    exchange = Exchange(LoCoConfig(bits=8), node_names, device())
    reducer = exchange.reducer(group)
    exchange.connect(ExitStack())
    actual, expected = noise((1000,), 0), noise((1000,), 0)
    reducer.reduce(
        Reduction(reducer.all_reduce_layout([("a", 0, 300), ("b", 300, 700)]), replicate=True), actual, actual
    )
    dist.all_reduce(expected, group=group)
    return reducer.topology.nodes, distance(actual, expected / 4)


def test_hierarchy_is_found_within_a_subgroup():
    for nodes, error in run_ranks(on_subgroups, list("abababba"), world=8):
        assert nodes in (((0, 2), (1, 3)), ((0, 3), (1, 2)))
        assert 0 < error < 0.015


def test_unequal_nodes_fall_back_to_flat_with_one_warning():
    ranks = run_ranks(errors_by_parameter, "fsdp2", [(90, 40)], [1], {}, world=3, per_node=(2, 1))
    assert all(errors[0] < 0.11 for errors in ranks)
    assert "".join(ranks.output).count("nodes of unequal size (2, 1 ranks)") == 1
    assert "flat exchange" in ranks.output[0]


def two_models_in_one_backward():
    """Each model's exchange runs on its own thread, and on each rank a different one is held up."""
    shapes = [(50, 64)]
    (first, _, one), (second, _, other) = (plain("ddp", {"bits": 8}, Probe(shapes)) for _ in range(2))
    (one, other)[dist.get_rank()]._adapter._pipeline._first_waits.submit(
        torch.zeros(1, device=device()), lambda: time.sleep(0.3)
    )
    ones = torch.ones(shapes[0], device=device())
    (first([ones]) + second([-ones])).backward()
    return current_gradients(first)[0].unique().tolist(), current_gradients(second)[0].unique().tolist()


def test_two_models_exchanges_do_not_mix():
    assert run_ranks(two_models_in_one_backward) == [([1.0], [-1.0])] * 2


def sharded_as_a_list():
    results = []
    for settings in (None, {"bits": 16}):
        model = tiny_llama().to(device())
        mesh = init_device_mesh(device().type, (dist.get_world_size(),))
        fully_shard([model.model.norm, model.lm_head], mesh=mesh)
        model.unused = torch.nn.Parameter(torch.ones(7, device=device()))
        fully_shard(model, mesh=mesh).set_reduce_scatter_unused_params(True)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1, weight_decay=0.1)
        if settings:
            LoCoPlugin(LoCoConfig(**settings)).install(model, optimizer)
        train_steps(model, optimizer, range(2))
        results.append(weights(model))
    return results


def test_modules_that_share_a_unit_and_unused_parameters_sent_as_zeros():
    for baseline, exact in run_ranks(sharded_as_a_list, world=3):
        torch.testing.assert_close(exact, baseline, rtol=1e-4, atol=1e-6)


def fsdp1_with_its_divisor_changed():
    results = []
    for settings in (None, {"bits": 16}):
        model, optimizer, _ = plain("fsdp1", settings, Probe([(9, 40)]))
        model._gradient_postdivide_factor *= 5
        results += probe_gradients(model, [noise((9, 40), 0)])
        optimizer.step()
    return results


def test_fsdp1_keeps_its_own_divisors():
    for baseline, exact in run_ranks(fsdp1_with_its_divisor_changed):
        torch.testing.assert_close(exact, baseline)
