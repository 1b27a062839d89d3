"""A resume and `load_best_model_at_end` load every trainable weight, or stop on all ranks."""

import copy
import functools
import shutil

import pytest
import torch
import torch.distributed as dist
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM, Trainer, TrainerCallback, TrainingArguments

from loco_hf import LoCoCallback, LoCoError
from tests.state.test_resume import SAVING, SHARDED
from tests.training import VOCABULARY, dataset, lora, make_trainer, tiny_llama, trainer_arguments, weights
from tests.workers import run_ranks

SHORT = {**SAVING, "save_steps": 2, "max_steps": 3}
# The loss falls, so by this measure the first checkpoint is the best.
BEST_IS_FIRST = {
    **SHORT,
    "max_steps": 4,
    "eval_strategy": "steps",
    "eval_steps": 2,
    "load_best_model_at_end": True,
    "metric_for_best_model": "loss",
    "greater_is_better": True,
}
FULL = {"fsdp_config": {"state_dict_type": "FULL_STATE_DICT"}}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def tiny(kind="mixtral", **changes):
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = AutoConfig.for_model(kind, vocab_size=VOCABULARY, num_key_value_heads=2, **shape, **changes)
    return AutoModelForCausalLM.from_config(config)


def mixtral(**changes):
    return tiny(num_local_experts=2, **changes)


def in_several_files():
    model = mixtral()
    model.save_pretrained = functools.partial(model.save_pretrained, max_shard_size="4KB")
    return model


def with_own_parameter():
    """`from_pretrained` knows nothing of this gain."""
    model = mixtral()
    model.gain = torch.nn.Parameter(torch.ones(()))
    model.lm_head.register_forward_hook(lambda module, inputs, output: output * model.gain)
    return model


def with_ignored_key():
    model = tiny_llama(tie_word_embeddings=True)
    model.unused = torch.nn.Parameter(torch.ones(3))
    model._keys_to_ignore_on_save = ["unused"]
    return model


def mixtral_lora():
    config = LoraConfig(r=2, target_modules=["q_proj"], modules_to_save=["lm_head"], init_lora_weights=False)
    return get_peft_model(mixtral(), config)


MODELS = {
    "mixtral": mixtral,
    "tied": functools.partial(mixtral, tie_word_embeddings=True),
    "files": in_several_files,
    "own parameter": with_own_parameter,
    "ignored key": with_ignored_key,
    "lora": mixtral_lora,
    "llama lora": lora,
    "qwen3_moe": functools.partial(
        tiny, "qwen3_moe", num_experts=2, num_experts_per_tok=2, moe_intermediate_size=8
    ),
    "gpt_neox": functools.partial(tiny, "gpt_neox"),
}


class Snapshots(TrainerCallback, list):
    def on_save(self, args, state, control, model, **kwargs):
        self.append(weights(model).clone())


def users_trainer(kind, model, folder, **changes):
    """As in the README, the callback is added after the Trainer is built."""
    changes = copy.deepcopy({"ddp_find_unused_parameters": True, **changes})
    if dist.is_initialized():
        trainer = make_trainer(kind, None, folder, model, **changes)
    else:
        arguments = TrainingArguments(**trainer_arguments(kind, folder, **changes))
        trainer = Trainer(model, arguments, train_dataset=dataset(), eval_dataset=dataset(8))
    trainer.add_callback(LoCoCallback())
    return trainer


def resume_and_load_best(kind, names, folder, changes):
    for name in names:
        saved = Snapshots()
        whole = users_trainer(kind, MODELS[name](), folder / name, **BEST_IS_FIRST, **changes)
        whole.add_callback(saved)
        whole.train()
        assert whole.state.best_model_checkpoint.endswith("-2") and not torch.equal(*saved)
        assert torch.equal(weights(whole.model), saved[0]), f"the best {name}"

        resumed = users_trainer(kind, MODELS[name](), folder / "again", **SHORT | {"max_steps": 4}, **changes)
        resumed.train(str(folder / name / "checkpoint-2"))
        assert torch.equal(weights(resumed.model), saved[1]), f"the resumed {name}"


