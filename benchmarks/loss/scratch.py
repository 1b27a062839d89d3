"""Held-out loss from scratch, on two gloo ranks with the real plugin, each setting beside its 16-bit twin.

torchrun --standalone --nproc-per-node 2 -m benchmarks.loss.scratch [NAME ...]
python -m benchmarks.loss.scratch      # prints the table of what has run
"""

import argparse
import os
from dataclasses import dataclass, replace
from datetime import timedelta

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel

from benchmarks.loss import task
from loco_hf import LoCoConfig, LoCoPlugin
from loco_hf.runs.training.cpu_matmul import enable_fp32_matmul


@dataclass(frozen=True)
class Setting:
    twin: str
    loco: LoCoConfig | None = None
    ddp: bool = False
    power_sgd: bool = False
    compute: torch.dtype = torch.float32
    experts: int = 0
    adafactor: bool = False


TWINS = {
    twin.twin: twin
    for twin in (
        Setting("16-bit"),
        Setting("bf16-16-bit", compute=torch.bfloat16),
        Setting("ddp-16-bit", ddp=True),
        Setting("moe-16-bit", experts=4),
        Setting("adafactor-16-bit", ddp=True, adafactor=True),
    )
}


def loco(twin="16-bit", **config):
    return replace(TWINS[twin], loco=LoCoConfig(**config))


SETTINGS = {
    **TWINS,
    "default": loco(),  # also the paper's LoCo5
    "loco1": loco(beta=0),
    "loco2": loco(beta=1, reset_interval=None),
    "loco3": loco(reset_interval=None),
    "loco4": loco(error_bits=32),
    "loco6": loco(reset_interval=128),
    "paper-scale": loco(scale=2**19),
    "blocks-2048": loco(block_size=2048),
    "blocks-2048-no-feedback": loco(block_size=2048, beta=0),
    "2-bit": loco(bits=2),
    "2-bit-no-feedback": loco(bits=2, beta=0),
    "1-bit": loco(bits=1),
    "1-bit-no-feedback": loco(bits=1, beta=0),
    "weights-8": loco("bf16-16-bit", weight_bits=8),
    "weights-4": loco("bf16-16-bit", weight_bits=4),
    "ddp-default": loco("ddp-16-bit"),
    "ddp-powersgd": replace(TWINS["ddp-16-bit"], power_sgd=True),
    "moe-default": loco("moe-16-bit"),
    "adafactor-default": loco("adafactor-16-bit"),
}


def average_in_bf16(_, bucket):
    """torch's own bf16 hook is for GPUs only."""
    summed = dist.all_reduce((bucket.buffer() / task.RANKS).bfloat16(), async_op=True)
    return summed.get_future().then(lambda done: bucket.buffer().copy_(done.value()[0]))


def wrap(model, setting):
    if not setting.ddp:
        # Without LoCo gradients are summed in bf16; with it, the codec reads what backward gave.
        policy = MixedPrecisionPolicy(setting.compute, setting.compute if setting.loco else torch.bfloat16)
        return fully_shard(model, mesh=init_device_mesh("cpu", (task.RANKS,)), mp_policy=policy)
    wrapped = DistributedDataParallel(model)
    if setting.power_sgd:
        state = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=4, start_powerSGD_iter=2)
        wrapped.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    elif not setting.loco:
        wrapped.register_comm_hook(None, average_in_bf16)
    return wrapped


def train(setting, seed):
    if setting.compute == torch.bfloat16:
        enable_fp32_matmul()
    model = task.build_model(seed, setting.experts)
    wrapped = wrap(model, setting)
    optimizer, schedule = task.build_optimizer(model, setting.adafactor)
    plugin = setting.loco and LoCoPlugin(setting.loco).install(wrapped, optimizer)
    for batch in task.batches(seed):
        task.loss(wrapped, batch[dist.get_rank()]).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), task.MAX_GRAD_NORM, foreach=True)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
    figures = {}
    if plugin:
        plugin.remove()
        figures = {"beta": setting.loco.effective_beta, **plugin.stats()}

    # What is judged is what a user would save: the master weights, in a plain model.
    saved = task.build_model(seed, setting.experts)
    weights = model.state_dict()
    saved.load_state_dict(weights if setting.ddp else {name: w.full_tensor() for name, w in weights.items()})
    return {"loss": task.held_out_loss(saved), **figures}


def print_table(results):
    print(
        "| setting | seeds | held-out loss | against 16-bit: mean (range) | resets |\n|---|---|---|---|---|"
    )
    for name, setting in SETTINGS.items():
        if losses := [results.rows[name, seed]["loss"] for seed in results.seeds(name)]:
            loss = f"{results.mean(name, 'loss'):.3f} ({min(losses):.3f} to {max(losses):.3f})"
            change = "" if name in TWINS else results.loss_change(name, setting.twin)
            resets = f"{results.mean(name, 'loco/resets'):g}" if setting.loco else ""
            print(f"| {name} | {len(losses)} | {loss} | {change} | {resets} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="settings to run; all by default")
    parser.add_argument("--seeds", nargs="+", type=int, choices=task.SEEDS, default=task.SEEDS)
    parser.add_argument(
        "--output", default=task.RESULTS / "scratch.jsonl", help="runs found here are skipped"
    )
    args = parser.parse_args()
    if unknown := set(args.names) - set(SETTINGS):
        parser.error(f"unknown settings {sorted(unknown)}; choose from {list(SETTINGS)}")
    results = task.Results(args.output)
    if "RANK" not in os.environ:
        return print_table(results)
    if int(os.environ["WORLD_SIZE"]) != task.RANKS:
        parser.error(f"start it with --nproc-per-node {task.RANKS}")

    torch.set_num_threads(1)
    dist.init_process_group("gloo", timeout=timedelta(minutes=30))
    for name in args.names or SETTINGS:
        for seed in args.seeds:
            if (name, seed) not in results.rows:
                figures = train(SETTINGS[name], seed)
                if dist.get_rank() == 0:
                    results.add(name, seed, **figures)
                    print(f"{name}, seed {seed}: {figures['loss']:.4f}", flush=True)
    if dist.get_rank() == 0:
        print_table(results)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
