"""Checks of the docs: their tables and claims about the time to a loss must match the committed race.

Nothing is trained here, so no change to LoCo's code can fail these.
"""

import math
from collections import Counter
from pathlib import Path

from benchmarks.race import pretrained, report
from benchmarks.race.contenders import PEERS
from benchmarks.race.results import FOLDER, Race, link_of
from benchmarks.race.trials import LINKS, REFERENCE, TRIALS

RACE = Race(FOLDER, TRIALS, REFERENCE)
PAGE = Path(__file__).parents[2] / "docs/measurements/local-steps.md"


def test_as_documented_every_trial_is_recorded_and_timed_and_each_peer_has_as_many_as_we():
    assert sorted(RACE.curves) == sorted(map(str, TRIALS))
    counts = Counter(each.setting.method for each in TRIALS)
    assert {counts[peer] for peer in PEERS} == {counts["loco"]}
    reached = [each for each in TRIALS if RACE.batches(each) < math.inf]
    assert all(RACE.seconds(each, link) < math.inf for each in reached for link in LINKS)


def test_as_documented_we_are_first_at_every_rate_as_composed_and_by_the_clock():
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


def test_the_documented_race_on_a_pretrained_model_is_the_recorded_one():
    page, runs = PAGE.read_text(encoding="utf-8"), pretrained.Runs(FOLDER)
    assert runs.table() in page and f"{runs.target:.3f}" in page
