"""A Trainer script with LoCo, which fine-tunes a language model on Python's built-in documentation.

It takes --model, --resume and any TrainingArguments. launch_to_score.sh shows how to start it.
"""

import json
from pathlib import Path
from pydoc_data.topics import topics

import torch
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    DefaultDataCollator,
    HfArgumentParser,
    Trainer,
    TrainingArguments,
)

from loco_hf import LoCoCallback, LoCoConfig, enable_cpu_fsdp

LENGTH = 128

enable_cpu_fsdp()  # It lets the script run without GPUs, and does nothing with them.
parser = HfArgumentParser(TrainingArguments)
parser.add_argument("--model", required=True)
parser.add_argument("--resume", action="store_true")
parser.set_defaults(use_cpu=not torch.accelerator.is_available())
arguments, options = parser.parse_args_into_dataclasses()

tokenizer = AutoTokenizer.from_pretrained(options.model)
model = AutoModelForCausalLM.from_pretrained(options.model, dtype=torch.float32)

pages = sorted(set(topics.values()), key=lambda page: (len(page), page))
held_out, ids = pages[:8], tokenizer("\n\n".join(pages[8:]), verbose=False)["input_ids"]
rows = [ids[start : start + LENGTH] for start in range(0, len(ids) - LENGTH, LENGTH)]
dataset = [{"input_ids": row, "labels": row} for row in rows]

trainer = Trainer(model, arguments, DefaultDataCollator(), train_dataset=dataset, processing_class=tokenizer)
trainer.add_callback(LoCoCallback(LoCoConfig(weight_bits="auto")))
trainer.train(resume_from_checkpoint=options.resume)
trainer.save_model()

if trainer.is_world_process_zero():
    lines = "".join(json.dumps({"text": page}) + "\n" for page in held_out)
    Path(arguments.output_dir, "held_out.jsonl").write_text(lines, encoding="utf-8")
