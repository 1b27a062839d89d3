"""Fine-tune SmolLM2-135M on GSM8K through `loco train`, with and without compression.

    python -m benchmarks.loss.finetune MODEL DATA [--only NAME ...]

MODEL is a Hub id, a model's folder, or a GGUF file, which needs the gguf package. DATA is a folder with GSM8K's
train.jsonl and test.jsonl. Finished runs are kept in --work and not run again.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.loss.results import FOLDER
from loco_hf.runs.data.loading import load_data
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training.record import RECORD_NAME, read_record

RECIPE = "smollm2/gsm8k"
RESULTS = FOLDER / "finetune.json"
# Small enough for two CPU cores.
SETTINGS = {
    "num_processes": 4,
    "max_steps": 48,
    "global_batch_size": 4,
    "data.eval_size": 48,
    "data.prompt_template": "Question: {prompt}\nAnswer: ",  # The recipe's, which --data would drop.
    "save_strategy": "no",
}
RUNS = {
    "16-bit": {"loco.bits": 16},
    "loco": {},
    "weight-bits-4": {"loco.weight_bits": 4},
}


def from_gguf(file, folder):
    """Convert a quantized GGUF file to a plain fp32 model in `folder`, which can be trained and saved."""
    loaded = AutoModelForCausalLM.from_pretrained(file.parent, gguf_file=file.name, dtype="float32")
    vars(loaded.config).pop("quantization_config", None)
    model = AutoModelForCausalLM.from_config(loaded.config)
    model.load_state_dict(loaded.state_dict())
    AutoTokenizer.from_pretrained(file.parent, gguf_file=file.name).save_pretrained(folder)
    model.save_pretrained(folder)


def options(settings):
    """Turn settings into `--key=value` arguments."""
    return [f"--{key}={value}" for key, value in settings.items()]


def train(name, model, data, folder):
    """Train the run `name` into `folder`, unless it has finished there already."""
    if not (folder / RECORD_NAME).exists():
        places = ["--model", model, "--data", data, "--output_dir", folder, "--overwrite_output_dir"]
        command = [Path(sys.executable).with_name("loco"), "train"]
        subprocess.run([*command, RECIPE, *places, *options(SETTINGS | RUNS[name])], check=True)


@torch.no_grad()
def held_out_loss(folder, data):
    """Return the saved model's held-out loss in fp32.

    The loss from training is not comparable, since each wrapper evaluates with a rounding of its own.
    """
    recipe = load_recipe(RECIPE, options({**SETTINGS, "data.path": data}))
    model = AutoModelForCausalLM.from_pretrained(folder, dtype="float32")
    total = tokens = 0
    for row in load_data(recipe.data, AutoTokenizer.from_pretrained(folder), seed=0).held_out:
        ids, labels = torch.tensor([row["input_ids"]]), torch.tensor([row["labels"]])
        count = (labels[0, 1:] >= 0).sum().item()
        total, tokens = total + model(ids, labels=labels).loss.item() * count, tokens + count
    return total / tokens


def figures(folder, data):
    """Return the figures of a finished run that the results file keeps."""
    record = read_record(folder)
    in_training = {"held_out_before": record.initial_eval_loss, "held_out_after": record.eval_loss}
    return {"loss": held_out_loss(folder, data), **in_training, "tokens": record.tokens, **record.loco}


def table(runs):
    """Tabulate the compressed runs' loss against the 16-bit run's."""
    lines = ["| run | held-out loss | against 16-bit |", "|---|---:|---:|"]
    for name in ("16-bit", "loco", "weight-bits-4"):
        change = f"{runs[name]['loss'] / runs['16-bit']['loss'] - 1:+.2%}" if name != "16-bit" else ""
        lines.append(f"| `{name}` | {runs[name]['loss']:.4f} | {change} |")
    return "\n".join(lines)


def main():
    """Train the runs that are missing, record their figures, and print the table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model")
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("outputs/finetune"))
    parser.add_argument("--only", nargs="+", choices=RUNS, help="the other runs stay as --output has them")
    parser.add_argument("--output", type=Path, default=RESULTS)
    args = parser.parse_args()

    model = args.model
    if model.endswith(".gguf"):
        model = args.work / "model"
        if not (model / "model.safetensors").exists():
            from_gguf(Path(args.model), model)
    runs = json.loads(args.output.read_text())["runs"] if args.only and args.output.exists() else {}
    for name in args.only or RUNS:
        train(name, model, args.data, args.work / name)
        runs[name] = figures(args.work / name, args.data)
        recorded = {"format_version": 2, "settings": SETTINGS, "runs": runs}
        args.output.write_text(json.dumps(recorded, indent=1) + "\n")
    if set(runs) == set(RUNS):
        print(table(runs))


if __name__ == "__main__":
    main()
