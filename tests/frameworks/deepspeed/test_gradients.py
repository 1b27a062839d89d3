"""DeepSpeed ZeRO-1, 2 and 3 pass the suite of all wrappers, and each setting is supported or refused."""

import functools
import os
import shutil
from unittest import mock

import deepspeed
import pytest
import torch
import torch.distributed as dist
from accelerate import Accelerator, DeepSpeedPlugin
from accelerate.state import AcceleratorState
from deepspeed.moe.layer import MoE
from deepspeed.moe.utils import split_params_into_different_moe_groups_for_optimizer
from deepspeed.runtime.sequence_parallel import parallel_state_sp
from torch import nn
from torch.utils.checkpoint import checkpoint
from transformers import Trainer, TrainingArguments

from loco_hf import LoCoCallback, LoCoConfig, LoCoError, LoCoPlugin
from loco_hf.comm import coalescing, pipeline, plans
from loco_hf.comm.coalescing import CoalescingBuffer
from loco_hf.comm.link import Link
from tests.frameworks.deepspeed.engines import (
    ALIGNED,
    BF16,
    FP16,
    FP32_SUMS,
    LOSES_GRADIENTS,
    Branches,
    config_for,
    engine_for,
    engine_steps,
    full_gradients,
    loss_of,
    masters,
)
from tests.links import bits_per_value, bytes_across, run_on_two_hosts
from tests.training import batch, dataset, distance, joined, logged, tiny_llama, trainer_arguments
from tests.workers import device, run_ranks

STAGES = pytest.mark.parametrize("stage", [1, 2, 3])
OFFLOAD = {"offload_optimizer": {"device": "cpu"}}
TWO_MICRO_BATCHES = {"gradient_accumulation_steps": 2}


def updates(stage, settings_list, steps=4, make=dict, **changes):
    """For each of the settings: the losses, how far the master weights moved, and LoCo's figures."""
    results = []
    for settings in settings_list:
        engine, loco = engine_for(stage, settings, **make(), **changes)
        before = masters(engine)
        losses = engine_steps(engine, range(steps))
        results.append((losses, masters(engine) - before, loco and loco.stats()))
    return results


def assert_tracks(results, tolerance=1e-4, label=None, least_ratio=3.1):
    """For the baseline, 16 bits and 4 bits. It compares updates, since weights would hide a wrong factor."""
    (baseline_losses, baseline, _), (_, exact, _), (losses, compressed, stats) = results
    assert distance(exact, baseline) < tolerance, label
    assert 0.005 < distance(compressed, baseline) < 0.15, label
    assert losses == pytest.approx(baseline_losses, rel=0.01), label
    assert least_ratio < stats["loco/compression_ratio"] < 16 / 4.375 + 1e-9, label
    assert 0.01 < stats["loco/gradient_error"] < 0.25, label


THREE_WAYS = (None, {"bits": 16}, {})
# Biases and gates travel exactly, and are a large part of these tiny models.
RATIO_WITH_BIASES = 1.9


@STAGES
def test_16_bits_match_the_baseline_and_4_bits_track_it_on_three_ranks(stage):
    ranks = run_ranks(updates, stage, THREE_WAYS, world=3)
    for results in ranks:
        assert_tracks(results)
    assert f"attached to DeepSpeed ZeRO-{stage} on 3 ranks" in ranks.output[0]


def one_gradient(stage):
    alone = tiny_llama().to(device())
    alone(**batch(0)).loss.backward()
    peaks = torch.cat([each.grad.abs().max().expand(each.numel()) for each in alone.parameters()])
    dist.all_reduce(peaks, dist.ReduceOp.MAX)
    results = []
    for settings in (None, {"bits": 16}, {"bits": 8}, {"bits": 4}, {"bits": 2}, {"bits": 1}):
        engine, _ = engine_for(stage, settings)
        engine.backward(loss_of(engine, 0))
        results.append(full_gradients(engine))
    return results, peaks.cpu()


@pytest.mark.parametrize(("stage", "world", "per_node"), [(1, 3, 3), (2, 3, 3), (3, 3, 3), (2, 4, 2)])
def test_gradient_is_within_its_bound_of_the_true_mean(stage, world, per_node):
    for (baseline, exact, *compressed), peaks in run_ranks(
        one_gradient, stage, world=world, per_node=per_node
    ):
        torch.testing.assert_close(exact, baseline, rtol=1e-4, atol=1e-7)
        for gradient, bits, most in zip(compressed, (8, 4, 2, 1), (0.012, 0.18, 0.65, 0.95), strict=True):
            assert ((gradient - baseline).abs() <= 1.02 * peaks / 2 ** (bits - 1)).all()
            assert 0 < distance(gradient, baseline) < most


