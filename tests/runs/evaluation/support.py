"""Tiny models for the evaluation tests. Run under torchrun, it saves real sharded checkpoints of them."""

import json
import sys
from pathlib import Path

import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import AutoModelForCausalLM, LlamaConfig, MixtralConfig, PreTrainedTokenizerFast

WORDS = ["</s>", "?", "Question:", "Answer:", "####", "1,200", "7", "red", "blue"]
SIZES = {
    "vocab_size": len(WORDS),
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "num_key_value_heads": 2,
    "eos_token_id": 0,
}
SHARDED = ("tied", "moe", "lora", "fsdp1")
PROBE = torch.tensor([[2, 7, 1, 3, 4, 5]])


def tokenizer():
    words = Tokenizer(models.WordLevel({word: index for index, word in enumerate(WORDS)}, unk_token="?"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=words, eos_token="</s>")


def save(model, folder):
    model.save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return folder


def reciting_model(*words):
    """A Llama that answers every question with `words`, so that its scores are known beforehand."""
    model = AutoModelForCausalLM.from_config(LlamaConfig(**SIZES)).requires_grad_(False)
    for parameter in model.parameters():
        parameter.zero_()
    model.model.norm.weight.fill_(1)
    model.model.embed_tokens.weight.copy_(torch.eye(len(WORDS), 16))
    for word, following in zip(("Answer:", *words), (*words, "</s>"), strict=True):
        model.lm_head.weight[WORDS.index(following), WORDS.index(word)] = 1
    return model


def write_rows(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def train_sharded(root, kind):
    from accelerate.state import AcceleratorState
    from peft import LoraConfig, get_peft_model
    from transformers import Trainer, TrainingArguments

    torch.manual_seed(0)
    config = MixtralConfig(num_local_experts=2, **SIZES) if kind == "moe" else LlamaConfig(**SIZES)
    config.tie_word_embeddings = kind == "tied"
    AcceleratorState._reset_state()
    args = TrainingArguments(
        root / kind,
        use_cpu=True,
        max_steps=1,
        learning_rate=0.1,
        fsdp=True,
        fsdp_config={"version": 1 if kind == "fsdp1" else 2, "state_dict_type": "SHARDED_STATE_DICT"},
        disable_tqdm=True,
        report_to=[],
    )
    model = AutoModelForCausalLM.from_config(config)
    if args.process_index == 0:
        save(model, root / f"{kind}-base")
    if kind == "lora":
        model.name_or_path = str(root / "lora-base")
        model = get_peft_model(model, LoraConfig(r=2, target_modules=["v_proj", "up_proj"]))
        if args.process_index == 0:
            model.peft_config["default"].save_pretrained(root / kind)
    trainer = Trainer(model, args, train_dataset=[{"input_ids": PROBE[0], "labels": PROBE[0]}] * 16)
    trainer.train()
    with torch.no_grad():
        logits = trainer.model_wrapped(PROBE).logits
    if args.process_index == 0:
        torch.save(logits, root / f"{kind}-logits.pt")


if __name__ == "__main__":
    from loco_hf import enable_cpu_fsdp

    enable_cpu_fsdp()
    for kind in SHARDED:
        train_sharded(Path(sys.argv[1]), kind)
    torch.distributed.destroy_process_group()
