"""No hangs and no silent no-ops."""

import dataclasses
import os
import time

import pytest
import torch
import torch.distributed as dist
from accelerate import Accelerator
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks
from torch.distributed.fsdp import fully_shard
from transformers import Trainer, TrainingArguments

from loco_hf import LoCoCallback, LoCoConfig, LoCoError, LoCoPlugin
from tests.training import batch, dataset, layers_of, plain, tiny_llama, train_steps, wrap
from tests.workers import ON_GPU, run_ranks

cpu_only = pytest.mark.skipif(ON_GPU, reason="concerns CPU launches or gloo")


def refusal(model, **settings):
    with pytest.raises(LoCoError) as caught:
        LoCoPlugin(LoCoConfig(**settings)).install(model, torch.optim.SGD(model.parameters()))
    return str(caught.value)


def differing_settings():
    return refusal(wrap("fsdp2", tiny_llama()), block_size=32 if dist.get_rank() == 2 else 64)


def test_different_settings_fail_on_all_ranks():
    for message in run_ranks(differing_settings, world=3):
        assert "`block_size` is 64 on rank 0 but 32 on rank 2" in message


def differing_releases():
    """The last rank shares what a release without a wire version does."""
    model = wrap("ddp", tiny_llama())
    if dist.get_rank() == 0:
        return refusal(model)
    own = dataclasses.asdict(LoCoConfig())
    del own["column_scales"]
    dist.all_gather_object(shared := [None, None], (own, "node"))
    theirs = shared[0][0]
    return [name for name in own if theirs[name] != own[name]]


def test_a_rank_with_another_wire_format_is_named_and_sees_a_difference_itself():
    message, differences = run_ranks(differing_releases)
    assert (
        "Rank 1 sent a message that is not in this release's wire format. Install the same release" in message
    )
    assert differences == ["backend"]


def hooked_on_one_rank():
    model = wrap("ddp", tiny_llama())
    if dist.get_rank() == 1:
        model.register_comm_hook(None, default_hooks.fp16_compress_hook)
    return refusal(model)


def test_a_refusal_on_one_rank_is_raised_on_all():
    first, second = run_ranks(hooked_on_one_rank)
    assert "already has a communication hook (fp16_compress_hook)" in second
    assert first == f"LoCo could not be installed on rank 1: {second}"


def all_refusals():
    class Custom:
        pass

    def wrapped(kind, change=lambda _: None, model=None):
        model = wrap(kind, model or tiny_llama())
        change(model)
        return model

    def without(name):
        return lambda model: delattr(model._get_fsdp_state()._fsdp_param_groups[0], name)

    sparse, mixed = tiny_llama(), tiny_llama()
    sparse.model.embed_tokens.sparse = True
    mixed.lm_head.bfloat16().requires_grad_(False)
    both = tiny_llama()
    fully_shard(layers_of(both)[0])
    both.model.layers[1] = wrap("ddp", layers_of(both)[1])
    builtin = dist.BuiltinCommHookType.FP16_COMPRESS
    return [
        ("no wrapper that LoCo supports", refusal(tiny_llama())),
        ("no wrapper that LoCo supports", refusal(wrapped("ddp").module)),
        ("wrapped in both DDP and FSDP2", refusal(both)),
        ("hook (Custom)", refusal(wrapped("fsdp2", lambda model: model.set_custom_reduce_scatter(Custom())))),
        (
            "hook (Custom)",
            refusal(wrapped("fsdp2", lambda model: model.set_custom_all_gather(Custom())), weight_bits=8),
        ),
        ("hook (print)", refusal(wrapped("fsdp1", lambda model: model.register_comm_hook(None, print)))),
        ("FP16_COMPRESS", refusal(wrapped("ddp", lambda model: model._register_builtin_comm_hook(builtin)))),
        *(
            ("already installed", refusal(plain(kind, {})[0]))
            for kind in ("fsdp2", "hsdp-shard1", "fsdp1", "ddp")
        ),
        ("FSDP1 has no all-gather", refusal(wrapped("fsdp1"), weight_bits=8)),
        ("DDP sends no weights", refusal(wrapped("ddp"), weight_bits=4)),
        ("shard size of 1", refusal(wrapped("hsdp-shard1"), weight_bits=4)),
        ("mixes torch.bfloat16 and torch.float32", refusal(wrapped("fsdp2", model=mixed), weight_bits=8)),
        ("torch.float64", refusal(wrapped("fsdp2", model=tiny_llama().double()))),
        ("sparse gradient of model.embed_tokens", refusal(wrapped("ddp", model=sparse))),
        ("tested with torch 2.9 to", refusal(wrapped("fsdp2", without("_reduce_scatter_comm")))),
        (
            "tested with torch 2.9 to",
            refusal(wrapped("fsdp1", lambda model: delattr(model._handle, "_offload_params"))),
        ),
        ("tested with torch 2.9 to", refusal(wrapped("ddp", lambda model: delattr(model, "_comm_hooks")))),
        (
            "no data-parallel group",
            refusal(
                torch.nn.parallel.DistributedDataParallel(
                    tiny_llama(), process_group=dist.new_subgroups(1)[0]
                )
            ),
        ),
    ]


