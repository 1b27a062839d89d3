"""Checks of the docs: their tables and claims about speed must match the committed runs.

Nothing is timed here, so no change to LoCo's code can fail these.
"""

from pathlib import Path

import pytest

from benchmarks import report
from benchmarks.speed import results

ROOT = Path(__file__).parents[2]
SPEED, LARGER, OVERLAP, *DEPTHS = (results.load(ROOT / "benchmarks" / "data", part) for part in results.PARTS)


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["full-loco-w4", "ddp-loco", "zero2-loco-w4-auto", "zero3-loco-w4"])
def test_as_documented_a_step_waits_for_few_round_trips_at_any_depth(name):
    shallow, deep = (part.round_trips(name) for part in DEPTHS)
    assert max(shallow, deep) <= 7
    assert deep <= shallow or name != "full-loco-w4"


@pytest.mark.parametrize("name", ["full-loco-w4", "ddp-loco"])
def test_as_documented_at_100_mbit_a_step_is_near_its_limit(name):
    assert OVERLAP.seconds(name, 100) <= 1.3 * OVERLAP.limit(name, 100)


def test_the_recorded_runs_were_quiet_and_a_noisy_one_would_say_so():
    assert not report.noise_warning([SPEED, OVERLAP, *DEPTHS])
    noisy = results.Results({}, {"ddp": {"links": [{"stolen_share": 0.1}, {"stolen_share": 0.3}]}})
    assert "20%" in report.noise_warning([SPEED, noisy])


def test_the_readmes_speed_ups_are_the_recorded_ones():
    peers = dict.fromkeys(("full-loco-w4", "full-loco-w8", "full-loco"), "full-all-to-all")
    for name, peer in (peers | {"ddp-loco": "ddp-bf16", "zero3-loco-w4": "zero3"}).items():
        cells = " | ".join(f"{SPEED.speed_up(name, peer, mbit):.2f}x" for mbit in (1000, 100))
        assert f"| {cells} |" in page("../README.md")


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
