"""Shipped recipes made tiny: local models, and rows with each data set's real columns."""

import json

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training.model import byte_tokenizer

SHAPE = {
    "hidden_size": 16,
    "intermediate_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "num_key_value_heads": 2,
}
GPT2_SHAPE = {"n_embd": 16, "n_layer": 2, "n_head": 2}


def chat(i):
    return [{"role": "user", "content": f"Double {i}."}, {"role": "assistant", "content": f"It is {2 * i}."}]


ROWS = {
    "vicgalle/alpaca-gpt4": lambda i: {
        "instruction": "Double it.",
        "input": str(i) if i % 3 else "",
        "output": f"It is {2 * i}.",
        "text": "the whole prompt",
    },
    "theblackcat102/evol-codealpaca-v1": lambda i: {"instruction": f"Print {i}.", "output": f"print({i})"},
    "HuggingFaceH4/ultrachat_200k": lambda i: {
        "prompt": f"Double {i}.",
        "prompt_id": str(i),
        "messages": chat(i),
    },
    "openai/gsm8k": lambda i: {"question": f"What is {i} + {i}?", "answer": f"Add them.\n#### {2 * i}"},
    "Skylion007/openwebtext": lambda i: {"text": f"Page {i} of the web. " * 5},
    "HuggingFaceFW/fineweb-edu": lambda i: {"text": f"Lesson {i} is this. " * 5, "id": str(i), "score": 3.5},
    "liang2kl/RedPajama-Data-1T-Sample-Backup": lambda i: {"text": f"Paper {i} says so. " * 5, "meta": "{}"},
}


def save_model(folder, model_type="llama", **settings):
    """Like a base model, it has no pad token and no chat template."""
    torch.manual_seed(0)
    tokenizer = byte_tokenizer()
    config = AutoConfig.for_model(model_type, vocab_size=len(tokenizer), **SHAPE, **settings)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


def overrides(name, folder):
    """The options that shrink a shipped recipe. Its model and rows are written under `folder`."""
    recipe = load_recipe(name)
    options = ["--output_dir", str(folder / "out"), "--max_steps", "4", "--global_batch_size", "4"]
    options += ["--data.max_length", "96", "--data.eval_size", "4", "--learning_rate", "1e-2"]
    options += ["--logging_steps", "1", "--warmup_steps", "0", "--eval_strategy", "no", "--eval_on_start"]
    options += ["--save_steps", "2", "--disable_tqdm"]
    if recipe.data.path in ROWS:
        rows = folder / "rows.jsonl"
        rows.write_text("".join(json.dumps(ROWS[recipe.data.path](i)) + "\n" for i in range(60)))
        options += ["--data", str(rows)]
    if recipe.model.model_config is None:
        kind = next((kind for kind in ("mixtral", "mistral") if name.startswith(kind)), "llama")
        tied = name.startswith("smollm2")
        return [*options, "--model", save_model(folder / "base", kind, tie_word_embeddings=tied)]
    shape = GPT2_SHAPE if name.startswith("gpt2") else SHAPE
    return [
        *options,
        "--tokenizer_name_or_path=bytes",
        *(f"--model_config.{k}={v}" for k, v in shape.items()),
    ]