@cpu_only
def test_what_is_not_supported_is_refused_with_its_cause():
    for refusals in run_ranks(all_refusals):
        for expected, message in refusals:
            assert expected in message


def misuse():
    model, optimizer, loco = plain("ddp", {})
    with pytest.raises(LoCoError, match="already installed"):
        loco.install(model, optimizer)
    loco.remove()
    with pytest.raises(LoCoError, match=r"Call install\(model, optimizer\)"):
        loco.install(model)
    with pytest.raises(LoCoError, match="not installed"):
        loco.state_dict()


def test_calls_out_of_order_are_explained():
    run_ranks(misuse)


def step_without_the_hook(kind):
    model, optimizer, _ = plain(kind, {})
    train_steps(model, optimizer, range(1))
    if kind == "ddp":
        with model.no_sync():
            model(**batch(1)).loss.backward()
    else:
        for parameter in model.parameters():
            parameter.grad = torch.ones_like(parameter)
    with pytest.raises(LoCoError, match="has not called LoCo's hook"):
        optimizer.step()


@pytest.mark.parametrize("kind", ["fsdp2", "fsdp1", "ddp"])
def test_a_step_that_bypassed_the_hook_is_an_error(kind):
    run_ranks(step_without_the_hook, kind)


def step_with_a_closure():
    model, optimizer, loco = plain("fsdp2", {})
    optimizer.step(lambda: model(**batch(0)).loss.backward())
    with pytest.raises(LoCoError, match="has not called LoCo's hook"):
        optimizer.step(lambda: None)
    return loco.state_dict()["steps"]


def test_a_closure_may_run_backward_inside_the_step():
    assert run_ranks(step_with_a_closure) == [1, 1]


def train_wrongly_launched(folder, arguments):
    arguments = TrainingArguments(str(folder), max_steps=1, report_to=[], **arguments)
    with pytest.raises(LoCoError) as caught:
        Trainer(tiny_llama(), arguments, train_dataset=dataset(), callbacks=[LoCoCallback()]).train()
    return str(caught.value)


@cpu_only
def test_fsdp_asked_for_and_ddp_built(tmp_path):
    for message in run_ranks(train_wrongly_launched, tmp_path, {"use_cpu": True, "fsdp": True}):
        assert "FSDP was asked for, but DDP was built" in message
        assert "enable_cpu_fsdp()" in message


def deepspeed_dropped():
    accelerator, model = Accelerator(cpu=True), tiny_llama()
    os.environ["ACCELERATE_USE_DEEPSPEED"] = "true"
    model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters()))
    with pytest.raises(LoCoError, match="DeepSpeed was asked for, but DDP was built"):
        LoCoPlugin().install(model, optimizer, accelerator=accelerator)


@cpu_only
def test_deepspeed_asked_for_and_ddp_built():
    run_ranks(deepspeed_dropped)


def never_joined():
    assert "2 processes were launched, but they have no process group" in refusal(tiny_llama())
    accelerator, model = Accelerator(), tiny_llama()
    model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters()))
    with pytest.raises(LoCoError, match=r"2 processes may be training alone.*enable_cpu_fsdp"):
        LoCoPlugin().install(model, optimizer, accelerator=accelerator)


@cpu_only
def test_processes_that_would_each_train_alone():
    run_ranks(never_joined, join=False)


def lose_a_rank(kind, how):
    model, optimizer, _ = plain(kind, {})
    train_steps(model, optimizer, range(2))
    loss = model(**batch(2)).loss
    if dist.get_rank() == 1:
        if how == "stalls":
            time.sleep(12)
        os._exit(9)
    with pytest.raises(RuntimeError) as caught:
        loss.backward()
        train_steps(model, optimizer, range(1))
    return str(caught.value)


@cpu_only
@pytest.mark.parametrize("kind", ["fsdp2-keep", "fsdp1-grad-op", "hsdp-shard1", "ddp"])
def test_when_a_rank_dies_the_others_fail(kind):
    """These gather nothing in backward, so it is our exchange that finds the rank gone."""
    messages = run_ranks(lose_a_rank, kind, "dies", may_die=[1])
    assert "by peer" in messages[0] or "Broken pipe" in messages[0]


@cpu_only
def test_when_a_rank_stalls_the_others_fail_at_the_groups_timeout():
    assert (
        "Timed out waiting 8000ms"
        in run_ranks(lose_a_rank, "fsdp2-keep", "stalls", may_die=[1], group_timeout=8)[0]
    )
