"""SmolLM2-135M on GSM8K with and without compression, through `loco train`, `loco eval` and `loco report`.

    python -m benchmarks.loss.finetune MODEL DATA [--only NAME ...]

MODEL is a Hub id, a model's folder or a GGUF file. DATA is a folder with GSM8K's train.jsonl and test.jsonl.
Finished stages are kept in --work and not run again.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from loco_hf.runs.evaluation.folders import load_runs
from loco_hf.runs.training.record import RECORD_NAME, read_record

RESULTS = Path(__file__).parents[1] / "data" / "loss" / "finetune.json"
# Small enough for two CPU cores.
SETTINGS = {
    "num_processes": 2,
    "max_steps": 40,
    "global_batch_size": 2,
    "data.eval_size": 48,
    "loco.backend": "numba",
    "save_strategy": "no",
}
RUNS = {
    "16-bit": ["--baseline"],
    "loco": [],
    "weight-bits-8": ["--loco.weight_bits", "8"],
    "weight-bits-4": ["--loco.weight_bits", "4"],
}
SCORED = ("before", "16-bit", "loco", "weight-bits-4")


def loco(*arguments):
    command = [Path(sys.executable).with_name("loco"), *map(str, arguments)]
    subprocess.run(command, check=True)


def from_gguf(file, folder):
    """A model that trains and saves, from a quantized file."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    loaded = AutoModelForCausalLM.from_pretrained(file.parent, gguf_file=file.name, dtype="float32")
    vars(loaded.config).pop("quantization_config", None)
    model = AutoModelForCausalLM.from_config(loaded.config)
    model.load_state_dict(loaded.state_dict())
    AutoTokenizer.from_pretrained(file.parent, gguf_file=file.name).save_pretrained(folder)
    model.save_pretrained(folder)


def train(name, model, data, work):
    if not (work / name / RECORD_NAME).exists():
        options = [f"--{key}={value}" for key, value in SETTINGS.items()]
        places = ["--model", model, "--data", data, "--output_dir", work / name, "--overwrite_output_dir"]
        loco("train", "smollm2/gsm8k", *places, *options, *RUNS[name])


def score(name, model, data, work, rows):
    if not (work / name / "eval").exists():
        task = ["--tasks", "gsm8k_local", "--data", data / "test.jsonl", "--limit", rows]
        loco("eval", model if name == "before" else work / name, "--output", work / name, *task)


def figures(folder):
    scores = {
        s.metric: {"rows": s.rows, "score": s.value, "stderr": s.stderr}
        for s in load_runs([folder])[0].scores
    }
    if not (folder / RECORD_NAME).exists():
        return {"gsm8k": scores}
    record = read_record(folder)
    losses = {"held_out_before": record.initial_eval_loss, "held_out_after": record.eval_loss}
    return {**losses, "tokens": record.tokens, **record.loco, "gsm8k": scores}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model")
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("outputs/finetune"))
    parser.add_argument("--rows", type=int, default=32, help="test rows to score")
    parser.add_argument("--only", nargs="+", choices=RUNS, help="train these, and neither score nor report")
    args = parser.parse_args()

    model = args.model
    if model.endswith(".gguf"):
        model = args.work / "model"
        if not (model / "model.safetensors").exists():
            from_gguf(Path(args.model), model)
    for name in args.only or RUNS:
        train(name, model, args.data, args.work)
    if args.only:
        return
    for name in SCORED:
        score(name, model, args.data, args.work, args.rows)
    loco("report", *(args.work / name for name in SCORED), "--output", args.work / "report")
    runs = {name: figures(args.work / name) for name in ("before", *RUNS)}
    RESULTS.write_text(json.dumps({"format_version": 1, "settings": SETTINGS, "runs": runs}, indent=1) + "\n")


if __name__ == "__main__":
    main()
