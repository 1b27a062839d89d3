"""The cost model, against the committed benchmark runs and the error that the docs give for it."""

from pathlib import Path

from benchmarks import report
from benchmarks.speed import results

ROOT = Path(__file__).parents[3]
SPEED, _, _, *DEPTHS = (results.load(ROOT / "benchmarks" / "data", part) for part in results.PARTS)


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


def test_the_documented_error_of_the_planned_latency_is_current():
    for name, whose in (("full", "plain FSDP2's"), ("ddp-bf16", "the bf16 hook's")):
        told = f"{DEPTHS[0].planned_round_trips(name):.0f} of {whose} {DEPTHS[0].round_trips(name):.0f}"
        assert told in page("reference/planning.md")


def test_the_prediction_sees_only_the_baselines_unshaped_step():
    runs = {
        name: {**run, "links": run["links"][:1] if results.baseline_of(name) == name else []}
        for name, run in SPEED.runs.items()
    }
    blinded = results.Results(SPEED.setting, runs)
    assert all(blinded.planned(name, 100) == SPEED.planned(name, 100) for name in report.plan_errors(SPEED))
