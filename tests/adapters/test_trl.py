"""TRL's trainers that compare the model with a reference, or generate with it."""

import pytest
import torch.distributed as dist

from loco_hf import LoCoCallback, LoCoConfig, LoCoError
from tests.training import VOCABULARY, distance, logged, tiny_llama, tokens, trainer_arguments, weights
from tests.workers import run_ranks


def tokenizer():
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    words = Tokenizer(models.WordLevel({f"w{index}": index for index in range(VOCABULARY)}, "w0"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=words, pad_token="w0", bos_token="w1", eos_token="w2")


def text(seed, length):
    return "".join(f" w{word}" for word in tokens(seed, 1)[0, :length].tolist())


def options(kind, settings, folder, rows, **changes):
    from datasets import Dataset

    # On disk, since TRL passes precomputed scores between ranks through the data set's folder.
    if dist.get_rank() == 0:
        Dataset.from_list(rows).save_to_disk(folder / "rows")
    dist.barrier()
    arguments = trainer_arguments(
        kind, folder, max_steps=3, bf16=False, gradient_checkpointing=False, **changes
    )
    callbacks = [] if settings is None else [LoCoCallback(LoCoConfig(**settings))]
    return arguments, {
        "train_dataset": Dataset.load_from_disk(folder / "rows"),
        "processing_class": tokenizer(),
        "callbacks": callbacks,
    }


def dpo(kind, settings, folder, **changes):
    from trl import DPOConfig, DPOTrainer

    rows = [
        {"prompt": text(i, 4), "chosen": text(100 + i, 16), "rejected": text(200 + i, 16)} for i in range(12)
    ]
    arguments, rest = options(kind, settings, folder, rows, **changes)
    trainer = DPOTrainer(
        *(tiny_llama(initializer_range=0.15) for _ in range(2)), DPOConfig(**arguments), **rest
    )
    trainer.train()
    return trainer


def grpo(kind, settings, folder):
    from trl import GRPOConfig, GRPOTrainer

    def reward(completion_ids, **_):
        return [float(sum(ids)) for ids in completion_ids]

    rows = [{"prompt": text(index, 4)} for index in range(12)]
    arguments, rest = options(kind, settings, folder, rows, num_generations=2, max_completion_length=3)
    trainer = GRPOTrainer(tiny_llama(), reward, GRPOConfig(**arguments), **rest)
    trainer.train()
    return trainer


def three_ways(train, kind, folder):
    compressed = {"weight_bits": 4} if kind == "fsdp2" else {}
    trainers = [
        train(kind, settings, folder / str(index))
        for index, settings in enumerate((None, {"bits": 16}, compressed))
    ]
    return *(weights(each.model) for each in trainers), logged(trainers[-1], "loco/gradient_error")


@pytest.mark.sweep(quick_every=4)
@pytest.mark.parametrize("kind", ["fsdp2", "ddp"])
@pytest.mark.parametrize("train", [dpo, grpo])
def test_16_bits_match_the_baseline_and_4_bits_track_it(train, kind, tmp_path):
    for baseline, exact, compressed, errors in run_ranks(three_ways, train, kind, tmp_path):
        assert distance(exact, baseline) < 1e-5
        assert 0 < distance(compressed, baseline) < 0.05
        assert len(errors) == 3 and all(0.03 < error < 0.25 for error in errors)


def untrained_policy(folder):
    margins = logged(dpo("fsdp2", {"weight_bits": 8}, folder, learning_rate=0.0), "rewards/margins")
    with pytest.raises(LoCoError, match="take rounding for learning"):
        dpo("fsdp2", {"weight_bits": 8}, folder / "precomputed", precompute_ref_log_probs=True)
    return margins


def test_8_bit_weights_round_the_reference_alike_or_are_refused(tmp_path):
    assert run_ranks(untrained_policy, tmp_path) == [[0, 0, 0]] * 2
