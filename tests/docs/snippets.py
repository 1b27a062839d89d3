"""What each Python snippet takes for granted, and what must hold after it. These run inside workers.

`run(**names)` executes the snippet with those names, and returns all that it then has.
"""

import json
import os
from pathlib import Path

import torch
from accelerate import Accelerator
from transformers import Trainer, TrainingArguments

import loco_hf
from tests import training


def execute(setting, text, folder):
    def run(**names):
        if "from loco_hf import" not in text:
            names |= {name: getattr(loco_hf, name) for name in loco_hf.__all__}
        exec(text, names)
        return names

    os.chdir(folder)
    assert setting(run)["loco/compression_ratio"] > 1.5


def before_train(run):
    trainer = training.make_trainer("fsdp2", None, "out", max_steps=3)
    run(trainer=trainer)
    trainer.train()
    return trainer.state.log_history[-1]


def accelerate_loop(run):
    model, accelerator = training.tiny_llama(), Accelerator(cpu=True)
    names = run(model=model, optimizer=torch.optim.SGD(model.parameters(), lr=0.1), accelerator=accelerator)
    training.accelerated_steps(names["model"], names["optimizer"], accelerator, range(2))
    return names["loco"].stats()


def deepspeed_trainer(run):
    from tests.frameworks.deepspeed.engines import config_for

    def on_cpu(*args, **given):
        return TrainingArguments(**{**training.trainer_arguments("ddp", *args, max_steps=2), **given})

    def remembered(*args, **kwargs):
        trainers.append(Trainer(*args, **kwargs))
        return trainers[-1]

    trainers = []
    if torch.distributed.get_rank() == 0:
        for stage in (1, 2, 3):
            config = config_for(stage, gradient_clipping="auto", bf16={"enabled": "auto"})
            Path(f"zero{stage}.json").write_text(json.dumps(config))
    torch.distributed.barrier()
    run(model=training.tiny_llama(), data=training.dataset(), TrainingArguments=on_cpu, Trainer=remembered)
    return trainers[0].state.log_history[-1]


def deepspeed_loop(run):
    from tests.frameworks.deepspeed.engines import config_for, deepspeed

    model, batches = training.tiny_llama(), map(training.batch, range(2))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    names = run(deepspeed=deepspeed, model=model, optimizer=optimizer, config=config_for(2), batches=batches)
    assert list(Path("out").glob("*/loco/rank-*.safetensors"))
    return names["loco"].stats()


def megatron_loop(run):
    from tests.frameworks.megatron.runs import build, start

    start()
    built = build("sharded", None)
    loco = run(model=built.chunks[0], optimizer=built.optimizer, folder="out")["loco"]
    built.train(range(2))
    return loco.stats()
