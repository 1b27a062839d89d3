"""megatron-core's DDP passes the suite of all wrappers, under every kind of parallelism."""

import functools
import inspect
import os
import re
import runpy

import pytest
import torch
import torch.distributed as dist
from megatron.core import parallel_state

from loco_hf import LoCoConfig, LoCoError, LoCoPlugin
from tests.frameworks.megatron.runs import MODES, build, start
from tests.frameworks.megatron_on_cpu import pretend_cuda
from tests.links import bits_per_value, bytes_across, run_on_two_hosts
from tests.training import distance, joined
from tests.workers import ON_GPU, ROOT, run_ranks

THREE_WAYS = (None, {"bits": 16}, {})


def updates(mode, settings_list, steps=3, micro_batches=1, **options):
    """For each of the settings: the losses, how far the master weights moved, and the model's weights."""
    results = []
    for settings in settings_list:
        run = build(mode, settings, **options)
        before = run.masters()
        losses = run.train(range(steps), micro_batches)
        if mode == "sharded-overlap":
            run.backward(steps, micro_batches)
        weights = {name: joined([each]) for name, each in run.named_parameters()}
        if "sharded" in mode:
            # An fp32 weight is its own master, and with weight_bits is rounded between steps.
            run.gather_exact()
        results.append((losses, run.masters() - before, weights))
    return results


def assert_tracks(results, tolerance=1e-4, label=None):
    """For the baseline, 16 bits and then any compressed runs. Weights would hide a wrong factor; updates do not."""
    (baseline_losses, baseline, _), (_, exact, _), *compressed = results
    assert distance(exact, baseline) < tolerance, label
    for losses, moved, _ in compressed:
        assert 0.005 < distance(moved, baseline) < 0.2, label
        assert losses == pytest.approx(baseline_losses, rel=0.01), label


def assert_same(first, second, pattern=""):
    """The last of `updates` left two ranks with the same weights, among those whose names match."""
    names = [name for name in first[-1][2] if re.search(pattern, name)]
    assert names
    assert all(torch.equal(first[-1][2][name], second[-1][2][name]) for name in names)


def every_mode():
    start()
    return {mode: updates(mode, THREE_WAYS, micro_batches=2) for mode in MODES}


def test_16_bits_match_the_baseline_and_4_bits_track_it_on_three_ranks():
    ranks = run_ranks(every_mode, world=3)
    for modes in ranks:
        for mode, results in modes.items():
            assert_tracks(results, label=mode)
            assert_same(results, ranks[0][mode])
    assert "attached to Megatron DDP on 3 ranks" in ranks.output[0]
    assert "attached to Megatron DDP (distributed optimizer) on 3 ranks" in ranks.output[0]


def one_gradient(mode):
    start()
    alone = build(mode, None)
    alone.chunks[0].config.finalize_model_grads_func = None
    alone.backward(0)
    peaks = torch.stack([each.main_grad.abs().max() for _, each in alone.named_parameters()])
    dist.all_reduce(peaks, dist.ReduceOp.MAX)
    for (_, each), peak in zip(alone.named_parameters(), peaks, strict=True):
        each.main_grad.fill_(peak)
    results = []
    for settings in (None, {"bits": 16}, {"bits": 8}, {"bits": 4}, {"bits": 2}, {"bits": 1}):
        run = build(mode, settings)
        run.backward(0)
        results.append(run.gradients())
    return results, alone.gradients()


@pytest.mark.parametrize("mode", ["replicated", "sharded"])
@pytest.mark.parametrize(("world", "per_node"), [(3, 3), (4, 2)])
def test_gradient_is_within_its_bound_of_the_true_mean(mode, world, per_node):
    roundings = 2 if mode == "replicated" else 1
    for (baseline, exact, *compressed), peaks in run_ranks(
        one_gradient, mode, world=world, per_node=per_node
    ):
        torch.testing.assert_close(exact, baseline, rtol=1e-4, atol=1e-7)
        for gradient, bits, most in zip(compressed, (8, 4, 2, 1), (0.012, 0.18, 0.65, 0.95), strict=True):
            assert ((gradient - baseline).abs() <= 1.02 * roundings * peaks / 2 ** (bits - 1)).all()
            assert 0 < distance(gradient, baseline) < most


BF16 = {"dtype": torch.bfloat16}
# The options, and how near 16 bits must come to the baseline.
SUPPORTED = {
    "averaged in the collective": ({"ddp": {"average_in_collective": True}}, 1e-4),
    "loss by token": ({"model": {"calculate_per_token_loss": True}}, 1e-4),
    "bf16": (BF16, 0.02),
    "bf16, fp32 main gradients": ({**BF16, "ddp": {"grad_reduce_in_fp32": True}}, 0.005),
}


