"""Train, stop, resume, export, load, generate and score, for each family of models."""

import itertools
import json
import shutil

import pytest
import torch
import torch.distributed as dist
from transformers import AutoModelForCausalLM, AutoTokenizer

from loco_hf.cli import main
from loco_hf.runs.data.loading import Collator, load_data
from loco_hf.runs.evaluation.results import read_scores
from loco_hf.runs.recipe.resolve import load_recipe
from tests.runs import shrunk
from tests.runs.families import FAMILIES, save_family
from tests.runs.training.test_worker import assert_same_weights, own_cache, train  # noqa: F401
from tests.workers import run_ranks

WRAPPERS = {"DDP": ["--fsdp=false"], "FSDP2": ["--accelerate_config=loco_fsdp"]}
QUICK = {("mixtral", "DDP", "full"), ("qwen3_moe", "FSDP2", "lora")}
CASES = [
    pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow)
    for case in itertools.product(FAMILIES, WRAPPERS, ("full", "lora"))
]


def options_for(folder, family, *more):
    for name, numbers in (("chats.jsonl", range(12)), ("held_out.jsonl", (21, 22))):
        (folder / name).write_text("".join(json.dumps({"messages": shrunk.chat(i)}) + "\n" for i in numbers))
    options = [f"--model={save_family(folder / 'base', family)}", f"--data={folder / 'chats.jsonl'}"]
    options += [f"--data.eval_path={folder / 'held_out.jsonl'}", "--data.max_length=96", "--bf16=false"]
    options += ["--max_steps=4", "--save_steps=2", "--global_batch_size=4", "--learning_rate=2e-2"]
    return [*options, "--eval_on_start", f"--output_dir={folder / 'whole'}", *more]


def train_and_resume(options, folder):
    whole = train(None, options)
    if dist.get_rank() == 0:  # What a kill after the second step leaves.
        shutil.copytree(folder / "whole/checkpoint-2", folder / "resumed/checkpoint-2")
    dist.barrier()
    return whole, train(None, [*options, f"--output_dir={folder / 'resumed'}", "--resume_from_checkpoint"])


def check_round_trip(options, folder, wrapper):
    results = run_ranks(train_and_resume, options, folder, join=False, timeout=280)
    whole, resumed = results[0]
    assert f"attached to {wrapper} on 2 ranks" in results.output[0] and "Resuming from" in results.output[0]
    assert_same_weights(folder / "whole", folder / "resumed")
    assert resumed.eval_loss == whole.eval_loss and abs(whole.eval_loss - whole.initial_eval_loss) > 0.005

    assert main(["export", str(folder / "resumed/checkpoint-4"), str(folder / "exported")]) == 0
    for name in ["exported", *["resumed"] * (not whole.recipe["lora"])]:
        model, report = AutoModelForCausalLM.from_pretrained(folder / name, output_loading_info=True)
        assert not report["missing_keys"] and not report["unexpected_keys"]
        assert model.config.use_cache and not getattr(model.config, "output_router_logits", False)
        tokenizer = AutoTokenizer.from_pretrained(folder / name)
        held_out = load_data(load_recipe(None, options).data, tokenizer, seed=0).held_out
        with torch.no_grad():
            loss = model(**Collator(tokenizer.eos_token_id)(list(held_out))).loss.item()
        assert loss == pytest.approx(whole.eval_loss, abs=2e-4)
        prompt = tokenizer("Double 3.", return_tensors="pt")
        assert model.generate(**prompt, min_new_tokens=3, max_new_tokens=3).shape == (1, 12)

    data = folder / "held_out.jsonl"
    assert main(["eval", str(folder / "resumed"), f"--data={data}", "--max-new-tokens=2"]) == 0
    [score] = [each for each in read_scores(folder / "resumed")[0] if "loss" in each.metric]
    assert (score.before.value, score.value) == pytest.approx(
        (whole.initial_eval_loss, whole.eval_loss), abs=2e-4
    )


@pytest.mark.parametrize(("family", "wrapper", "method"), CASES)
def test_what_is_resumed_exported_and_scored_is_what_was_trained(family, wrapper, method, tmp_path):
    options = options_for(tmp_path, family, *WRAPPERS[wrapper], f"--lora={method == 'lora'}")
    check_round_trip(options, tmp_path, wrapper)


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(
    ("family", "option"),
    [
        ("llama", "--lora.use_dora=true"),
        ("llama", "--lora.init_lora_weights=pissa"),
        ("qwen2", "--lora.modules_to_save=lm_head"),
        ("qwen2", "--lora.modules_to_save=embed_tokens"),
        ("qwen2", "--lora={modules_to_save: [embed_tokens, lm_head], ensure_weight_tying: true}"),
        ("mixtral", "--lora.target_modules=all-linear"),
    ],
)
def test_so_it_is_with_other_kinds_of_lora(family, option, wrapper, tmp_path):
    check_round_trip(options_for(tmp_path, family, *WRAPPERS[wrapper], option), tmp_path, wrapper)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "wrapper", "lora"),
    [("qwen3_moe", "DDP", True), ("deepseek_v3", "FSDP2", False), ("gpt_oss", "FSDP2", True)],
)
def test_a_resume_is_exact_in_bf16_with_activation_checkpointing(family, wrapper, lora, tmp_path):
    more = [*WRAPPERS[wrapper], f"--lora={lora}", "--bf16=true", "--activation_checkpointing"]
    options = options_for(tmp_path, family, *more)
    whole, _ = run_ranks(train_and_resume, options, tmp_path, join=False, timeout=280)[0]
    assert_same_weights(tmp_path / "whole", tmp_path / "resumed")
    assert whole.eval_loss < whole.initial_eval_loss
