"""Checks of the docs: what they say of lost nodes must match the committed results. Nothing is trained here."""

import statistics

from benchmarks.elastic.kills import STEPS
from benchmarks.elastic.results import FOLDER, Results
from tests.workers import ROOT

RESULTS = Results(FOLDER)


def test_the_documented_tables_are_the_recorded_ones():
    page = (ROOT / "docs/measurements/lost-nodes.md").read_text(encoding="utf-8")
    assert all(
        table in page for table in (RESULTS.restart_table(), RESULTS.kills_table(), RESULTS.cost_table())
    )


def test_as_documented_every_run_with_kills_ends_near_its_baseline_and_the_control_does_not():
    assert [run["last_step"] for run in RESULTS.read("kills")] == [STEPS] * 20
    assert max(map(abs, RESULTS.excess_losses())) < 0.02 < statistics.mean(RESULTS.excess_losses("control"))


def test_as_documented_snapshots_change_no_bit():
    runs = RESULTS.read("cost")
    assert len({run["weights"] for run in runs}) == 1 and {run["elastic"] for run in runs} == {True, False}
