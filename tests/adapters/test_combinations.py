"""What people combine LoCo with. Each case runs without LoCo, uncompressed and in 4 bits under the Trainer."""

import functools
import itertools

import pytest
import torch
from torch.distributed.fsdp import CPUOffload, CPUOffloadPolicy
from transformers import MixtralConfig, MixtralForCausalLM, TrainerCallback

from loco_hf import LoCoCallback, LoCoConfig
from loco_hf.runs.training.adafactor import ShardedAdafactor
from tests.training import (
    MAIN_WRAPPERS,
    VOCABULARY,
    WRAPPERS,
    dataset,
    distance,
    layout_for,
    logged,
    lora,
    make_trainer,
    plain,
    tiny_llama,
    train_steps,
    trainer_arguments,
    weights,
)
from tests.workers import ON_GPU, run_ranks

VARIANTS = (None, {"bits": 16}, {})


def mixtral():
    """A step has 32 tokens a rank for 64 experts, so most experts get none."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 8, "num_hidden_layers": 1}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2}
    experts = {"num_local_experts": 64, "num_experts_per_tok": 1}
    return MixtralForCausalLM(
        MixtralConfig(vocab_size=VOCABULARY, use_cache=False, **sizes, **heads, **experts)
    )


CASES = {
    # Thinner matrices would be sent exactly.
    "lora": (functools.partial(lora, rank=8), {}),
    "mixtral": (mixtral, {}),
    "tied": (functools.partial(tiny_llama, tie_word_embeddings=True), {}),
    "checkpointing": (tiny_llama, {"gradient_checkpointing": True}),
    "reentrant": (
        tiny_llama,
        {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": True}},
    ),
    "clipping": (tiny_llama, {"max_grad_norm": 0.2}),
    "evaluation": (tiny_llama, {"eval_strategy": "steps", "eval_steps": 2, "per_device_eval_batch_size": 2}),
    "adamw": (tiny_llama, {"optim": "adamw_torch", "learning_rate": 1e-3}),
    "adafactor": (tiny_llama, {"optim": "adafactor", "learning_rate": 1e-3}),
    "compile": (
        functools.partial(tiny_llama, num_hidden_layers=1),
        {"torch_compile": True, "torch_compile_backend": "aot_eager"},
    ),
    "twice": (tiny_llama, {}),
}


class Movement(TrainerCallback):
    """Measures how far training moves the weights. Next to their size, a run that never updates looks right."""

    def __init__(self, trainer):
        self._trainer, self._start = trainer, None
        trainer.add_callback(self)

    def on_train_begin(self, *args, **kwargs):
        if self._start is None:
            self._start = weights(self._trainer.model)

    def so_far(self):
        return weights(self._trainer.model) - self._start


def run_case(kind, case, folder):
    make_model, changes = CASES[case]
    results = []
    for settings in VARIANTS:
        trainer = make_trainer(kind, settings, folder, make_model(), max_steps=4, **changes)
        movement = Movement(trainer)
        for _ in range(2 if case == "twice" else 1):
            trainer.train()
        figures = logged(trainer) + logged(trainer, "eval_loss")
        results.append(
            (figures, logged(trainer, "grad_norm"), movement.so_far(), trainer.state.log_history[-1])
        )
    return results


def check(results, adaptive=False):
    (
        (baseline_losses, baseline_norms, baseline, _),
        (_, exact_norms, exact, _),
        (losses, norms, compressed, stats),
    ) = results
    # Adam makes a full step of a gradient that is only rounding noise.
    assert distance(exact, baseline) < (1e-3 if adaptive else 1e-5)
    assert exact_norms == pytest.approx(baseline_norms, rel=1e-3)
    assert losses == pytest.approx(baseline_losses, rel=0.005)
    assert norms == pytest.approx(baseline_norms, rel=0.1)
    assert 0 < distance(compressed, baseline) < (0.2 if adaptive else 0.1)
    assert stats["loco/bytes_sent"] > 0


# Transformers' Adafactor fails on FSDP2's parameters with or without LoCo; the recipes' own is tested below.
FAIL_WITHOUT_LOCO = {("fsdp2", "adafactor"), ("hsdp", "adafactor")}


@pytest.mark.sweep(quick_every=11)
@pytest.mark.parametrize(
    ("kind", "case"),
    [pair for pair in itertools.product(MAIN_WRAPPERS, CASES) if pair not in FAIL_WITHOUT_LOCO],
)
def test_under_the_trainer(kind, case, tmp_path):
    for results in run_ranks(run_case, kind, case, tmp_path, timeout=280, **layout_for(kind)):
        check(results, adaptive=case.startswith("ada"))


def lora_traffic(kind):
    model = lora()
    trainable = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
    model, optimizer, loco = plain(kind, {"bits": 16}, model)
    train_steps(model, optimizer, range(1))
    return loco.stats()["loco/bytes_sent"] / 4, trainable


@pytest.mark.parametrize("kind", ["fsdp2", "fsdp1", "ddp"])
def test_only_trainable_parameters_travel(kind):
    (first, trainable), (second, _) = run_ranks(lora_traffic, kind)
    assert first + second == trainable * (2 if kind == "ddp" else 1)


def run_plain(kind, case):
    results = []
    for settings in VARIANTS:
        model, options = tiny_llama(), {}
        if case in ("Adam", "Adafactor"):
            optimizer = torch.optim.Adam if case == "Adam" else ShardedAdafactor
            options["optimizer"] = functools.partial(optimizer, lr=1e-3)
        if case == "offload" and WRAPPERS[kind].version == 2:
            options["offload_policy"] = CPUOffloadPolicy(pin_memory=False)
        elif case == "offload":
            options["cpu_offload"] = CPUOffload(offload_params=True)
            if not ON_GPU:
                # FSDP1's offload pins memory and waits for a stream, and the CPU has neither.
                torch.cpu.Stream.synchronize = lambda stream: None
                torch.Tensor.pin_memory = lambda tensor: tensor
        model, optimizer, loco = plain(kind, settings, model, **options)
        start = weights(model)
        losses = train_steps(model, optimizer, range(4))
        results.append((losses, [], weights(model) - start, loco and loco.stats()))
    return results


@pytest.mark.sweep(quick_every=4)
@pytest.mark.parametrize(
    ("kind", "case"),
    [
        *itertools.product(MAIN_WRAPPERS, ["Adam"]),
        *itertools.product(["fsdp2", "hsdp"], ["Adafactor"]),
        *itertools.product(["fsdp2", "hsdp", "fsdp1"], ["offload"]),
    ],
)
def test_in_plain_torch(kind, case):
    for results in run_ranks(run_plain, kind, case, **layout_for(kind)):
        check(results, adaptive=case != "offload")


def run_sft(kind, folder):
    from datasets import Dataset
    from tokenizers import Tokenizer, models
    from transformers import PreTrainedTokenizerFast
    from trl import SFTConfig, SFTTrainer

    words = Tokenizer(models.WordLevel({str(index): index for index in range(VOCABULARY)}, unk_token="0"))
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=words, pad_token="0", eos_token="2", bos_token="1")
    rows = Dataset.from_list([{"input_ids": row["input_ids"].tolist()} for row in dataset(64)])
    results = []
    for settings in VARIANTS:
        arguments = trainer_arguments(kind, folder, max_steps=3, bf16=False, gradient_checkpointing=False)
        callbacks = [] if settings is None else [LoCoCallback(LoCoConfig(**settings))]
        trainer = SFTTrainer(
            tiny_llama(),
            SFTConfig(**arguments),
            train_dataset=rows,
            processing_class=tokenizer,
            callbacks=callbacks,
        )
        movement = Movement(trainer)
        trainer.train()
        results.append(
            (
                logged(trainer),
                logged(trainer, "grad_norm"),
                movement.so_far(),
                trainer.state.log_history[-1],
            )
        )
    return results


@pytest.mark.sweep(quick_every=4)
@pytest.mark.parametrize("kind", MAIN_WRAPPERS)
def test_sft_trainer(kind, tmp_path):
    for results in run_ranks(run_sft, kind, tmp_path, **layout_for(kind)):
        check(results)


def running_out_of_memory(kind, folder):
    def refuse_large_batches(module, args, kwargs):
        if len(kwargs["input_ids"]) > 2:
            raise RuntimeError("CUDA out of memory.")

    results = []
    for settings in (None, {"bits": 16}):
        model = tiny_llama()
        model.model.register_forward_pre_hook(refuse_large_batches, with_kwargs=True)
        changes = {"auto_find_batch_size": True, "per_device_train_batch_size": 3, "max_steps": 3}
        trainer = make_trainer(kind, settings, folder, model, **changes)
        movement = Movement(trainer)
        trainer.train()
        results.append(movement.so_far())
    return *results, logged(trainer, "loco/bytes_sent")


@pytest.mark.parametrize("kind", ["fsdp2", "ddp"])
def test_auto_find_batch_size_installs_again_after_each_failure(kind, tmp_path):
    ranks = run_ranks(running_out_of_memory, kind, tmp_path)
    for baseline, exact, sent in ranks:
        assert distance(exact, baseline) < 1e-5 and 0 < sent[0] < sent[-1]
    assert ranks.output[0].count("LoCo: attached") == 2
