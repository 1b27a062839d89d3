"""Measure what the self-check adds to a run, from checked and unchecked steps that take turns.

torchrun --standalone --nproc-per-node 2 -m benchmarks.self_check
"""

import statistics
import time
from unittest import mock

import torch
import torch.distributed as dist

from benchmarks.speed.contenders import CONTENDERS
from benchmarks.speed.network import bytes_sent
from benchmarks.speed.workload import Workload
from loco_hf.runs.training.cpu_matmul import enable_fp32_matmul
from loco_hf.self_check import schedule

STEPS, RUN_STEPS = 24, 1000
CHECKS_IN_A_RUN = sum(map(schedule._is_scheduled, range(RUN_STEPS)))
CPU = torch.device("cpu")


def measure(name):
    """Yield the CPU time and then the bytes that one check adds, each as a fraction of a step's.

    The weights are sampled in the step before a check too, so that step's extra cost is included.
    """
    workload, costs = Workload(), []
    training = CONTENDERS[name].build(workload.model(), CPU)
    for step in range(STEPS):
        batch = workload.batch(step, CPU)
        dist.barrier()
        before = time.process_time(), bytes_sent("lo")
        training.update(training.loss(batch))
        dist.barrier()
        costs.append((time.process_time() - before[0], bytes_sent("lo") - before[1]))
    for kind in zip(*costs[3:], strict=True):
        checked, plain, ahead = (statistics.median(kind[offset::3]) for offset in range(3))
        yield (checked + ahead - 2 * plain) / plain


def main():
    """Print the cost of a check under DDP, FSDP2, and FSDP2 with 4-bit weights."""
    enable_fp32_matmul()
    dist.init_process_group("gloo")
    lines = [
        f"| contender | a check's time, in steps | its bytes | over {RUN_STEPS:,} steps |",
        "|---|---:|---:|---:|",
    ]
    for name in ("ddp-loco", "full-loco", "full-loco-w4"):
        with mock.patch.object(schedule, "INTERVAL", 3):
            seconds, sent = measure(name)
        fractions = (each * CHECKS_IN_A_RUN / RUN_STEPS for each in (seconds, sent))
        lines.append(
            "| `{}` | {:.2f} | {:.3f} | {:.3%} of the time, {:.3%} of the bytes |".format(
                name, seconds, sent, *fractions
            )
        )
    if dist.get_rank() == 0:
        print("\n".join(lines))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
