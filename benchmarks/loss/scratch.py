"""Measure held-out loss from scratch on four gloo ranks with the real plugin, each setting against 16 bits.

torchrun --standalone --nproc-per-node 4 -m benchmarks.loss.scratch [NAME ...]
python -m benchmarks.loss.scratch      # prints the tables of what has run
"""

import argparse
import functools
import os
import statistics
from contextlib import nullcontext
from dataclasses import dataclass
from datetime import timedelta
from unittest import mock

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel

from benchmarks.loss import task
from benchmarks.loss.results import FOLDER, Results, gain_kept
from loco_hf import LoCoConfig, LoCoPlugin
from loco_hf.codec import Format
from loco_hf.runs.training.cpu_matmul import enable_fp32_matmul

MANY, FEW = 8, 3
PLAIN = functools.partial(LoCoConfig, column_scales=False)


@dataclass(frozen=True)
class Setting:
    """One way to train the task, and how many seeds to run it on."""

    loco: LoCoConfig | None = None
    seeds: int = FEW
    spikes: bool = False
    ddp: bool = False
    hsdp: bool = False
    """Two replicas of two shards each."""
    power_sgd: bool = False
    unbounded: bool = False
    """A control: all of the error is added, however large, as in the paper."""
    alone: bool = False
    """A control for local steps: one rank, with one rank's batch."""
    rate: float = task.LEARNING_RATE
    steps: int = task.STEPS

    @property
    def baseline(self):
        """The name of the uncompressed setting with the same wrapper and spikes."""
        return "16-bit" + "-ddp" * self.ddp + "-hsdp" * self.hsdp + "-spikes" * self.spikes


SETTINGS = {
    "16-bit": Setting(seeds=MANY),
    "default": Setting(LoCoConfig(), MANY),
    "weights-4": Setting(LoCoConfig(weight_bits=4)),
    "plain": Setting(PLAIN(), MANY),
    "16-bit-spikes": Setting(seeds=MANY, spikes=True),
    "plain-spikes": Setting(PLAIN(), MANY, spikes=True),
    "plain-weights-4-spikes": Setting(PLAIN(weight_bits=4), 5, spikes=True),
    "unbounded-spikes": Setting(PLAIN(backend="reference", self_check=False), 1, spikes=True, unbounded=True),
    "plain-no-feedback": Setting(PLAIN(beta=0)),
    "plain-beta-1": Setting(PLAIN(beta=1)),
    "2-bit": Setting(LoCoConfig(bits=2)),
    "plain-2-bit": Setting(PLAIN(bits=2)),
    "1-bit": Setting(LoCoConfig(bits=1)),
    "weights-8": Setting(LoCoConfig(weight_bits=8)),
    "16-bit-ddp": Setting(ddp=True),
    "default-ddp": Setting(LoCoConfig(), ddp=True),
    "16-bit-hsdp": Setting(hsdp=True),
    "default-hsdp": Setting(LoCoConfig(), hsdp=True),
    "powersgd-ddp": Setting(ddp=True, power_sgd=True),
    "half-rate": Setting(seeds=1, rate=task.LEARNING_RATE / 2),
    "double-rate": Setting(seeds=1, rate=task.LEARNING_RATE * 2),
}
LOCAL_STEPS = {
    "alone": Setting(ddp=True, alone=True),
    "synchronous-shorter": Setting(ddp=True, steps=720),
    "local-16": Setting(LoCoConfig(local_steps=16), ddp=True),
    "local-16-even": Setting(LoCoConfig(local_steps=16, outer_step="even"), ddp=True),
    "local-16-matched": Setting(LoCoConfig(local_steps=16, outer_step="matched"), ddp=True),
    "local-16-2-bit": Setting(LoCoConfig(local_steps=16, bits=2), 1, ddp=True),
    "local-16-nesterov": Setting(LoCoConfig(local_steps=16, outer_step="nesterov"), 1, ddp=True),
    "local-16-overlap": Setting(LoCoConfig(local_steps=16, overlap_rounds=True), 1, ddp=True),
}
ALL = SETTINGS | LOCAL_STEPS


def average_in_bf16(_, bucket):
    """Average a DDP bucket in bf16. DDP takes torch's own hook for that only on GPUs."""
    summed = dist.all_reduce((bucket.buffer() / task.RANKS).bfloat16(), async_op=True)
    return summed.get_future().then(lambda done: bucket.buffer().copy_(done.value()[0]))


def without_bound():
    """Return a context in which the codec adds all of the stored error, however large."""
    return mock.patch.object(Format, "error_fraction", 0.0)


