"""The race: a tiny one on a real link, and the recorded one against its rules and the docs."""

import math
import os
from collections import Counter
from pathlib import Path

import pytest
import torch

from benchmarks.loss import task
from benchmarks.race import __main__ as stages
from benchmarks.race import report
from benchmarks.race.contenders import PEERS
from benchmarks.race.hosts import Link
from benchmarks.race.results import FOLDER, Race, link_of
from benchmarks.race.trials import LINKS, REFERENCE, TRIALS, trial
from tests.links import hosts_or_skip
from tests.workers import run_ranks

RACE = Race(FOLDER, TRIALS, REFERENCE)
PAGE = Path(__file__).parents[2] / "docs/measurements/local-steps.md"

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
    # Text that is learnt at once, and needs no tokenizer.
    task.tokens = lambda: (torch.arange(100_000) % 7, torch.arange(20_000) % 7)
    stages.measure.HELD_OUT_ROWS, stages.measure.SELDOM = 16, 4
    race = Race(folder, TINY, TINY_REFERENCE)
    stages.train(race, ["loco", *PEERS])
    stages.time(race, [SLOW], passes=1, seconds=0.01)
    stages.check(race, SLOW, passes=1)
    report.draw(race, [SLOW], folder / "race.png")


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


def test_every_trial_is_recorded_and_timed_and_each_peer_has_as_many_as_we():
    assert sorted(RACE.curves) == sorted(map(str, TRIALS))
    counts = Counter(each.setting.method for each in TRIALS)
    assert {counts[peer] for peer in PEERS} == {counts["loco"]}
    reached = [each for each in TRIALS if RACE.batches(each) < math.inf]
    assert all(RACE.seconds(each, link) < math.inf for each in reached for link in LINKS)


def test_we_are_first_at_every_rate_as_composed_and_by_the_clock():
    for link in LINKS:
        ours, peer = RACE.finalists(link)
        assert RACE.seconds(ours, link) < min(
            RACE.seconds(each, link) for each in (peer, RACE.best("alone", link))
        )
        assert link.mbit is None or RACE.by_the_clock(ours, link) < RACE.by_the_clock(peer, link)


def test_whole_runs_end_at_the_trials_losses_and_their_excess_over_the_composed_times_is_told():
    excess = []
    for run in RACE.whole_runs:
        link = link_of(run)
        finalist = {str(each): each for each in RACE.finalists(link)}[run["trial"]]
        assert run["loss"] == RACE.curves[run["trial"]][-1][1] <= RACE.target
        excess.append(RACE.by_the_clock(finalist, link) / RACE.seconds(finalist, link) - 1)
    assert f"{min(excess):.0%} to {max(excess):.0%} longer" in PAGE.read_text(encoding="utf-8")


def test_the_readmes_speed_ups_are_our_whole_runs_over_the_bf16_hook():
    cells = " | ".join(
        f"{RACE.seconds(RACE.best('bf16', link), link) / RACE.by_the_clock(RACE.finalists(link)[0], link):.2f}x"
        for link in (LINKS[2], LINKS[1])
    )
    assert f"| `local_steps` | {cells} |" in (PAGE.parents[2] / "README.md").read_text(encoding="utf-8")


def test_the_documented_times_are_the_recorded_ones():
    page = PAGE.read_text(encoding="utf-8")
    assert report.times_table(RACE, LINKS) in page and f"{RACE.target:.3f}" in page
    assert report.check_table(RACE, LINKS) in page
