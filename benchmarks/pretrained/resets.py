"""Measure how the reset interval changes the distance of Adam's steps from the exact ones, in one long fine-tune.

torchrun --standalone --nproc-per-node 2 -m benchmarks.pretrained.resets
"""

from dataclasses import replace
from datetime import timedelta

import torch
import torch.distributed as dist

from benchmarks.pretrained.tasks import TASKS
from benchmarks.pretrained.training import Setting, adam_distances
from loco_hf import LoCoConfig

TASK = replace(TASKS["high-rate"], steps=1100, learning_rate=3e-5)
SETTINGS = {
    f"reset_interval={each}": Setting(LoCoConfig(reset_interval=each)) for each in (8, 32, 128, 512, None)
}
# The control stores no error at all.
SETTINGS["beta=0"] = Setting(LoCoConfig(beta=0))


def main():
    """Replay the run under each setting, and print the distances."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", timeout=timedelta(minutes=30))
    figures = adam_distances(TASK, SETTINGS)
    if dist.get_rank() == 0:
        print(*(f"{name}: {each['distance']:.4f}" for name, each in figures.items()), sep="\n")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