NO_SCATTER = {"reduce_scatter": False}
# The stages, the config, and how near 16 bits must come to the baseline.
SUPPORTED = {
    "overlap": ((1, 2), {"zero": {"overlap_comm": True}, **TWO_MICRO_BATCHES}, 1e-4),
    "no overlap, not contiguous": (
        (3,),
        {"zero": {"overlap_comm": False, "contiguous_gradients": False}},
        1e-4,
    ),
    "one bucket, clipping": ((2, 3), {"zero": {"reduce_bucket_size": 10**5}, "gradient_clipping": 0.1}, 1e-4),
    "round robin, aligned": (
        (2,),
        {"zero": {"round_robin_gradients": True, **ALIGNED}},
        1e-4,
    ),
    "round robin": ((1, 2), {"zero": {"round_robin_gradients": True}}, 1e-4),
    "predivide": ((1, 2), {"zero": NO_SCATTER, "gradient_predivide_factor": 4.0}, 1e-4),
    "prescale": ((2,), {"zero": NO_SCATTER, "prescale_gradients": True}, 1e-4),
    "unmanaged": ((1, 2, 3), {"managed_gradient_accumulation": False}, 1e-4),
    "offload": ((1, 2, 3), {"zero": OFFLOAD, **TWO_MICRO_BATCHES}, 1e-4),
    "parameter offload": ((3,), {"zero": {**OFFLOAD, "offload_param": {"device": "cpu"}}}, 1e-4),
    "hpZ": ((3,), {"zero": {"zero_hpz_partition_size": 2}}, 1e-4),
    "bf16 on the wire": ((2, 3), {"communication_data_type": "bf16"}, 0.005),
    "bf16": ((1, 2, 3), BF16, 0.01),
    "bf16, fp32 sums": ((2, 3), {**FP32_SUMS, **TWO_MICRO_BATCHES}, 0.01),
    "bf16, fp32 wire": ((2,), {**FP32_SUMS, "communication_data_type": "fp32", **TWO_MICRO_BATCHES}, 1e-4),
    "bf16, fp32 sums, offload": ((1, 2), {**FP32_SUMS, "zero": OFFLOAD, **TWO_MICRO_BATCHES}, 0.01),
    "autocast with a scaler": ((2,), {"torch_autocast": {"enabled": True, "dtype": "float16"}}, 0.01),
    "autocast": ((2, 3), {"torch_autocast": {"enabled": True, "dtype": "bfloat16"}}, 0.01),
}


def sound(stage, changes):
    """Leave out what an older DeepSpeed itself gets wrong with offload. A test below shows that it does."""
    if not (LOSES_GRADIENTS and "offload_optimizer" in changes.get("zero", {})):
        return changes
    faulty = {"gradient_accumulation_steps", *["data_types"] * (stage == 1)}
    return {key: value for key, value in changes.items() if key not in faulty}


def every_setting(stage):
    cases = {label: changes for label, (stages, changes, _) in SUPPORTED.items() if stage in stages}
    return {
        label: updates(stage, THREE_WAYS, 2, branches, **sound(stage, changes))
        for label, changes in cases.items()
    }


@STAGES
def test_settings_that_change_the_path_are_supported(stage):
    for cases in run_ranks(every_setting, stage):
        for label, results in cases.items():
            assert_tracks(results, SUPPORTED[label][2], label, RATIO_WITH_BIASES)


def branches():
    return {"model": Branches()}


def accumulate_on_nodes(stage):
    settings = (*THREE_WAYS, {"accumulate_in_node": False})
    return [
        updates(stage, settings, 4, branches, gradient_accumulation_steps=4, **changes)
        for changes in ({}, {**FP32_SUMS, "zero": {} if LOSES_GRADIENTS else OFFLOAD})
    ]


