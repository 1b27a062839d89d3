"""A tiny model and data set, and the settings with which each host trainer trains on them."""

import json
import shutil

import torch
import yaml
from transformers import LlamaConfig, LlamaForCausalLM

from loco_hf.runs.training.model import byte_tokenizer
from tests.environments.launch import PROGRAMS, STEPS, TRAINING, flags

ROWS = [{"instruction": f"Double {i}.", "input": "", "output": f"It is {2 * i}."} for i in range(64)]


def write_model_and_data(folder, width=16):
    """Returns the model's number of parameters."""
    torch.manual_seed(0)
    tokenizer = byte_tokenizer()
    tokenizer.pad_token = tokenizer.bos_token = tokenizer.eos_token
    shape = {"hidden_size": width, "intermediate_size": 2 * width, "num_hidden_layers": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=len(tokenizer), num_attention_heads=2, **shape))
    model.save_pretrained(folder / "model")
    tokenizer.save_pretrained(folder / "model")
    (folder / "rows.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in ROWS))
    return model.num_parameters()


def write_yaml(path, **values):
    path.write_text(yaml.safe_dump(values))
    return path


def axolotl_settings(folder, **changes):
    shutil.copy(PROGRAMS / "axolotl_on_cpu.py", folder)
    return {
        "base_model": "./model",
        "datasets": [{"path": "rows.jsonl", "ds_type": "json", "type": "alpaca"}],
        "output_dir": "out",
        "sequence_len": 256,
        "micro_batch_size": 2,
        "max_steps": STEPS,
        "save_steps": STEPS,
        "logging_steps": 1,
        "warmup_steps": 0,
        "learning_rate": 0.01,
        "optimizer": "adamw_torch",
        "bf16": False,
        "dataset_num_proc": 1,
        "plugins": ["loco_hf.integrations.axolotl.LoCoPlugin", "axolotl_on_cpu.OnCpu"],
        **changes,
    }


def swift_command(run, **changes):
    plugin = run("python", "-m", "loco_hf.integrations.ms_swift").strip()
    settings = {
        **TRAINING,
        "model": "./model",
        "model_type": "llama",
        "template": "default",
        "dataset": "rows.jsonl",
        "tuner_type": "full",
        "torch_dtype": "float32",
        "use_cpu": True,
        "gradient_accumulation_steps": 1,
        "dataloader_num_workers": 0,
        "check_model": False,
        "output_dir": "out",
        **changes,
    }
    return ["swift", "sft", "--external_plugins", plugin, "--callbacks", "loco", *flags(**settings)]


def llamafactory_program(folder, **changes):
    """What follows the launcher's own options."""
    (folder / "dataset_info.json").write_text(json.dumps({"rows": {"file_name": "rows.jsonl"}}))
    settings = {
        **TRAINING,
        "model_name_or_path": "./model",
        "stage": "sft",
        "do_train": True,
        "finetuning_type": "full",
        "dataset": "rows",
        "dataset_dir": ".",
        "template": "default",
        "gradient_accumulation_steps": 1,
        "use_cpu": True,
        "output_dir": "out",
        **changes,
    }
    return ["-m", "loco_hf.run", "-m", "llamafactory.launcher", write_yaml(folder / "run.yaml", **settings)]


def trl_program(folder, **changes):
    """What follows the launcher's own options."""
    (folder / "data").mkdir()
    texts = [{"text": f"{row['instruction']} {row['output']}"} for row in ROWS]
    (folder / "data/train.json").write_text(json.dumps(texts))
    places = {"model_name_or_path": "./model", "dataset_name": "./data", "output_dir": "out"}
    return [
        "-m",
        "loco_hf.run",
        "-m",
        "trl.scripts.sft",
        *flags(**{**TRAINING, **places, "use_cpu": True, **changes}),
    ]
