"""What each Python snippet takes for granted, and what must hold after it. These run inside workers.

`run(**names)` executes the snippet with those names, and returns all that it then has.
"""

import os
from pathlib import Path

import torch
from accelerate import Accelerator

import loco_hf
from tests import local, training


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


def before_local_steps(run):
    trainer = training.make_trainer("ddp", None, "out", local.one_layer(), max_steps=16, logging_steps=16)
    run(trainer=trainer)
    trainer.train()
    assert trainer.state.log_history[-1]["loco/rounds"] == 1
    return trainer.state.log_history[-1]


def local_steps_loop(run):
    model, optimizer, _ = training.plain("ddp", None, local.one_layer())
    saw_one_model = []
    names = run(
        model=model,
        optimizer=optimizer,
        batches=map(training.batch, range(20)),
        evaluate=lambda model: saw_one_model.append(local.is_one(local.whole(model))),
    )
    assert saw_one_model == [True, True]
    return names["loco"].stats()


def elastic_trainer(run):
    trainer = training.make_trainer("ddp", None, "out", local.one_layer(), max_steps=16, logging_steps=16)
    run(trainer=trainer)
    assert list(Path("out").glob("_loco-snapshots/*/step-00000008-*"))
    return trainer.state.log_history[-1]


def elastic_loop(run):
    model, loader = local.one_layer(), torch.utils.data.DataLoader(training.dataset(20), batch_size=2)
    optimizer, accelerator = torch.optim.SGD(model.parameters(), lr=0.1), Accelerator(cpu=True)
    names = run(
        model=model, optimizer=optimizer, loader=loader, accelerator=accelerator, max_steps=16, torch=torch
    )
    assert names["step"] == 15 and list(Path().glob("_loco-snapshots/*/step-00000008-*"))
    return names["loco"].stats()


def deepspeed_loop(run):
    from tests.frameworks.deepspeed.engines import engine_for, engine_steps

    engine, _ = engine_for(2, None)
    engine.save_checkpoint("out", tag="first")
    names = run(engine=engine)
    assert list(Path("out").glob("*/loco/rank-*.safetensors"))
    # Enough to outweigh the first gather, which is exact.
    engine_steps(engine, range(12))
    return names["loco"].stats()


def megatron_loop(run):
    from tests.frameworks.megatron.runs import build, start

    start()
    built = build("sharded", None)
    loco = run(model=built.chunks[0], optimizer=built.optimizer, folder="out")["loco"]
    built.train(range(2))
    return loco.stats()
