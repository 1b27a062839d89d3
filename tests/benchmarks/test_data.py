"""The committed measurements, against the cost model and the docs."""

from pathlib import Path

import pytest

from benchmarks import report
from benchmarks.speed import results

ROOT = Path(__file__).parents[2]
SPEED, LARGER, OVERLAP, *DEPTHS = (results.load(ROOT / "benchmarks" / "data", part) for part in results.PARTS)


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_loco_plan_predicts_within_15_percent_but_for_two_documented_steps():
    errors = {
        (name, mbit): error
        for name, each in report.plan_errors(SPEED).items()
        for mbit, error in each.items()
    }
    count, mean = len(errors), sum(map(abs, errors.values())) / len(errors)
    too_slow = [errors.pop((name, 1000)) for name in ("zero2-loco", "zero2-loco-w4")]
    worst = max(map(abs, errors.values()))
    assert worst < 0.15 and min(too_slow) > 0
    text = page("reference/planning.md")
    assert f"Of {count} predictions, {len(errors)} are within {worst:.1%}" in text
    assert f"up to {max(too_slow):.1%} too slow" in text and f"The mean is {mean:.1%}" in text


@pytest.mark.parametrize("name", ["full-loco-w4", "ddp-loco", "zero2-loco-w4-auto", "zero3-loco-w4"])
def test_a_step_waits_for_few_round_trips_at_any_depth(name):
    shallow, deep = (part.round_trips(name) for part in DEPTHS)
    assert max(shallow, deep) <= 7
    assert deep <= shallow or name != "full-loco-w4"


@pytest.mark.parametrize("name", ["full-loco-w4", "ddp-loco"])
def test_at_100_mbit_a_step_is_near_its_limit(name):
    assert OVERLAP.seconds(name, 100) <= 1.3 * OVERLAP.limit(name, 100)


def test_the_recorded_runs_were_quiet_and_a_noisy_one_would_say_so():
    assert not report.noise_warning([SPEED, OVERLAP, *DEPTHS])
    noisy = results.Results({}, {"ddp": {"links": [{"stolen_share": 0.1}, {"stolen_share": 0.3}]}})
    assert "20%" in report.noise_warning([SPEED, noisy])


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
