"""The recorded losses, against what we promise and what the docs and `loco plan` say."""

import json
import statistics
from pathlib import Path

import pytest

from benchmarks.loss import finetune
from benchmarks.loss.results import FOLDER, Results
from benchmarks.loss.scratch import ALL, SETTINGS, gain, local_table, table
from loco_hf.runs.cost.modes import LOCAL_STEPS, MODES

RESULTS = Results(FOLDER / "scratch.jsonl")
FINETUNE = json.loads(finetune.RESULTS.read_text())
PAGES = Path(__file__).parents[2] / "docs" / "measurements"


def change(name):
    return RESULTS.change(name, SETTINGS[name].twin)[1:]


@pytest.mark.parametrize(
    ("name", "most"),
    [("default", 0.0015), ("default-spikes", 0.0015), ("weights-4", 0.003), ("weights-4-spikes", 0.003)],
)
def test_the_main_modes_end_at_the_16_bit_loss_and_the_controls_do_not(name, most):
    mean, margin = change(name)
    assert abs(mean) < most and margin < 0.002
    assert all(change(control)[0] > 2 * most for control in ("2-bit", "1-bit", "unbounded-spikes"))


def test_the_documented_figures_are_the_recorded_ones():
    assert table(RESULTS) in (Path(__file__).parents[2] / "docs/measurements/loss.md").read_text(
        encoding="utf-8"
    )
    twins = RESULTS.losses("16-bit")
    for mode in filter(lambda mode: mode.loss, MODES.values()):
        name = next(name for name, setting in SETTINGS.items() if setting.loco == mode.config)
        changes = [100 * (loss / twins[seed] - 1) for seed, loss in RESULTS.losses(name).items()]
        recorded = statistics.mean(changes), min(changes), max(changes)
        assert list(vars(mode.loss).values()) == [round(each, 2) for each in recorded]


def test_local_steps_keep_half_of_the_gain_from_scratch():
    kept = gain(RESULTS, "local-16")
    assert len(kept) >= 3 and min(kept) > 0.5


def test_local_steps_keep_three_quarters_of_the_gain_on_the_fine_tune():
    assert (
        finetune.gain(FINETUNE["runs"], "local-16") > 0.75 > finetune.gain(FINETUNE["runs"], "local-16-mean")
    )


def test_loco_plan_has_the_recorded_cost_of_local_steps():
    _, above, _ = RESULTS.change("local-16", "16-bit-ddp")
    assert LOCAL_STEPS.loss_percent == round(100 * above, 1)
    assert abs(RESULTS.change("local-16", "synchronous-shorter")[1]) < 0.001
    assert LOCAL_STEPS.steps_for_equal_loss == round(
        ALL["local-16"].steps / ALL["synchronous-shorter"].steps, 2
    )


def test_the_recorded_fine_tunes_are_the_scripts_and_saw_the_same_tokens():
    runs = FINETUNE["runs"]
    assert FINETUNE["settings"] == finetune.SETTINGS and set(runs) == set(finetune.RUNS)
    assert len({run["tokens"] for name, run in runs.items() if name != "alone"}) == 1
    assert runs["local-16"]["loco/rounds"] == 3


def test_the_tables_of_the_fine_tune_and_of_local_steps_are_current():
    assert finetune.table(FINETUNE["runs"]) in (PAGES / "finetune.md").read_text(encoding="utf-8")
    page = (PAGES / "local-steps.md").read_text(encoding="utf-8")
    assert local_table(RESULTS) in page and finetune.local_table(FINETUNE["runs"]) in page
