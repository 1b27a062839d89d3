"""The Lightning callback under DDP and FSDP2, on two processes. The argument is the name to import Lightning by."""

import importlib
import json
import os
import shutil
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader

from loco_hf import LoCoConfig
from loco_hf.integrations.lightning import LoCoCallback

pl = importlib.import_module(sys.argv[1])
STEPS = 6


class Counter(pl.LightningModule):
    def __init__(self, sharded):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Embedding(32, 64), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 32))
        self.sharded = sharded

    def configure_model(self):
        if self.sharded:
            for module in (self.net[1], self.net):
                fully_shard(module, mesh=self.device_mesh["data_parallel"])

    def training_step(self, batch, _):
        # Lightning does not resume a data loader where it was, so the step picks the data.
        batch = (batch + self.global_step) % 32
        loss = nn.functional.cross_entropy(self.net(batch), (batch + 1) % 32)
        self.log("loss", loss)
        return loss

    def on_before_backward(self, loss):
        for callback in self.trainer.callbacks:
            if isinstance(callback, LoCoCallback):
                assert callback.plugin._accumulating == self.trainer.fit_loop._should_accumulate()

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.01)


class History(pl.loggers.Logger):
    name, version = "history", 0

    def __init__(self):
        super().__init__()
        self.steps = {}

    def log_metrics(self, metrics, step=None):
        self.steps.setdefault(step, {}).update(metrics)

    def log_hyperparams(self, *args, **kwargs):
        pass


def fit(wrapper, settings, callbacks=(), resume=None, whole_file=False, micro_batches=1):
    """Three steps an epoch. With two micro-batches, the third step has only one."""
    strategy = "ddp"
    if wrapper == "FSDP2":
        strategy = pl.strategies.ModelParallelStrategy(2, 1, save_distributed_checkpoint=not whole_file)
    model, history = Counter(sharded=wrapper == "FSDP2"), History()
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=2,
        strategy=strategy,
        max_steps=STEPS,
        accumulate_grad_batches=micro_batches,
        callbacks=[*callbacks] if settings is None else [LoCoCallback(LoCoConfig(**settings)), *callbacks],
        logger=history,
        log_every_n_steps=1,
        enable_checkpointing=bool(callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
    )
    rows = (torch.arange(16) + 11 * int(os.environ["RANK"])).repeat(1 + 2 * micro_batches)
    trainer.fit(model, DataLoader(rows, batch_size=16), ckpt_path=resume)
    shards = [each.to_local() if hasattr(each, "to_local") else each for each in model.parameters()]
    return torch.cat([each.detach().flatten() for each in shards]), list(history.steps.values())


def check_training(wrapper):
    say(f"### {wrapper}")
    _, history = fit(wrapper, {}, micro_batches=2)
    say("###")
    if dist.get_rank() == 0:
        Path(f"{wrapper}.json").write_text(json.dumps(history))
    exact, baseline = (fit(wrapper, settings, micro_batches=2)[0] for settings in ({"bits": 16}, None))
    torch.testing.assert_close(exact, baseline, rtol=1e-4, atol=1e-5)


def check_resume(wrapper, settings, name, whole_file=False):
    saver = pl.callbacks.ModelCheckpoint(name, "{step}", save_top_k=-1, save_last="link")
    whole, history = fit(wrapper, settings, [saver], whole_file=whole_file)
    resumed, later = fit(wrapper, settings, resume=f"{name}/step=3.ckpt", whole_file=whole_file)
    assert torch.equal(resumed, whole), name
    assert later[-1]["loco/error_norm"] == history[-1]["loco/error_norm"] > 0
    assert later[-1]["loco/resets"] == 1
    fit(wrapper, settings, resume=f"{name}/last.ckpt", whole_file=whole_file)
    return whole


def check_checkpoints(wrapper):
    settings = {"reset_interval": 4}
    whole = check_resume(wrapper, settings, wrapper)
    if dist.get_rank() == 0:
        shutil.rmtree(f"{wrapper}/step=3.ckpt.loco")
    dist.barrier()
    assert not torch.equal(fit(wrapper, settings, resume=f"{wrapper}/step=3.ckpt")[0], whole)

    fit(wrapper, {}, [pl.callbacks.ModelCheckpoint(f"{wrapper}-rotated", "{step}", save_last=True)])
    dist.barrier()
    kept = sorted(path.parts[1:3] for path in Path(f"{wrapper}-rotated").glob("*.loco/*"))
    assert kept == [("last.ckpt.loco", "step-6"), ("step=6.ckpt.loco", "step-6")], kept


def say(line):
    if os.environ["RANK"] == "0":
        print(line, flush=True)


if __name__ == "__main__":
    for wrapper in ("DDP", "FSDP2"):
        check_training(wrapper)
        check_checkpoints(wrapper)
    check_resume("FSDP2", {"reset_interval": 4, "weight_bits": 4}, "weights")
    check_resume("FSDP2", {"reset_interval": 4}, "whole-file", whole_file=True)