@pytest.mark.parametrize(("stage", "world"), [(2, 4), (3, 4)])
def test_nodes_exchange_once_a_step_even_what_the_last_micro_batch_leaves_out(stage, world):
    ranks = run_ranks(accumulate_on_nodes, stage, world=world, per_node=world // 2)
    for cases in ranks:
        for (*results, each_time), tolerance in zip(cases, (1e-4, 0.01), strict=True):
            assert_tracks(results, tolerance, least_ratio=RATIO_WITH_BIASES)
            assert distance(each_time[1], results[0][1]) < 0.15
    once, each_time = (sum(cases[0][way][2]["loco/bytes_sent"] for cases in ranks) for way in (2, 3))
    assert each_time > 3 * once


def reentrant(stage):
    def make():
        model = tiny_llama()
        model.gradient_checkpointing_enable({"use_reentrant": True})
        return {"model": model}

    return updates(stage, THREE_WAYS, 2, make, **TWO_MICRO_BATCHES)


@pytest.mark.parametrize("stage", [2, 3])
def test_nodes_hold_gradients_under_reentrant_checkpointing(stage):
    for results in run_ranks(reentrant, stage, per_node=1):
        assert_tracks(results)


class Looping(Branches):
    """One layer gets a gradient in each of three nested backward passes."""

    def __init__(self):
        super().__init__()
        self.middle = self.loop

    def loop(self, hidden):
        for layer in (self.never, self.sometimes) * 3:
            hidden = checkpoint(layer, hidden, use_reentrant=True)
        return [hidden]


def looping(most_under_way):
    pipeline.MAX_BYTES_IN_FLIGHT = most_under_way
    return updates(3, THREE_WAYS, 2, lambda: {"model": Looping()}, zero={"reduce_bucket_size": 100})


@pytest.mark.skipif(LOSES_GRADIENTS, reason="this DeepSpeed keeps only the last of the layer's gradients")
def test_a_gradient_that_arrives_late_spares_the_next_of_its_parameter():
    for results in run_ranks(looping, 7000):
        assert_tracks(results)


def joined_and_in_place(stage, cases):
    """With little room and short chunks, the buffer is emptied during backward, and cuts through parameters."""

    def train(room, slice_values, changes):
        with (
            mock.patch.object(coalescing, "MAX_BYTES", room),
            mock.patch.object(plans, "CHUNK_VALUES", slice_values),
        ):
            engine, loco = engine_for(stage, {}, Branches(), **sound(stage, TWO_MICRO_BATCHES | changes))
            with mock.patch.object(
                CoalescingBuffer, "put", autospec=True, side_effect=CoalescingBuffer.put
            ) as put:
                engine_steps(engine, range(4))
        return put.call_count, masters(engine), loco.stats()["loco/bytes_sent"]

    ways = (0, 1 << 27), (1 << 29, 1 << 27), (1700, 1000)
    return [[train(*way, changes) for way in ways] for changes in cases]


@pytest.mark.parametrize(
    ("stage", "layout", "cases"),
    [
        (1, {"world": 3}, [{"zero": {"overlap_comm": True}}, {**FP32_SUMS, "zero": OFFLOAD}]),
        (2, {"world": 3}, [{**BF16, "zero": OFFLOAD, "communication_data_type": "fp32"}]),
        (2, {"world": 4, "per_node": 2}, [{"zero": {"overlap_comm": True}}, FP32_SUMS]),
    ],
)
def test_buckets_that_travel_together_give_the_same_bits(stage, layout, cases):
    for results in run_ranks(joined_and_in_place, stage, cases, **layout):
        for (none, in_place, sent), *together in results:
            assert none == 0
            assert all(puts and torch.equal(own, in_place) and same == sent for puts, own, same in together)


def load_of_the_busiest_owner(room):
    """What arrives at the busiest node in each exchange, over what arrives at the average one."""
    coalescing.MAX_BYTES = room
    engine, _ = engine_for(2, {})
    with mock.patch.object(Link, "start_scatter", autospec=True, side_effect=Link.start_scatter) as post:
        engine_steps(engine, [0])
    codes = [call.args[2] for call in post.call_args_list if call.args[1].dtype == torch.uint8]
    sizes = torch.tensor(codes).float()
    return (sizes.amax(dim=1).sum() / sizes.mean(dim=1).sum()).item()


def test_all_nodes_receive_at_once_though_each_bucket_has_one_owner():
    together, alone = (
        run_ranks(load_of_the_busiest_owner, room, world=4, per_node=1) for room in (1 << 29, 0)
    )
    assert max(together) < 1.05 and min(alone) > 3.5


def against_plain_torch(stage, make, micro_batches, changes):
    """How far two steps of DeepSpeed alone are from plain torch's, and what the self-check says of them."""
    model = make().to(device())
    trained = [each for each in model.parameters() if each.requires_grad]
    optimizer, start = torch.optim.SGD(trained, lr=0.1, momentum=0.5), joined(trained)
    for step in range(2 * micro_batches):
        (model(**batch(step)) / micro_batches).backward()
        if (step + 1) % micro_batches == 0:
            for each in trained:
                each.grad = torch.zeros_like(each) if each.grad is None else each.grad / dist.get_world_size()
                dist.all_reduce(each.grad)
            optimizer.step()
            optimizer.zero_grad()
    run = functools.partial(
        updates, stage, steps=2 * micro_batches, make=lambda: {"model": make()}, **changes
    )
    ((_, moved, _),) = run([None], gradient_accumulation_steps=micro_batches)
    try:
        run([{"bits": 16}], gradient_accumulation_steps=micro_batches)
    except LoCoError as error:
        return distance(moved, joined(trained) - start), str(error)
    return distance(moved, joined(trained) - start), None


@pytest.mark.parametrize(
    "case",
    [
        (1, Branches, 2, {"zero": OFFLOAD}),
        (1, Branches, 2, {**FP32_SUMS, "zero": OFFLOAD}),
        (2, Branches, 2, {"zero": OFFLOAD}),
        (3, Branches, 2, {"zero": OFFLOAD}),
        (3, Looping, 1, {"zero": {"reduce_bucket_size": 100}}),
    ],
)
def test_the_self_check_stops_a_run_only_where_deepspeed_is_wrong_by_itself_and_says_so(case):
    for error_without_loco, message in run_ranks(against_plain_torch, *case):
        if error_without_loco < 0.05:
            assert message is None
        else:
            assert LOSES_GRADIENTS and "a fault in this DeepSpeed" in message


def discard_a_micro_batch():
    results = []
    for settings in (None, {"bits": 16}):
        engine, _ = engine_for(3, settings, **TWO_MICRO_BATCHES)
        engine.backward(loss_of(engine, 9))
        engine.optimizer.zero_grad()
        engine_steps(engine, range(2))
        results.append(masters(engine))
    return results


def test_zero_grad_drops_what_the_node_holds():
    for baseline, exact in run_ranks(discard_a_micro_batch, per_node=1):
        torch.testing.assert_close(exact, baseline, rtol=1e-4, atol=1e-6)


def with_experts(stage, expert_ranks):
    def make():
        model = Branches(
            lambda: MoE(44, nn.Linear(44, 44), num_experts=4, ep_size=expert_ranks, use_rts=False)
        )
        group = {"params": [each for each in model.parameters() if each.requires_grad], "name": "all"}
        return {"model": model, "groups": split_params_into_different_moe_groups_for_optimizer(group)}

    return updates(stage, THREE_WAYS, make=make, zero={"reduce_bucket_size": 10**5})


@pytest.mark.parametrize(("stage", "world"), [(2, 4), (1, 2)])
def test_experts_use_their_own_groups(stage, world):
    for results in run_ranks(with_experts, stage, 2, world=world):
        assert_tracks(results, least_ratio=RATIO_WITH_BIASES)


def with_sequence_parallelism(stage):
    deepspeed.init_distributed()
    parallel_state_sp.initialize_sequence_parallel(2)
    return updates(stage, THREE_WAYS, 2, mpu=parallel_state_sp)


@pytest.mark.parametrize("stage", [2, 3])
def test_sequence_parallel_ranks_are_summed(stage):
    for results in run_ranks(with_sequence_parallelism, stage):
        assert_tracks(results)


def overflow(stage):
    results = []
    for settings in (None, {}):
        engine, loco = engine_for(stage, settings, **FP16)
        before, scales, norms = masters(engine), [], []
        for step in range(8):
            engine_steps(engine, [step], spoil=(1, 2))
            scales.append((engine.optimizer.loss_scale, engine.skipped_steps))
            norms.append(loco and loco.stats()["loco/error_norm"])
        results.append((scales, masters(engine) - before, norms))
    return results


@STAGES
def test_overflow_on_one_rank_skips_the_step_and_leaves_no_error(stage):
    for (baseline_scales, baseline, _), (scales, compressed, norms) in run_ranks(overflow, stage):
        assert scales == baseline_scales
        assert scales[-1][1] == 2 and len({scale for scale, _ in scales}) > 1
        assert distance(compressed, baseline) < 0.15
        assert norms[1] == norms[2] == 0
        # The error is kept without the loss scale, which is 128 or more.
        assert all(0 < norm < 1 for norm in (norms[0], *norms[3:]))


def resume(stage, folder):
    settings = {"reset_interval": 4}
    engine, loco = engine_for(stage, settings, **BF16)
    engine_steps(engine, range(2))
    engine.save_checkpoint(folder / "here")
    engine_steps(engine, range(2, 6))
    if dist.get_rank() == 0:
        shutil.move(folder / "here", folder / "there")
    dist.barrier()
    results = [(masters(engine), loco.stats())]
    for forget in (False, True):
        engine, loco = engine_for(stage, settings, **BF16)
        engine.load_checkpoint(folder / "there")
        if forget:
            loco.reset()
        engine_steps(engine, range(2, 6))
        results.append((masters(engine), loco.stats()))
    engine, _ = engine_for(stage, None, **BF16)
    engine.load_checkpoint(folder / "there")
    return results, engine.global_steps


@STAGES
def test_the_engines_checkpoints_resume_exactly(stage, tmp_path):
    for (straight, resumed, without_error), steps_without_loco in run_ranks(resume, stage, tmp_path):
        assert torch.equal(resumed[0], straight[0])
        if stage == 3:
            # A new engine gathers more in its first step, in which it has no trace of the model yet.
            assert resumed[1].pop("loco/traffic_saved") == pytest.approx(
                straight[1].pop("loco/traffic_saved"), abs=0.05
            )
        assert resumed[1] == straight[1] and resumed[1]["loco/resets"] == 1
        assert not torch.equal(without_error[0], straight[0])
        assert steps_without_loco == 2


def under_trainer(stage, folder):
    def train(settings, resumed=None):
        arguments = trainer_arguments("ddp", folder, max_steps=4, gradient_accumulation_steps=2)
        config = config_for(stage, gradient_accumulation_steps="auto", gradient_clipping="auto")
        if settings == {} and resumed is None:
            arguments.update(save_strategy="steps", save_steps=2)
        arguments.update(gradient_checkpointing=True, deepspeed=config)
        arguments = TrainingArguments(**arguments)
        callbacks = [] if settings is None else [LoCoCallback(LoCoConfig(**settings))]
        trainer = Trainer(tiny_llama(), arguments, train_dataset=dataset(), callbacks=callbacks)
        trainer.train(resume_from_checkpoint=resumed)
        return logged(trainer), masters(trainer.model_wrapped) - start, trainer.state.log_history[-1]

    start = nn.utils.parameters_to_vector(tiny_llama().parameters()).detach()
    return [train(settings) for settings in THREE_WAYS], train({}, str(folder / "checkpoint-2"))


@STAGES
def test_the_callback_works_in_the_trainer_and_resumes_exactly(stage, tmp_path):
    ranks = run_ranks(under_trainer, stage, tmp_path)
    for results, resumed in ranks:
        assert_tracks(results)
        assert torch.equal(resumed[1], results[2][1])
    assert f"attached to DeepSpeed ZeRO-{stage}" in ranks.output[0]


def under_accelerate(folder):
    def build():
        AcceleratorState._reset_state(reset_partial_state=True)
        os.environ["ACCELERATE_USE_DEEPSPEED"] = "true"
        plugin = DeepSpeedPlugin(config_for(2, **TWO_MICRO_BATCHES))
        accelerator, model = Accelerator(deepspeed_plugin=plugin), tiny_llama()
        engine, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters(), lr=0.1))
        return engine, accelerator, LoCoPlugin(LoCoConfig()).install(engine, optimizer, accelerator)

    def train(steps):
        for step in steps:
            with accelerator.accumulate(engine):
                accelerator.backward(loss_of(engine, step))
        return masters(engine), loco.stats()

    engine, accelerator, loco = build()
    train(range(4))
    accelerator.save_state(folder)
    straight = train(range(4, 8))
    engine, accelerator, loco = build()
    accelerator.load_state(folder)
    return straight, train(range(4, 8))