@pytest.mark.parametrize(
    ("kind", "names", "changes"),
    [
        ("ddp", ["mixtral"], {}),
        slow("ddp", [name for name in MODELS if name != "mixtral"], {}),
        slow("fsdp2", ["tied", "lora"], FULL),
        slow("fsdp2", ["tied", "lora"], SHARDED),
        # PEFT hangs when it saves `modules_to_save` under FSDP1.
        slow("fsdp1", ["tied", "llama lora"], FULL),
        slow("fsdp1-flat", ["llama lora"], FULL),
    ],
    ids=["ddp", "ddp-others", "fsdp2-full", "fsdp2-sharded", "fsdp1", "fsdp1-flat"],
)
def test_a_resumed_run_equals_an_unbroken_one_and_the_best_model_is_whole(kind, names, changes, tmp_path):
    ranks = run_ranks(resume_and_load_best, kind, names, tmp_path, changes, timeout=280)
    assert "experts" not in ranks.output[0]


def test_so_it_is_on_one_process(tmp_path):
    run_ranks(resume_and_load_best, "ddp", ["mixtral"], tmp_path, {}, world=1, join=False)


def resume_a_compiled_model(folder):
    """The Trainer saves it without the wrapper's prefix, and looks for the names with it."""
    results = []
    for resume in (None, str(folder / "checkpoint-2")):
        compiled = torch.compile(tiny_llama(), backend="eager")
        with torch.compiler.set_stance("force_eager"):
            trainer = users_trainer("ddp", compiled, folder, **SHORT)
            trainer.train(resume)
        results.append(weights(trainer.model))
    return results


@pytest.mark.slow
def test_a_model_that_the_user_compiled_resumes(tmp_path):
    assert torch.equal(*run_ranks(resume_a_compiled_model, tmp_path, world=1, join=False)[0])


def drop(path, part):
    save_file({name: value.clone() for name, value in load_file(path).items() if part not in name}, path)


def resume_with_a_weight_missing_on_one_rank(folder):
    cases = [
        (tiny_llama, "model.safetensors", "layers.1.mlp.up_proj", r"layers\.1\.mlp\.up_proj\.weight\. Use"),
        (mixtral, "model.safetensors", "moe.gate", r"gate\.weight\. Use"),
        (lora, "adapter_model.safetensors", "v_proj.lora_B", r"v_proj\.lora_B\.default\.weight\. Use"),
    ]
    for index, (make, file, part, message) in enumerate(cases):
        users_trainer("ddp", make(), folder / str(index), **SHORT | {"max_steps": 2}).train()
        dist.barrier()
        own = shutil.copytree(folder / f"{index}/checkpoint-2", folder / f"{index}-{dist.get_rank()}")
        if dist.get_rank() == 1:
            drop(own / file, part)
        trainer = users_trainer("ddp", make(), folder / "again", **SHORT)
        with pytest.raises(LoCoError, match=f"were not loaded from .*{index}-1: [^,]*{message}"):
            trainer.train(str(own))
        assert weights(trainer.model).abs().max() < 10


def test_a_missing_weight_stops_all_ranks(tmp_path):
    run_ranks(resume_with_a_weight_missing_on_one_rank, tmp_path)


def resume_with_a_weight_outside_the_adapter(kind, folder, changes):
    def make():
        model = lora()
        model.base_model.model.model.norm.weight.requires_grad_(True)
        return model

    users_trainer(kind, make(), folder, **SHORT, **changes).train()
    dist.barrier()
    with pytest.raises(LoCoError, match=r"norm\.weight\. .*modules_to_save"):
        users_trainer(kind, make(), folder, **SHORT, **changes).train(str(folder / "checkpoint-2"))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "changes"), [("ddp", {}), ("fsdp2", SHARDED), ("fsdp1", FULL)])
