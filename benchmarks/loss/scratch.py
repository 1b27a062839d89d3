"""Held-out loss from scratch, on four gloo ranks with the real plugin, each setting beside its 16-bit twin.

torchrun --standalone --nproc-per-node 4 -m benchmarks.loss.scratch [NAME ...]
python -m benchmarks.loss.scratch      # prints the table of what has run
"""

import argparse
import os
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
from benchmarks.loss.results import FOLDER, Results
from loco_hf import LoCoConfig, LoCoPlugin
from loco_hf.codec import Format
from loco_hf.runs.training.cpu_matmul import enable_fp32_matmul

MANY, FEW = 8, 3


@dataclass(frozen=True)
class Setting:
    loco: LoCoConfig | None = None
    seeds: int = FEW
    spikes: bool = False
    ddp: bool = False
    power_sgd: bool = False
    unbounded: bool = False
    """A control: all of the error is added, however large, as in the paper."""
    rate: float = task.LEARNING_RATE

    @property
    def twin(self):
        return "16-bit" + "-ddp" * self.ddp + "-spikes" * self.spikes


SETTINGS = {
    "16-bit": Setting(seeds=MANY),
    "default": Setting(LoCoConfig(), MANY),
    "weights-4": Setting(LoCoConfig(weight_bits=4), MANY),
    "16-bit-spikes": Setting(seeds=MANY, spikes=True),
    "default-spikes": Setting(LoCoConfig(), MANY, spikes=True),
    "weights-4-spikes": Setting(LoCoConfig(weight_bits=4), 5, spikes=True),
    "unbounded-spikes": Setting(
        LoCoConfig(backend="reference", self_check=False), 1, spikes=True, unbounded=True
    ),
    "no-feedback": Setting(LoCoConfig(beta=0)),
    "beta-1": Setting(LoCoConfig(beta=1)),
    "2-bit": Setting(LoCoConfig(bits=2)),
    "1-bit": Setting(LoCoConfig(bits=1)),
    "weights-8": Setting(LoCoConfig(weight_bits=8)),
    "16-bit-ddp": Setting(ddp=True),
    "default-ddp": Setting(LoCoConfig(), ddp=True),
    "powersgd-ddp": Setting(ddp=True, power_sgd=True),
    "half-rate": Setting(seeds=1, rate=task.LEARNING_RATE / 2),
    "double-rate": Setting(seeds=1, rate=task.LEARNING_RATE * 2),
}


def average_in_bf16(_, bucket):
    """torch's own bf16 hook is for GPUs only."""
    summed = dist.all_reduce((bucket.buffer() / task.RANKS).bfloat16(), async_op=True)
    return summed.get_future().then(lambda done: bucket.buffer().copy_(done.value()[0]))


def without_bound():
    return mock.patch.object(Format, "error_share", 0.0)


def wrap(model, setting):
    if not setting.ddp:
        mesh, policy = init_device_mesh("cpu", (task.RANKS,)), MixedPrecisionPolicy(torch.bfloat16)
        return fully_shard(model, mesh=mesh, mp_policy=policy)
    wrapped = DistributedDataParallel(model)
    if setting.power_sgd:
        state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=4, start_powerSGD_iter=2)
        wrapped.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    elif not setting.loco:
        wrapped.register_comm_hook(None, average_in_bf16)
    return wrapped


def train(setting, seed):
    model, rank = task.GPT(seed), dist.get_rank()
    wrapped = wrap(model, setting)
    optimizer, schedule = task.build_optimizer(model, setting.rate)
    plugin = setting.loco and LoCoPlugin(setting.loco).install(wrapped, optimizer)
    for step, batch in enumerate(task.batches(seed)):
        with torch.autocast("cpu", enabled=setting.ddp):
            loss = wrapped(batch[rank])
        (loss * task.spike(step, rank) if setting.spikes else loss).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), task.MAX_GRAD_NORM, foreach=True)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
    if plugin:
        plugin.remove()

    # What is judged is what a user would save: the master weights, in a plain model.
    saved, weights = task.GPT(seed), model.state_dict()
    saved.load_state_dict(weights if setting.ddp else {name: w.full_tensor() for name, w in weights.items()})
    rows = task.held_out_rows()
    with torch.no_grad():
        loss = sum(saved(part) * len(part) for part in rows[rank :: task.RANKS].split(32)) / len(rows)
    dist.all_reduce(loss)
    return loss.item()


def table(results):
    lines = ["| setting | seeds | against its 16-bit twin |", "|---|---|---|"]
    for name, setting in SETTINGS.items():
        seeds, mean, margin = results.change(name, setting.twin)
        if seeds and name != setting.twin:
            lines.append(f"| `{name}` | {seeds} | {mean:+.2%}{f' ± {margin:.2%}' if seeds > 1 else ''} |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="settings to run; all by default")
    parser.add_argument("--seeds", nargs="+", type=int, help="in place of each setting's own")
    parser.add_argument("--output", default=FOLDER / "scratch.jsonl", help="runs found here are skipped")
    args = parser.parse_args()
    if unknown := set(args.names) - set(SETTINGS):
        parser.error(f"unknown settings {sorted(unknown)}; choose from {list(SETTINGS)}")
    results = Results(args.output)
    if "RANK" not in os.environ:
        return print(table(results))
    if int(os.environ["WORLD_SIZE"]) != task.RANKS:
        parser.error(f"start it with --nproc-per-node {task.RANKS}")

    torch.set_num_threads(1)
    enable_fp32_matmul()
    dist.init_process_group("gloo", timeout=timedelta(minutes=30))
    for name in args.names or SETTINGS:
        for seed in args.seeds or range(SETTINGS[name].seeds):
            if (name, seed) not in results.rows:
                with without_bound() if SETTINGS[name].unbounded else nullcontext():
                    loss = train(SETTINGS[name], seed)
                if dist.get_rank() == 0:
                    results.add(name, seed, loss=loss)
                    print(f"{name}, seed {seed}: {loss:.4f}", flush=True)
    if dist.get_rank() == 0:
        print(table(results))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
