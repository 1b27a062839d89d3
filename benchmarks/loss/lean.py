"""Run `loco_hf.train` with less memory, so that four replica groups fit one machine. The arithmetic is the same."""

import functools
import itertools
import sys

from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import register_optimizer_step_post_hook

from benchmarks.loss.finetune import SETTINGS
from loco_hf import train
from loco_hf.checks import memory
from loco_hf.rounds import shards


def main():
    """Shrink the buckets, drop the optimizer's state before the final save, and train."""
    shards.BUCKET_VALUES = memory.BUCKET_VALUES = 1 << 24
    DistributedDataParallel.__init__ = functools.partialmethod(
        DistributedDataParallel.__init__, gradient_as_bucket_view=True
    )
    steps = itertools.count(1)

    def make_room_for_saving(optimizer, *_):
        if next(steps) == SETTINGS["max_steps"]:
            optimizer.state.clear()

    register_optimizer_step_post_hook(make_room_for_saving)
    return train.main()


if __name__ == "__main__":
    sys.exit(main())
