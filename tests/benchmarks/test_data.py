"""The committed measurements, against the cost model and the docs."""

from pathlib import Path

import pytest

from benchmarks import report
from benchmarks.speed import results

ROOT = Path(__file__).parents[2]
SPEED, LARGER, *DEPTHS = (results.load(ROOT / "benchmarks" / "data", part) for part in results.PARTS)


def misses(speed):
    errors = report.plan_errors(speed)
    assert set(speed.runs) - set(errors) <= {"ddp-powersgd"}
    return {
        (name, mbit): round(error, 3)
        for name, each in errors.items()
        for mbit, error in each.items()
        if abs(error) > 0.15
    }


def test_loco_plan_predicts_within_15_percent_but_for_the_documented_miss():
    assert misses(SPEED) == {("full-loco", 1000): 0.157}
    assert misses(results.load(ROOT / "benchmarks" / "data" / "repeat", results.SPEED)) == {}


def test_the_prediction_sees_only_stocks_unshaped_step():
    runs = {
        name: {**run, "links": run["links"][:1] if results.stock_of(name) == name else []}
        for name, run in SPEED.runs.items()
    }
    blinded = results.Results(SPEED.setting, runs)
    assert all(blinded.planned(name, 100) == SPEED.planned(name, 100) for name in runs)


@pytest.mark.parametrize(
    ("page", "table"),
    [
        ("measurements/speed.md", report.speed_table(SPEED)),
        ("measurements/speed.md", report.limit_table(SPEED)),
        ("measurements/speed.md", report.size_table(SPEED, LARGER)),
        ("reference/planning.md", report.plan_table(SPEED)),
    ],
    ids=["speed", "limit", "size", "plan"],
)
def test_the_documented_tables_are_current(page, table):
    assert table
    assert table in (ROOT / "docs" / page).read_text(encoding="utf-8")