def test_an_accelerate_loop_resumes_exactly(tmp_path):
    for straight, resumed in run_ranks(under_accelerate, tmp_path, per_node=1):
        assert torch.equal(resumed[0], straight[0])
        assert resumed[1] == straight[1] and resumed[1]["loco/error_norm"] > 0


def remove_and_install_again(stage):
    baseline, _ = engine_for(stage, None)
    engine_steps(baseline, range(2))
    engine, loco = engine_for(stage, {})
    with pytest.raises(LoCoError, match="already installed"):
        LoCoPlugin().install(engine)
    loco.remove()
    engine_steps(engine, range(2))
    restored = masters(engine)
    loco.install(engine, engine.optimizer)
    engine_steps(engine, range(1))
    with pytest.raises(LoCoError, match="has not called LoCo's hook"):
        engine.step()
    return masters(baseline), restored, loco.stats()["loco/bytes_sent"]


@STAGES
def test_remove_restores_the_baseline(stage):
    for baseline, restored, sent in run_ranks(remove_and_install_again, stage):
        assert torch.equal(restored, baseline)
        assert sent > 0


class TensorParallel:
    """An `mpu` under which the two ranks share one model."""

    def __init__(self):
        self.alone, _ = dist.new_subgroups(1)
        self.get_model_parallel_group = lambda: dist.group.WORLD
        self.get_model_parallel_world_size, self.get_model_parallel_rank = dist.get_world_size, dist.get_rank
        self.get_data_parallel_group = lambda: self.alone
        self.get_data_parallel_world_size, self.get_data_parallel_rank = (lambda: 1), (lambda: 0)