def every_setting():
    start()
    return {
        (mode, label): updates(mode, THREE_WAYS, 2, **options)
        for mode in ("replicated", "sharded-overlap")
        for label, (options, _) in SUPPORTED.items()
    }


def test_settings_that_change_the_path_are_supported():
    for cases in run_ranks(every_setting):
        for (mode, label), results in cases.items():
            assert_tracks(results, SUPPORTED[label][1], (mode, label))


def in_parallel(parallelism, micro_batches=1, **options):
    start(**parallelism)
    weights = ({"weight_bits": 8}, {"weight_bits": 4})
    return {
        "replicated": updates("replicated", THREE_WAYS, 3, micro_batches, **options),
        "sharded": updates("sharded", (*THREE_WAYS, weights[0]), 3, micro_batches, **options),
        "sharded-overlap": updates("sharded-overlap", (*THREE_WAYS, weights[1]), 3, micro_batches, **options),
    }


def assert_all_track(ranks):
    for modes in ranks:
        for mode, results in modes.items():
            assert_tracks(results, label=mode)


def test_tensor_parallel_ranks_keep_their_shared_weights_identical():
    ranks = run_ranks(in_parallel, {"tensor_model_parallel_size": 2}, world=4, per_node=2)
    assert_all_track(ranks)
    for mode, results in ranks[0].items():
        assert_same(results, ranks[2][mode])
        assert_same(results, ranks[1][mode], "layernorm|position_embeddings")


@pytest.mark.parametrize("virtual", [None, 2])
def test_pipeline_stages_keep_their_tied_embedding_identical(virtual):
    parallelism = {"pipeline_model_parallel_size": 2, "virtual_pipeline_model_parallel_size": virtual}
    ranks = run_ranks(in_parallel, parallelism, 2, world=4)
    assert_all_track(ranks)
    for mode, results in ranks[0].items():
        assert_same(results, ranks[1][mode])
        [first] = [each for name, each in results[-1][2].items() if "word_embeddings" in name]
        [last] = [each for name, each in ranks[2][mode][-1][2].items() if "output_layer" in name]
        assert torch.equal(first, last)


@pytest.mark.parametrize("world", [4, 2])
def test_experts_use_their_own_groups(world):
    """With two ranks an expert has no replica."""
    model = {"num_moe_experts": 2, "moe_token_dispatcher_type": "allgather", "add_bias_linear": False}
    ranks = run_ranks(in_parallel, {"expert_model_parallel_size": 2}, model=model, world=world)
    assert_all_track(ranks)
    for mode, results in ranks[0].items():
        assert_same(results, ranks[1][mode], "^(?!.*experts)")
        if world == 4:
            assert_same(results, ranks[2][mode])


