"""What runs on both hosts: training to the target loss, timing rounds, and a whole run by the clock."""

import functools
import math
import time
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from benchmarks.loss import task
from benchmarks.race.contenders import Setting, start
from benchmarks.speed.network import Host, bytes_sent
from loco_hf.rounds.check import FIRST_ROUNDS

WARM_UP_FRACTION, LAST_RATE_FRACTION, OVERTIME = 0.1, 0.1, 1.25
HELD_OUT_ROWS = 256
# Batches between evaluations, far from the target loss and within NEAR of it.
SELDOM, OFTEN, NEAR = 96, 16, 0.12
# DDP rebuilds its buckets, PowerSGD starts, and LoCo's first self-checks end.
FIRST_STEPS = 4

Hosts = tuple[Host, Host]


@dataclass(frozen=True)
class Trial:
    """A setting with a schedule of the learning rate.

    The rate rises to `rate`, falls to a tenth of it at `length` batches a host, and stays there.
    """

    setting: Setting
    rate: float
    length: int

    def rate_at(self, batches: int) -> float:
        """Return the learning rate after this many batches."""
        done = batches / self.length
        falling = 1 - (1 - LAST_RATE_FRACTION) * (done - WARM_UP_FRACTION) / (1 - WARM_UP_FRACTION)
        return self.rate * min(done / WARM_UP_FRACTION, max(falling, LAST_RATE_FRACTION))

    def __str__(self) -> str:
        return f"{self.setting} rate={self.rate:g} length={self.length}"


def train(trial: Trial, target: float | None, hosts: Hosts) -> list[tuple[int, float]]:
    """Train until the loss reaches `target`, or without one for the trial's length.

    It returns `(batches, held-out loss)` at the ends of some rounds.
    """
    model, setting = task.GPT(seed=0), trial.setting
    end = trial.length * (1 if target is None else OVERTIME)
    done, due, curve = 0, SELDOM, []
    with start(setting, model, hosts) as training:
        while done < end:
            for _ in range(setting.period // setting.accumulate):
                done += setting.accumulate
                training.step(_batches(setting, done), trial.rate_at(done))
            if done >= min(due, end):
                loss = _held_out_loss(training.one_model(model))
                curve.append((done, loss))
                if target is not None and loss <= target:
                    break
                due = done + (OFTEN if target is not None and loss < target + NEAR else SELDOM)
    return curve


def run_whole(trial: Trial, batches: int, hosts: Hosts) -> dict[str, float]:
    """Train for `batches` without a pause on the link as it is, and return the time and the loss."""
    model, setting = task.GPT(seed=0), trial.setting
    with start(setting, model, hosts) as training:
        dist.barrier()
        began = time.perf_counter()
        for done in range(setting.accumulate, batches + 1, setting.accumulate):
            training.step(_batches(setting, done), trial.rate_at(done))
        return {
            "seconds": round(longest(time.perf_counter() - began), 3),
            "loss": _held_out_loss(training.one_model(model)),
        }


def time_rounds(setting: Setting, mbit: float | None, seconds: float, hosts: Hosts) -> dict[str, Any]:
    """Measure the time and the bytes of a batch, over whole rounds that last `seconds` or more."""
    host, steps = hosts[dist.get_rank()], setting.period // setting.accumulate
    host.shape(None)
    with start(setting, task.GPT(seed=0), hosts) as training:
        done = 0

        def run(count: int) -> float:
            nonlocal done
            began = time.perf_counter()
            for _ in range(count):
                done += setting.accumulate
                training.step(_batches(setting, done), task.LEARNING_RATE / 10)
            return time.perf_counter() - began

        if steps < FIRST_STEPS:
            run(steps * math.ceil(FIRST_STEPS / steps))
        # Only LoCo's first rounds have a self-check. They are left out, like PowerSGD's uncompressed first steps.
        if setting.entrant == "loco-local":
            run(steps * (FIRST_ROUNDS - 1))
        host.shape(mbit)
        # One round that does not count lets TCP find the rate, and says how many are needed.
        rounds = math.ceil(seconds / longest(run(steps)))
        before, elapsed = bytes_sent(), longest(run(rounds * steps))
        batches = rounds * setting.period
        figures = {"seconds": round(elapsed / batches, 6), "bytes": (bytes_sent() - before) // batches}
        host.shape(None)
    return {**figures, "rounds": rounds}


@functools.cache
def _rows() -> Tensor:
    rows = task.tokens()[0].unfold(0, task.LENGTH + 1, task.LENGTH)
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    return rows[order[: len(rows) // task.ROWS * task.ROWS]].view(-1, task.ROWS, task.LENGTH + 1)


def _batches(setting: Setting, done: int) -> Tensor:
    """Return this host's batches for the step that ends at `done`. No row comes twice."""
    indices = torch.arange(done - setting.accumulate, done)
    # Alone, both hosts do the work of one, so that its cores are as busy as in the other runs.
    return _rows()[indices if setting.method == "alone" else 2 * indices + dist.get_rank()]


@torch.no_grad()
def _held_out_loss(model: nn.Module) -> float:
    rows = task.held_out_rows()
    own = rows[:: len(rows) // HELD_OUT_ROWS][dist.get_rank() : HELD_OUT_ROWS : 2]
    loss = torch.stack([model(part) for part in own.split(32)]).mean() / 2
    dist.all_reduce(loss)
    return round(loss.item(), 4)


def longest(seconds: float) -> float:
    """Return the larger of the two hosts' `seconds`."""
    both = torch.tensor(seconds)
    dist.all_reduce(both, dist.ReduceOp.MAX)
    return both.item()
