"""The committed measurements, against the cost model and the docs."""

from pathlib import Path

import pytest

from benchmarks import report
from benchmarks.speed import results

ROOT = Path(__file__).parents[2]
SPEED, LARGER, OVERLAP, *DEPTHS = (results.load(ROOT / "benchmarks" / "data", part) for part in results.PARTS)


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_loco_plan_predicts_within_15_percent_as_documented():
    errors = [abs(error) for each in report.plan_errors(SPEED).values() for error in each.values()]
    assert max(errors) < 0.15
    told = f"{len(errors)} predictions are within {max(errors):.1%}, and {sum(errors) / len(errors):.1%} on average"
    assert told in page("reference/planning.md")


@pytest.mark.parametrize("name", ["full-loco-w4", "ddp-loco"])
def test_a_step_waits_for_few_round_trips_at_any_depth(name):
    shallow, deep = (part.round_trips(name) for part in DEPTHS)
    assert deep <= shallow <= 7


def test_the_documented_error_of_the_planned_latency_is_current():
    for name, whose in (("full", "stock FSDP2's"), ("ddp-bf16", "the bf16 hook's")):
        told = f"{DEPTHS[0].planned_round_trips(name):.0f} of {whose} {DEPTHS[0].round_trips(name):.0f}"
        assert told in page("reference/planning.md")


def test_the_readmes_speed_ups_are_the_recorded_ones():
    peers = dict.fromkeys(("full-loco-w4", "full-loco-w8", "full-loco"), "full-all-to-all")
    for name, peer in (peers | {"ddp-loco": "ddp-bf16", "zero3-loco-w4": "zero3"}).items():
        cells = " | ".join(f"{SPEED.speed_up(name, peer, mbit):.2f}x" for mbit in (1000, 100))
        assert f"| {cells} |" in page("../README.md")


def test_the_prediction_sees_only_stocks_unshaped_step():
    runs = {
        name: {**run, "links": run["links"][:1] if results.stock_of(name) == name else []}
        for name, run in SPEED.runs.items()
    }
    blinded = results.Results(SPEED.setting, runs)
    assert all(blinded.planned(name, 100) == SPEED.planned(name, 100) for name in report.plan_errors(SPEED))


@pytest.mark.parametrize(
    "table",
    [
        report.speed_table(SPEED),
        report.limit_table(OVERLAP),
        report.latency_table(DEPTHS),
        report.size_table(SPEED, LARGER),
    ],
    ids=["speed", "limit", "latency", "size"],
)
def test_the_documented_tables_are_current(table):
    assert table and table in page("measurements/speed.md")