def overflow():
    start(tensor_model_parallel_size=dist.get_world_size() // 2)
    results = []
    for mode, settings in (("sharded", None), ("replicated", {}), ("sharded-overlap", {"weight_bits": 4})):
        run = build(mode, settings, torch.float16)
        scales, norms = [], []
        for step in range(7):
            run.train([step], spoil=(2, 3))
            scales.append(run.optimizer.get_loss_scale().item())
            norms.append(run.loco and run.loco.stats()["loco/error_norm"])
        if mode != "replicated":
            run.gather_exact()
        results.append((scales, norms, run.weights()))
    return results, build("sharded", None, torch.float16).weights()


def test_overflow_on_one_rank_skips_the_step_and_clears_the_error_on_all():
    for ((baseline_scales, _, baseline), *compressed), initial in run_ranks(overflow, world=4):
        for scales, norms, weights in compressed:
            assert scales == baseline_scales and len(set(scales)) > 1
            assert norms[2] == norms[3] == 0
            # The error is kept without the loss scale, which is 128 or more.
            assert all(0 < norm < 1 for norm in (*norms[:2], *norms[4:]))
            assert distance(weights - initial, baseline - initial) < 0.2


def resume(folder):
    start()
    results = {}
    for mode, weight_bits, dtype in (
        ("replicated-overlap", None, torch.float32),
        ("sharded", None, torch.bfloat16),
        ("sharded", 4, torch.float32),
        ("sharded", 8, torch.bfloat16),
        ("sharded-overlap", 4, torch.bfloat16),
        ("sharded-overlap", 8, torch.float32),
    ):
        settings = {"reset_interval": 4, "weight_bits": weight_bits}
        runs = [build(mode, settings, dtype) for _ in range(2)]
        runs[0].train(range(3))
        saved = runs[0].save(folder)
        runs[1].load(folder, saved)
        ends = [(run.train(range(3, 6)), run.masters(), run.loco.stats()) for run in runs]
        # Going back in a run that has moved on must work too.
        runs[0].load(folder, saved)
        ends.append((runs[0].train(range(3, 6)), runs[0].masters(), runs[0].loco.stats()))
        results[mode, weight_bits] = ends
        dist.barrier()
    return results


def test_resume_is_exact(tmp_path):
    for cases in run_ranks(resume, tmp_path):
        for label, (straight, *others) in cases.items():
            for losses, masters, stats in others:
                assert losses == straight[0] and torch.equal(masters, straight[1]), label
                assert stats["loco/resets"] == 1 and stats["loco/error_norm"] > 0


def masters_stay_exact():
    """With a gradient that does not depend on the weights, rounding them must change nothing at all."""
    start()
    for weight_bits, dtype in (
        (8, torch.float32),
        (4, torch.float32),
        (8, torch.bfloat16),
        (4, torch.bfloat16),
    ):
        runs = [build("sharded", {"weight_bits": bits}, dtype) for bits in (None, weight_bits)]
        for run in runs:
            generator = torch.Generator().manual_seed(dist.get_rank())
            for _ in range(4):
                for _, each in run.named_parameters():
                    each.main_grad.copy_(0.02 * torch.randn(each.shape, generator=generator))
                run.chunks[0].finish_grad_sync()
                run.optimizer.step()
        exact, rounded = runs
        assert 0 < distance(rounded.weights(), exact.weights()) < 0.01
        with pytest.raises(LoCoError, match="rounded weights"):
            rounded.chunks[0].state_dict()
        if weight_bits == 8:
            rounded.chunks[0].module.sharded_state_dict()
        else:
            rounded.loco.remove()
        assert torch.equal(rounded.masters(), exact.masters())
        torch.testing.assert_close(
            rounded.chunks[0].state_dict(), exact.chunks[0].state_dict(), rtol=0, atol=0
        )


def test_master_weights_and_saved_models_stay_exact():
    run_ranks(masters_stay_exact, world=4, per_node=2)


def never_stale():
    start()

    def edit_and_reload(run):
        run.named_parameters()[0][1].data.fill_(0.5)
        run.optimizer.reload_model_params()

    def edit_masters(run):
        for each in run.optimizer.get_parameters():
            each.data.normal_(std=0.1)

    def load(run):
        run.chunks[0].load_state_dict(other)
        run.optimizer.reload_model_params()

    other = build("sharded", None, model={"init_method_std": 0.1}).chunks[0].state_dict()
    for mode, dtype in (
        ("sharded", torch.float32),
        ("sharded", torch.bfloat16),
        ("sharded-overlap", torch.bfloat16),
    ):
        run = build(mode, {"weight_bits": 4}, dtype, optimizer={"lr": 0.01})
        for edit in (edit_and_reload, edit_masters, load):
            run.train(range(2))
            before = run.weights()
            edit(run)
            run.train([2])
            run.backward(3)
            used = run.weights()
            run.gather_exact()
            assert distance(run.weights(), before) > 0.1, (mode, edit)
            assert distance(used, run.weights()) < 1e-3, (mode, edit)

    # An edit between the step and its overlapped gather, as when swapping in averaged weights to evaluate.
    run.train(range(3))
    edited = run.named_parameters()[0][1]
    edited.data.copy_(torch.linspace(-1, 1, edited.numel()).view_as(edited))
    expected = joined([edited])
    run.backward(3)
    assert torch.equal(joined([edited]), expected)
    # The master was not edited, so the next step takes the weight back.
    run.optimizer.step()
    run.backward(4)
    used = joined([edited])
    run.gather_exact()
    assert torch.equal(used, joined([edited])) and distance(used, expected) > 0.5


def test_edited_or_loaded_weights_are_never_taken_from_a_stale_copy():
    run_ranks(never_stale)


def remove_and_install_again(mode):
    start()
    baseline, run = build(mode, None), build(mode, {"weight_bits": 4} if "sharded" in mode else {})
    with pytest.raises(LoCoError, match="already installed"):
        LoCoPlugin().install(run.chunks, run.optimizer)
    for each in (baseline, run):
        each.backward(9)
    run.loco.remove()
    for each in (baseline, run):
        each.train(range(2))
    assert torch.equal(run.masters(), baseline.masters())
    run.loco.install(run.chunks[0], run.optimizer)
    run.train([2])
    assert run.loco.stats()["loco/bytes_sent"] > 0
    with pytest.raises(LoCoError, match="has not called LoCo's hook"):
        run.optimizer.step()


@pytest.mark.parametrize("mode", ["replicated", "sharded-overlap"])
def test_remove_restores_the_baseline(mode):
    run_ranks(remove_and_install_again, mode)


def megatrons_own_options():
    start()
    baseline, run = build("sharded", None), build("sharded", {})
    # It came with 0.16.
    if "force_all_reduce" in inspect.signature(run.chunks[0].finish_grad_sync).parameters:
        for each in (baseline, run):
            each.chunks[0].config.finalize_model_grads_func = None
            each.backward(0)
            each.chunks[0].finish_grad_sync(force_all_reduce=True)
            each.optimizer.step()
        assert torch.equal(run.weights(), baseline.weights())

    run = build("replicated", None)
    optimizer = torch.optim.SGD(run.chunks[0].parameters(), lr=0.1)
    loco = LoCoPlugin().install(run.chunks[0], optimizer)
    run.backward(0)
    for each in run.chunks[0].parameters():
        each.grad = each.main_grad
    optimizer.step()
    assert loco.state_dict()["steps"] == 1

    run = build("sharded", {}, ddp={"check_for_nan_in_grad": True})
    run.named_parameters()[0][1].main_grad.fill_(float("nan"))
    with pytest.raises(RuntimeError, match="found NaN in local grad norm"):
        run.chunks[0].finish_grad_sync()


def test_forced_all_reduce_a_torch_optimizer_and_the_check_for_nan_still_work():
    run_ranks(megatrons_own_options)


def refusals():
    start()
    with pytest.raises(LoCoError, match="use_distributed_optimizer=True"):
        build("replicated", {"weight_bits": 8})
    run = build("sharded", None)
    install = LoCoPlugin(LoCoConfig(weight_bits=8)).install
    with pytest.raises(LoCoError, match="needs Megatron's distributed optimizer"):
        install(run.chunks, torch.optim.SGD(run.chunks[0].parameters()))
    with pytest.raises(LoCoError, match="whole list"):
        install(build("sharded", None).chunks, run.optimizer)
    # These need CUDA or Transformer Engine to start, so they are turned on in a run that is built already.
    for config, key, value, message in (
        (run.chunks[0].ddp_config, "num_distributed_optimizer_instances", 2, "optimizer_instances=1"),
        (run.parts[0].config, "use_precision_aware_optimizer", True, "use_precision_aware_optimizer"),
        (run.chunks[0].buffers[0], "param_dtype", torch.uint8, "fp8_param_gather"),
    ):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(LoCoError, match=message):
            patch.setattr(config, key, value)
            install(run.chunks, run.optimizer)
    del run.chunks[0].buffers[0].param_index_map
    with pytest.raises(LoCoError, match=r"param_index_map.*megatron-core 0\.15 to"):
        install(run.chunks, run.optimizer)
    parallel_state.destroy_model_parallel()
    parallel_state.initialize_model_parallel(tensor_model_parallel_size=2)
    with pytest.raises(LoCoError, match="no data-parallel group of more than one rank"):
        build("sharded", {})


def test_what_is_not_supported_is_refused_by_its_key():
    run_ranks(refusals)


def traffic():
    """Bits a value for the reduce and for the gather."""
    start()
    results = {}
    for mode, bits in (("replicated", None), ("sharded", 8), ("sharded", 4)):
        run = build(mode, {"weight_bits": bits}, model={"hidden_size": 256, "ffn_hidden_size": 512})
        # The first three steps carry the self-check's sample too.
        run.train(range(3))
        counts = run.loco._adapter.exchange.traffic
        counts.total = counts.total_without_loco = 0
        sent = bytes_across(functools.partial(run.backward, 1)), bytes_across(run.optimizer.step)
        # The barriers around each count cross the link too, which shows on so small a model.
        barriers = min(bytes_across(lambda: None) for _ in range(3))
        results[mode, bits] = [bits_per_value(each - barriers, len(run.weights())) for each in sent]
        # Without LoCo, fp32 values cross the link twice in a step.
        left = sum(results[mode, bits]) / 64
        assert 1 - run.loco.stats()["loco/traffic_saved"] == pytest.approx(left, rel=0.05)
    return results


@pytest.mark.parametrize("per_host", [1, 2])
def test_bits_on_the_link(per_host):
    for bits in run_on_two_hosts(traffic, per_host=per_host):
        print(bits)
        assert 8.75 < bits["replicated", None][0] <= 8.9
        assert 4.3 < bits["sharded", 8][0] <= 4.5 and 8.2 < bits["sharded", 8][1] <= 8.5
        assert 4.3 < bits["sharded", 4][0] <= 4.5 and 4.2 < bits["sharded", 4][1] <= 4.4


def example():
    os.environ["LOCO_WEIGHT_BITS"] = "4"
    if not ON_GPU:
        pretend_cuda()
    runpy.run_path(str(ROOT / "examples/megatron_gpt.py"))


def test_the_example_learns():
    output = run_ranks(example, join=False).output[0]
    losses = [float(loss) for loss in re.findall(r"loss ([\d.]+),", output)]
    assert "4-bit weight changes" in output
    assert losses[-1] < losses[0] / 2
