"""Elastic training scripts, and a way to start them one after another on any set of nodes."""

import functools
import os
import threading
from dataclasses import dataclass, field
from pathlib import Path

import torch
import torch.distributed as dist
from transformers import Trainer, TrainerCallback, TrainingArguments

from loco_hf import LoCoCallback, LoCoConfig, LoCoError, recover
from tests.training import dataset, tiny_llama, trainer_arguments, weights
from tests.workers import run_ranks

INTERVAL, STEPS, ROWS = 4, 20, 96
ELASTIC = {"local_steps": INTERVAL, "elastic": True}


@dataclass
class Trace(TrainerCallback):
    """What one rank saw. The dicts are by the number of steps that had been taken."""

    stop_at: int | None = None
    checkpoint: str | None = None
    weights: dict = field(default_factory=dict)
    rates: dict = field(default_factory=dict)
    rows: dict = field(default_factory=dict)
    final: torch.Tensor | None = None
    history: list | None = None
    steps: int = 0
    __hash__ = object.__hash__

    @property
    def first_step(self):
        return min(self.weights)

    def on_step_begin(self, args, state, control, model, optimizer, **_):
        self.steps = step = state.global_step
        self.weights[step], self.rates[step] = weights(model), optimizer.param_groups[0]["lr"]
        if step == self.stop_at:
            raise Stopped


class Stopped(Exception):
    """Ends a start, as a lost node would."""


class TracedTrainer(Trainer):
    trace: Trace

    def training_step(self, model, inputs, *args, **kwargs):
        self.trace.rows.setdefault(self.state.global_step, []).extend(inputs.pop("row").tolist())
        return super().training_step(model, inputs, *args, **kwargs)


def numbered(rows=ROWS):
    return [{**each, "row": index} for index, each in enumerate(dataset(rows))]


def differently_built(seed):
    """A model with dropout, whose first weights depend on the seed."""
    model = tiny_llama(attention_dropout=0.1)
    torch.manual_seed(seed)
    with torch.no_grad():
        for each in model.parameters():
            each.add_(0.01 * torch.randn_like(each))
    return model


def build(folder, kind="ddp", settings=ELASTIC, model=differently_built, seed=0, data=numbered, **changes):
    defaults = {
        "max_steps": STEPS,
        "optim": "adamw_torch",
        "learning_rate": 3e-3,
        "lr_scheduler_type": "linear",
    }
    options = trainer_arguments(kind, folder, **{**defaults, "logging_steps": INTERVAL, **changes})
    if kind == "hsdp":
        options["parallelism_config"] = type(options["parallelism_config"])(
            dp_replicate_size=dist.get_world_size() // 2, dp_shard_size=2
        )
    trainer = TracedTrainer(
        model(seed), TrainingArguments(**options), train_dataset=data(), eval_dataset=dataset(8)
    )
    trainer.trace = Trace()
    trainer.add_callback(LoCoCallback(LoCoConfig(**settings)))
    trainer.add_callback(trainer.trace)
    return trainer


def train(folder, stop_at=None, settings=ELASTIC, **options):
    trainer = build(folder, settings=settings, **options)
    trace = trainer.trace
    trace.stop_at = stop_at
    trace.checkpoint = recover(trainer) if settings.get("elastic") else None
    try:
        trainer.train(resume_from_checkpoint=trace.checkpoint)
    except Stopped:
        finish_writing()
        return trace
    trace.final, trace.steps, trace.history = (
        weights(trainer.model),
        trainer.state.global_step,
        trainer.state.log_history,
    )
    return trace


def finish_writing():
    """Wait as Python does at its exit, which forked workers skip."""
    for thread in threading.enumerate():
        if thread.name == "loco snapshot":
            thread.join()
    dist.barrier()


def refusal(program, *args, **options):
    try:
        program(*args, **options)
    except LoCoError as error:
        return str(error)
    return "nothing was refused"


def start(root, nodes, program=train, per_node=1, by_node=None, **options):
    """Run `program(folder)` on the nodes that have these letters, in this order. Each has a disk of its own."""
    call = functools.partial(_on_node, Path(root), nodes, program, options, by_node or {})
    return run_ranks(call, world=len(nodes) * per_node, per_node=per_node)


def refused(root, nodes, program=train, **options):
    """Return the error that all ranks stop with."""
    messages = start(root, nodes, functools.partial(refusal, program), **options)
    assert len(set(messages)) == 1, messages
    return messages[0]


def snapshots(root, node):
    return sorted(Path(root, node).glob("**/*.snapshot"))


def _on_node(root, nodes, program, options, by_node):
    node = nodes[int(os.environ["GROUP_RANK"])]
    return program(root / node, **{**options, **by_node.get(node, {})})
