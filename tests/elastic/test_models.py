"""Restarts with other models, optimizers and trainers than the tiny Llama under AdamW."""

import zlib

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from loco_hf import LoCoCallback, LoCoConfig, recover
from tests.elastic.programs import ELASTIC, Stopped, Trace, differently_built, finish_writing, start, train
from tests.hub import require_model
from tests.training import VOCABULARY, lora, trainer_arguments
from tests.workers import run_ranks


def in_bf16(seed):
    return differently_built(seed).bfloat16()


def tied(seed):
    model = differently_built(seed)
    model.lm_head.weight = model.model.embed_tokens.weight
    return model


def with_lora(_):
    return lora()


class Convolutional(nn.Module):
    """It has batch norm's statistics, a weight in channels-last order, and one that is a scalar."""

    def __init__(self, seed):
        super().__init__()
        torch.manual_seed(seed)
        self.words, self.scale = nn.Embedding(VOCABULARY, 12), nn.Parameter(torch.tensor(1.0))
        self.layers = nn.Sequential(nn.Conv2d(3, 16, 3, bias=False), nn.BatchNorm2d(16)).to(
            memory_format=torch.channels_last
        )

    def forward(self, input_ids, labels):
        images = self.words(input_ids).view(-1, 3, 8, 8)
        return {"loss": (self.scale * self.layers(images) + self.layers[1].running_mean.sum()).sin().mean()}


SETUPS = {
    "bf16 weights": {"model": in_bf16},
    "tied weights under hsdp": {"model": tied, "kind": "hsdp", "per_node": 2},
    "lora under hsdp": {"model": with_lora, "kind": "hsdp", "per_node": 2},
    "batch norm": {"model": Convolutional, "per_node": 2},
    "adafactor and a cosine": {"optim": "adafactor", "lr_scheduler_type": "cosine", "warmup_steps": 10},
    "evaluations on a plateau": {
        "lr_scheduler_type": "reduce_lr_on_plateau",
        "lr_scheduler_kwargs": {"patience": 1, "mode": "max"},
        "eval_strategy": "steps",
        "eval_steps": 2,
        "metric_for_best_model": "loss",
    },
    "no outer momentum and no error": {"settings": {**ELASTIC, "outer_step": "mean", "bits": 16}},
    "each rank a replica group": {"settings": {**ELASTIC, "topology": "flat"}, "per_node": 2},
}


@pytest.mark.sweep(quick_every=4)
@pytest.mark.parametrize("setup", SETUPS)
def test_the_same_nodes_end_with_the_same_bits_and_a_new_one_gets_the_model(tmp_path, setup):
    options = SETUPS[setup]
    unbroken = start(tmp_path / "unbroken", "ab", **options)
    start(tmp_path, "ab", stop_at=10, **options)
    again = start(tmp_path, "ab", seed=1, **options)
    assert all(torch.equal(each.final, other.final) for each, other in zip(again, unbroken, strict=True))
    joined = start(tmp_path, "cba", seed=2, **options)
    assert torch.equal(joined[0].weights[16], unbroken[0].weights[16])
    assert torch.equal(joined[0].final, joined[-options.get("per_node", 1)].final)


def test_the_processes_of_one_machine_recover_too(tmp_path):
    unbroken = run_ranks(train, tmp_path / "unbroken")
    run_ranks(train, tmp_path, stop_at=10)
    assert torch.equal(run_ranks(train, tmp_path, seed=1)[1].final, unbroken[1].final)


def fine_tune(folder, name, stop_at=None):
    """As such scripts often do, it draws the rows for a new token before any seed is set."""
    from trl import SFTConfig, SFTTrainer

    torch.seed()
    model, tokenizer = AutoModelForCausalLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    tokenizer.add_special_tokens({"pad_token": "<pad>"})
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    rows = Dataset.from_dict({"text": [f"Twice {each} is {2 * each}." for each in range(64)]})
    arguments = SFTConfig(
        **trainer_arguments("ddp", folder, optim="adamw_torch", learning_rate=1e-3, bf16=False)
    )
    trainer = SFTTrainer(
        model, arguments, train_dataset=rows, processing_class=tokenizer, peft_config=LoraConfig()
    )
    trainer.add_callback(LoCoCallback(LoCoConfig(local_steps=2, elastic=True)))
    trainer.add_callback(trace := Trace(stop_at))
    try:
        trainer.train(resume_from_checkpoint=recover(trainer))
    except Stopped:
        finish_writing()
    return {step: zlib.crc32(each.numpy().data) for step, each in trace.weights.items()}


@pytest.mark.slow
def test_a_pretrained_model_goes_on_under_trl_with_lora(tmp_path):
    name = require_model("distilbert/distilgpt2")
    before = start(tmp_path, "ab", fine_tune, name=name, stop_at=3)
    after = start(tmp_path, "cb", fine_tune, name=name)
    assert list(after[0]) == [2, 3, 4, 5]
    assert after[0][2] == after[1][2] == before[0][2] != after[0][4] == after[1][4]
