"""Tiny models for the tests of export and evaluation."""

import json

import torch
from peft import LoraConfig, get_peft_model
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, LlamaConfig, PreTrainedTokenizerFast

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


def random_model(model_type="llama", **settings):
    torch.manual_seed(0)
    config = AutoConfig.for_model(model_type, **SIZES | settings)
    return AutoModelForCausalLM.from_config(config).eval()


def save_adapter(base, folder, change=lambda model: None, **settings):
    """Save an adapter on the model in `base` as if it had been trained, and return it with that model."""
    torch.manual_seed(1)
    model = AutoModelForCausalLM.from_pretrained(base)
    change(model)
    settings = {"r": 2, "target_modules": ["v_proj"], "task_type": "CAUSAL_LM", **settings}
    adapter = get_peft_model(model, LoraConfig(**settings))
    with torch.no_grad():
        for parameter in adapter.parameters():
            if parameter.requires_grad:
                parameter.add_(torch.randn_like(parameter) / 4)
    adapter.save_pretrained(folder)
    return adapter.eval()


def logits_of(folder):
    """Load a folder with plain Transformers, which must find every weight, and run it on the probe."""
    model, report = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(report.values()), report
    return model(PROBE).logits


def cached_revisions(folder, monkeypatch, **models):
    """Put each model into a Hub cache as that revision of `org/tiny`, and return their folders."""
    repository = folder / "hub" / "models--org--tiny"
    (repository / "refs").mkdir(parents=True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(folder / "hub"))
    snapshots = {}
    for index, (revision, model) in enumerate(models.items()):
        (repository / "refs" / revision).write_text(str(index) * 40)
        snapshots[revision] = save(model, repository / "snapshots" / (str(index) * 40))
    return snapshots