def refusals():
    def refused(key, stage, settings=None, **changes):
        with pytest.raises(LoCoError, match=key):
            engine_for(stage, settings or {}, **changes)

    refused("zero_optimization.stage", 0)
    refused("contiguous_gradients", 1, zero={"contiguous_gradients": False})
    refused("contiguous_gradients", 2, zero={"contiguous_gradients": False})
    refused("grad_accum_dtype|does not know FP16_UnfusedOptimizer", 1, **FP32_SUMS)
    refused("reduce_scatter", 3, zero=NO_SCATTER)
    refused("zero_quantized_gradients", 3, zero={"zero_quantized_gradients": True})
    refused("compile.deepcompile", 1, compile={"deepcompile": True})
    muon = config_for(2, optimizer={"type": "Muon", "params": {"lr": 0.1, "torch_adam": True}})
    model = tiny_llama()
    with pytest.raises(LoCoError, match=r"optimizer\.type"):
        LoCoPlugin().install(
            deepspeed.initialize(model=model, model_parameters=model.parameters(), config=muon)[0]
        )
    with pytest.raises(LoCoError, match="for inference"):
        LoCoPlugin().install(deepspeed.initialize(model=tiny_llama(), config=config_for(3))[0])
    # These need compiled ops to start, so they are turned on in an engine that is built already.
    for key in ("zenflow", "reflow"):
        engine, _ = engine_for(2, None)
        vars(engine._config.zero_config)[key] = {"on": True}
        with pytest.raises(LoCoError, match=key):
            LoCoPlugin().install(engine)
    engine, _ = engine_for(2, None)
    del engine.optimizer.grad_start_offset
    with pytest.raises(LoCoError, match=r"grad_start_offset.*deepspeed 0\.18 to 0\.20"):
        LoCoPlugin().install(engine)
    engine, _ = engine_for(3, None)
    engine.optimizer.partition_grads = lambda grad_partitions, params_to_release: None
    with pytest.raises(LoCoError, match=r"partition_grads\(params_to_release, grad_partitions\)"):
        LoCoPlugin().install(engine)
    refused("PipelineModule", 1, model=deepspeed.PipelineModule([nn.Linear(4, 4)], num_stages=1))
    refused("model-parallel `mpu`", 2, mpu=TensorParallel())


def test_what_is_not_supported_is_refused_by_its_key():
    run_ranks(refusals)


def reduce_traffic(stage):
    """Here ZeRO-3 keeps its weights after the first step, so that backward sends only gradients."""
    model = tiny_llama(hidden_size=256, intermediate_size=512)
    values, sent = sum(each.numel() for each in model.parameters()), 0
    zero = {"reduce_bucket_size": 400_000, "stage3_param_persistence_threshold": 10**9}
    engine, _ = engine_for(stage, {}, model, zero=zero, **TWO_MICRO_BATCHES)
    # The first three steps carry the self-check's sample too.
    engine_steps(engine, range(6))
    for step in range(2):
        loss = loss_of(engine, step)
        sent += bytes_across(lambda: engine.backward(loss))  # noqa: B023 (called at once)
        engine.step()
    return bits_per_value(sent, values)


@pytest.mark.parametrize(("stage", "per_host"), [(1, 1), (2, 1), (3, 1), (2, 2), (3, 2)])
def test_the_reduce_costs_at_most_4_55_bits_on_the_link(stage, per_host):
    bits = run_on_two_hosts(reduce_traffic, stage, per_host=per_host)
    print(bits)
    assert 4.375 < min(bits) <= max(bits) <= 4.55