def test_a_trained_weight_that_peft_did_not_save_stops_the_resume(kind, changes, tmp_path):
    run_ranks(resume_with_a_weight_outside_the_adapter, kind, tmp_path, changes)


def resume_under_the_other_state_dict_type(folder):
    for index, (first, second) in enumerate(((SHARDED, FULL), (FULL, SHARDED))):
        run, optimizer = folder / str(index), {"optim": SHARDED.get("optim", SHORT["optim"])}
        whole = users_trainer("fsdp2", tiny_llama(), run, **SHORT | first | optimizer)
        whole.train()
        dist.barrier()
        resumed = users_trainer("fsdp2", tiny_llama(), run / "again", **SHORT | second | optimizer)
        resumed.train(str(run / "checkpoint-2"))
        assert torch.equal(weights(resumed.model), weights(whole.model))
        dist.barrier()
        assert (run / "again/checkpoint-3/pytorch_model_fsdp.bin").exists() == (second is FULL)


@pytest.mark.slow
def test_fsdp_resumes_whichever_way_the_checkpoint_was_saved(tmp_path):
    run_ranks(resume_under_the_other_state_dict_type, tmp_path)


def resume_without_optimizer_state(folder):
    users_trainer("ddp", tiny_llama(), folder / "whole", **SHORT).train()
    dist.barrier()
    users_trainer("ddp", tiny_llama(), folder / "whole", **SHORT).train(str(folder / "whole/checkpoint-2"))
    print("the whole one is done")
    users_trainer("ddp", tiny_llama(), folder / "model", **SHORT, save_only_model=True).train()
    dist.barrier()
    model_only = str(folder / "model/checkpoint-2")
    users_trainer("ddp", tiny_llama(), folder / "again", **SHORT).train(model_only)

    mixed = model_only if dist.get_rank() else str(folder / "whole/checkpoint-2")
    with pytest.raises(LoCoError, match=r"Rank 1 finds no optimizer state .* Copy the whole checkpoint"):
        users_trainer("ddp", tiny_llama(), folder / "again", **SHORT).train(mixed)
    with pytest.raises(LoCoError, match=r"FSDP cannot resume from .*save_only_model"):
        users_trainer("fsdp2", tiny_llama(), folder / "again", **SHORT).train(model_only)


def test_the_optimizer_never_restarts_in_silence(tmp_path):
    before, _, after = run_ranks(resume_without_optimizer_state, tmp_path).output[0].partition("one is done")
    assert "no optimizer state" not in before and after.count("holds no optimizer state") == 1


def load_best_on_separate_disks(folder, changes):
    saved = Snapshots()
    trainer = users_trainer("ddp", mixtral(), folder / str(dist.get_rank()), **BEST_IS_FIRST, **changes)
    trainer.add_callback(saved)
    trainer.train()
    return torch.equal(weights(trainer.model), saved[0])


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"save_only_model": True}])
def test_a_node_that_cannot_see_the_best_checkpoint_gets_its_weights(changes, tmp_path):
    assert run_ranks(load_best_on_separate_disks, tmp_path, changes, per_node=1) == [True, True]


def resume_with_a_late_callback(folder):
    class AddsLate(Trainer):
        def _inner_training_loop(self, *args, **kwargs):
            self.add_callback(LoCoCallback())
            return super()._inner_training_loop(*args, **kwargs)

    results = []
    for resume in (None, str(folder / "checkpoint-2")):
        arguments = TrainingArguments(**trainer_arguments("ddp", folder, **SHORT))
        trainer = AddsLate(mixtral(), arguments, train_dataset=dataset())
        trainer.train(resume)
        results.append(weights(trainer.model))
    return results


def test_a_callback_that_is_added_after_the_load_still_repairs_it(tmp_path):
    assert torch.equal(*run_ranks(resume_with_a_late_callback, tmp_path, world=1, join=False)[0])
