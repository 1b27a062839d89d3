"""`weight_bits` under DeepSpeed: no copy goes stale, and no rounded value reaches a master or a file."""

import contextlib
import copy
import functools

import pytest
import torch
import torch.distributed as dist
from deepspeed.runtime.zero import GatheredParameters
from deepspeed.utils import safe_set_full_fp32_param
from safetensors.torch import load_file
from transformers import Trainer, TrainingArguments

from loco_hf import LoCoCallback, LoCoConfig, LoCoError
from loco_hf.adapters.deepspeed.weights import barrier
from tests.frameworks.deepspeed.engines import (
    BF16,
    config_for,
    engine_for,
    engine_steps,
    exact_weights,
    loss_of,
    masters,
    used_and_true,
)
from tests.self_check import faults
from tests.training import batch, dataset, distance, joined, tiny_llama, trainer_arguments
from tests.workers import run_ranks

small = functools.partial(tiny_llama, num_hidden_layers=1)
SAVING = {"stage3_gather_16bit_weights_on_model_save": True}


def assert_same(state, weights):
    assert all(torch.equal(state[name].cpu(), value.cpu()) for name, value in weights.items())


def after_each_edit(folder):
    engine, _ = engine_for(3, {"weight_bits": 4}, small())
    params = list(engine.module.parameters())
    assert torch.equal(*used_and_true(engine)), "the first exchange"
    engine.save_checkpoint(folder)

    def in_a_context():
        with GatheredParameters(params, modifier_rank=0):
            for param in params:
                param.data.mul_(1.1)

    def of_the_masters():
        for param, value in zip(params, exact_weights(engine).values(), strict=True):
            safe_set_full_fp32_param(param, value * 0.9)
        engine_steps(engine, [7])

    def of_partitions():
        engine.empty_partition_cache()
        for param in params:
            param.ds_tensor.mul_(1.1)

    def between_backward_and_step():
        engine.backward(loss_of(engine, 7))
        of_partitions()
        engine.step()

    load = functools.partial(engine.load_checkpoint, folder)
    for edit in (in_a_context, of_the_masters, of_partitions, between_backward_and_step, load):
        for gathered_first in (False, True):
            engine_steps(engine, range(2))
            if gathered_first:
                assert not torch.equal(*used_and_true(engine))
            edit()
            assert torch.equal(*used_and_true(engine)), edit

    head = engine.module.lm_head

    def below_the_root(**_):
        head(torch.ones(44, device=head.weight.device))

    engine_steps(engine, range(1))
    assert not torch.equal(*used_and_true(engine, below_the_root))
    engine.empty_partition_cache()
    if dist.get_rank() == 1:
        head.weight.ds_tensor.view(torch.int32)[5] ^= 1
    assert torch.equal(*used_and_true(engine, below_the_root)), "one bit on one rank"


def test_under_zero_3_the_first_exchange_after_a_load_or_edit_is_exact(tmp_path):
    run_ranks(after_each_edit, tmp_path, per_node=1)


def gathered_by_the_user(bits):
    persistent = {"stage3_param_persistence_threshold": 10**5}
    engine, _ = engine_for(3, {"weight_bits": bits}, small(), zero=persistent)
    model, head = engine.module, engine.module.lm_head
    engine_steps(engine, range(3))
    true = exact_weights(engine)
    for modifier_rank in (None, 0):
        assert not torch.equal(*used_and_true(engine)) and head.weight.numel()
        assert not model.state_dict()["lm_head.weight"].numel()
        with pytest.raises(LoCoError, match=r"lm_head\.weight holds rounded values"):
            head.weight.partition(has_been_updated=True)
        with GatheredParameters(model.parameters(), modifier_rank=modifier_rank):
            assert_same(model.state_dict(), true)
            # ZeRO may release a parameter in there, and fetch it again.
            head.weight.partition()
            assert torch.equal(*used_and_true(engine))
        assert_same(exact_weights(engine), true)

    # Forward gathers nothing here, so backward is the first to use the copy after the step.
    engine_steps(engine, range(1))
    seen = []
    with GatheredParameters(model.parameters()):
        output = engine(**batch(0))
    head.weight.register_hook(lambda _: seen.append(head.weight.data.clone()))
    engine.backward(output.loss)
    now = exact_weights(engine)["lm_head.weight"]
    assert distance(seen[0], now) < (0.2 * distance(true["lm_head.weight"], now) if bits == 4 else 0.01)


@pytest.mark.parametrize("bits", [8, 4])
def test_gathered_parameters_are_exact_and_write_nothing_rounded_back(bits):
    assert "empty tensors" in run_ranks(gathered_by_the_user, bits).output[1]