def wrap(model, setting):
    """Wrap the model as the setting says, with its DDP hook if it has one."""
    if setting.alone:
        return model
    if not setting.ddp:
        sizes = {"replicate": 2, "shard": task.RANKS // 2} if setting.hsdp else {"shard": task.RANKS}
        mesh = init_device_mesh("cpu", tuple(sizes.values()), mesh_dim_names=tuple(sizes))
        return fully_shard(model, mesh=mesh, mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    wrapped = DistributedDataParallel(model)
    if setting.power_sgd:
        state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=4, start_powerSGD_iter=2)
        wrapped.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    elif not setting.loco:
        wrapped.register_comm_hook(None, average_in_bf16)
    return wrapped


def train(setting, seed):
    """Train one seed of a setting on all ranks, and return its held-out loss."""
    model, rank = task.GPT(seed), dist.get_rank()
    wrapped = wrap(model, setting)
    optimizer, schedule = task.build_optimizer(model, setting.rate, setting.steps)
    plugin = setting.loco and LoCoPlugin(setting.loco).install(wrapped, optimizer)
    for step, batch in enumerate(() if setting.alone and rank else task.batches(seed, setting.steps)):
        with torch.autocast("cpu", enabled=setting.ddp):
            loss = wrapped(batch[rank])
        (loss * task.spike(step, rank) if setting.spikes else loss).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), task.MAX_GRAD_NORM, foreach=True)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
    if plugin:
        plugin.remove()
    if setting.alone:
        for weight in model.parameters():
            dist.broadcast(weight.detach(), 0)

    # What is judged is what a user would save: the master weights, in a plain model.
    saved, weights = task.GPT(seed), model.state_dict()
    saved.load_state_dict(weights if setting.ddp else {name: w.full_tensor() for name, w in weights.items()})
    rows = task.held_out_rows()
    with torch.no_grad():
        loss = sum(saved(part) * len(part) for part in rows[rank :: task.RANKS].split(32)) / len(rows)
    dist.all_reduce(loss)
    return loss.item()


def table(results):
    """Tabulate each synchronous setting's loss against its baseline's."""
    lines = ["| setting | seeds | against its 16-bit baseline |", "|---|---|---|"]
    for name, setting in SETTINGS.items():
        seeds, mean, margin = results.change(name, setting.baseline)
        if seeds and name != setting.baseline:
            lines.append(f"| `{name}` | {seeds} | {mean:+.2%}{f' ± {margin:.2%}' if seeds > 1 else ''} |")
    return "\n".join(lines)


def gain(results, name):
    """Return a setting's `gain_kept` for each seed."""
    alone, baselines = results.losses("alone"), results.losses(ALL[name].baseline)
    losses = results.losses(name).items()
    return [gain_kept(loss, alone[seed], baselines[seed]) for seed, loss in losses if seed in alone]


def local_table(results):
    """Tabulate the loss of the settings with local steps against synchronous training."""
    lines = ["| from scratch | seeds | against synchronous | gain kept |", "|---|---|---|---|"]
    for name, setting in LOCAL_STEPS.items():
        seeds, mean, margin = results.change(name, setting.baseline)
        if seeds and (kept := gain(results, name)):
            spread = f" ± {margin:.1%}" if seeds > 1 else ""
            lines.append(f"| `{name}` | {seeds} | {mean:+.1%}{spread} | {statistics.mean(kept):.0%} |")
    return "\n".join(lines)


def main():
    """Under torchrun, train the runs that are missing. Then print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="settings to run; all by default")
    parser.add_argument("--seeds", nargs="+", type=int, help="in place of each setting's own")
    parser.add_argument("--output", default=FOLDER / "scratch.jsonl", help="runs found here are skipped")
    args = parser.parse_args()
    if unknown := set(args.names) - set(ALL):
        parser.error(f"unknown settings {sorted(unknown)}; choose from {list(ALL)}")
    results = Results(args.output)
    if "RANK" not in os.environ:
        return print(table(results), local_table(results), sep="\n\n")
    if int(os.environ["WORLD_SIZE"]) != task.RANKS:
        parser.error(f"start it with --nproc-per-node {task.RANKS}")

    torch.set_num_threads(1)
    enable_fp32_matmul()
    dist.init_process_group("gloo", timeout=timedelta(minutes=30))
    for name in args.names or ALL:
        for seed in args.seeds or range(ALL[name].seeds):
            if (name, seed) not in results.rows:
                with without_bound() if ALL[name].unbounded else nullcontext():
                    loss = train(ALL[name], seed)
                if dist.get_rank() == 0:
                    results.add(name, seed, loss=loss)
                    print(f"{name}, seed {seed}: {loss:.4f}", flush=True)
    if dist.get_rank() == 0:
        print(table(results), local_table(results), sep="\n\n")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
