"""The benchmark of the time to a loss, on a tiny task and a real link."""

import math
import os

import pytest
import torch

from benchmarks.loss import task
from benchmarks.race import __main__ as stages
from benchmarks.race import report
from benchmarks.race.contenders import PEERS
from benchmarks.race.hosts import Link
from benchmarks.race.results import Race
from benchmarks.race.trials import trial
from tests.links import hosts_or_skip
from tests.workers import run_ranks

SLOW = Link(200, 0.002)
TINY_REFERENCE = [trial("bf16", 3, 4)]
TINY = [
    *TINY_REFERENCE,
    trial("loco", 6, 8, local_steps=4),
    trial("localsgd", 6, 8, local_steps=4),
    trial("powersgd", 6, 8, accumulate=2, rank=4),
]


def run_tiny(folder):
    del os.environ["RANK"]
    # Text that a model learns at once, and needs no tokenizer.
    task.tokens = lambda: (torch.arange(100_000) % 7, torch.arange(20_000) % 7)
    stages.measure.HELD_OUT_ROWS, stages.measure.SELDOM = 16, 4
    race = Race(folder, TINY, TINY_REFERENCE)
    stages.train(race, ["loco", *PEERS])
    stages.time(race, [SLOW], passes=1, seconds=0.01)
    stages.check(race, SLOW, passes=1)
    report.draw(race, [SLOW], folder / "race.png")


@pytest.mark.slow
def test_a_tiny_race(tmp_path):
    with hosts_or_skip():
        run_ranks(run_tiny, tmp_path, world=1, join=False)
    race = Race(tmp_path, TINY, TINY_REFERENCE)
    assert race.target < 5.5  # Untrained, it is ln(512) = 6.2.
    assert all(race.seconds(each, SLOW) < math.inf for each in TINY)
    values = sum(each.numel() for each in task.GPT(0).parameters())
    bits = {row["setting"]: 8 * row["bytes"] / values for row in race.timings}
    for setting, least in [("bf16", 16), ("localsgd local_steps=4", 8), ("loco local_steps=4", 4.25 / 4)]:
        assert 0.9 * least < bits[setting] < 1.5 * least
    assert [run["trial"] for run in race.whole_runs] == list(map(str, race.finalists(SLOW)))
    for run in race.whole_runs:
        assert run["loss"] == pytest.approx(race.curves[run["trial"]][-1][1], abs=1e-3)
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")


def test_a_synchronous_start_is_charged_as_synchronous_steps(tmp_path):
    race, late = Race(tmp_path, [], []), trial("loco", 6, 100, 2, local_steps=4, bits=2, sync_start=8)
    race.add("timings", SLOW, setting="loco bits=2 accumulate=2", seconds=10)
    race.add("timings", SLOW, setting="loco local_steps=4 bits=2 accumulate=2", seconds=1)
    race.reload()
    assert [race.seconds(late, SLOW, batches) for batches in (8, 100)] == [80, 160 + 84]