def with_a_whole_model():
    engine, loco = engine_for(2, {"weight_bits": 4}, small())
    model, start = engine.module, copy.deepcopy(engine.module.state_dict())

    def rounded():
        engine_steps(engine, range(2))
        assert not torch.equal(*used_and_true(engine))
        return masters(engine)

    before = rounded()
    engine.optimizer.refresh_fp32_params()
    assert torch.equal(masters(engine), before)

    head = start["lm_head.weight"]
    for edit in (model.lm_head.weight.data.copy_, lambda to: model.lm_head.load_state_dict({"weight": to})):
        rounded()
        edit(head)
        assert_same(model.state_dict(), {**exact_weights(engine), "lm_head.weight": head})

    rounded()
    for param, value in zip(model.parameters(), start.values(), strict=True):
        safe_set_full_fp32_param(param, value)
    engine_steps(engine, [7])
    assert torch.equal(*used_and_true(engine))

    rounded()
    if dist.get_rank() == 0:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(LoCoError, match="on all ranks"):
            patch.setattr(barrier, "SECONDS_BEFORE_WARNING", 0)
            patch.setattr(loco._adapter.weights._barrier, "_patience", 0.2)
            model.state_dict()
    dist.barrier()
    assert_same(model.state_dict(), exact_weights(engine))
    if dist.get_rank() == 0:
        model.state_dict()

    rounded()
    with contextlib.suppress(ZeroDivisionError):
        try:
            raise ZeroDivisionError
        finally:
            loco.remove()
    engine.optimizer.update_lp_params()
    assert torch.equal(*used_and_true(engine))

    try:
        raise ZeroDivisionError
    except ZeroDivisionError:
        loco.install(engine)
        rounded()
        loco.remove()
    assert torch.equal(*used_and_true(engine))

    loco.install(engine)
    rounded()
    dist.destroy_process_group()
    with pytest.raises(LoCoError, match="process group is gone"):
        model.state_dict()


def test_under_zero_2_edits_are_kept_and_one_rank_alone_is_told_why():
    printed = run_ranks(with_a_whole_model, per_node=1).output[0]
    assert "waiting for the others" in printed and "keeps rounded weights" in printed


def save_resume_and_remove(stage, folder):
    for bits in (8, 4):
        build = functools.partial(engine_for, stage, {"weight_bits": bits}, zero=SAVING, **BF16)
        engine, loco = build(small())
        engine_steps(engine, range(3))
        prompt = batch(0)["input_ids"][:1, :3]
        engine.module.generate(prompt, min_new_tokens=2, max_new_tokens=2, do_sample=False, pad_token_id=0)
        assert not torch.equal(*used_and_true(engine))
        engine.save_16bit_model(folder, "model.bin")
        dist.barrier()
        assert_same(torch.load(folder / "model.bin", weights_only=True), exact_weights(engine))

        engine_steps(engine, range(1))
        engine.save_checkpoint(folder / str(bits))
        engine_steps(engine, range(4, 7))
        resumed, _ = build(small())
        resumed.load_checkpoint(folder / str(bits))
        engine_steps(resumed, range(4, 7))
        assert torch.equal(masters(resumed), masters(engine))

        assert not torch.equal(*used_and_true(engine))
        loco.remove()
        norm = "model.norm.weight"
        assert torch.equal(engine.module.state_dict()[norm], exact_weights(engine)[norm])
        assert torch.equal(*used_and_true(engine))
        engine_steps(engine, range(1))
        assert torch.equal(*used_and_true(engine))


@pytest.mark.parametrize("stage", [1, 3])
def test_saves_resumes_and_remove_are_exact(stage, tmp_path):
    run_ranks(save_resume_and_remove, stage, tmp_path, per_node=1)


def under_trainer(stage, bits, folder):
    def train(checkpoint=None):
        every_two = {"save_strategy": "steps", "save_steps": 2, "eval_strategy": "steps", "eval_steps": 1}
        config = config_for(stage, SAVING, gradient_clipping="auto")
        arguments = TrainingArguments(
            **trainer_arguments("ddp", folder, max_steps=4, deepspeed=config, **every_two)
        )
        data = {"train_dataset": dataset(), "eval_dataset": dataset(4)}
        trainer = Trainer(small(), arguments, **data, callbacks=[LoCoCallback(LoCoConfig(weight_bits=bits))])
        trainer.train(resume_from_checkpoint=checkpoint)
        return exact_weights(trainer.model_wrapped)

    straight = train()
    assert_same(load_file(folder / "checkpoint-4" / "model.safetensors"), straight)
    assert torch.equal(joined(train(str(folder / "checkpoint-2")).values()), joined(straight.values()))


@pytest.mark.parametrize(("stage", "bits"), [(2, 4), (3, 4), (3, 8)])
def test_the_trainer_saves_exact_weights_and_resumes_exactly(stage, bits, tmp_path):
    run_ranks(under_trainer, stage, bits, tmp_path)


def with_a_stale_copy():
    messages = []
    for stage in (2, 3):
        engine, _ = engine_for(stage, {"weight_bits": 4}, small())
        # A run's first gather is exact, and cannot be stale.
        engine_steps(engine, [0])
        with faults.stale_copy():
            if stage == 2:
                engine_steps(engine, [1])
            step = functools.partial(engine_steps, engine, [2])
            messages.append(faults.stopped(step, functools.partial(masters, engine)))
    return messages


def test_the_self_check_stops_a_stale_copy():
    first, second = run_ranks(with_a_stale_copy)
    assert first == second and all("the gathered copy of" in message for message in first)
