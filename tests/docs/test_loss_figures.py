"""Checks of the docs: their tables and claims about loss must match the committed runs.

Nothing is trained here, so no change to LoCo's code can fail these.
"""

import json
from pathlib import Path

import pytest

from benchmarks.loss import finetune
from benchmarks.loss.results import FOLDER, Results
from benchmarks.loss.scratch import SETTINGS, gain, local_table, table
from benchmarks.pretrained import results as suite
from benchmarks.pretrained.tasks import TASKS

RESULTS = Results(FOLDER / "scratch.jsonl")
FINETUNE = json.loads(finetune.RESULTS.read_text())
PAGES = Path(__file__).parents[2] / "docs" / "measurements"


def change(name):
    return RESULTS.change(name, SETTINGS[name].baseline)[1:]


@pytest.mark.parametrize(
    ("name", "most"),
    [("plain", 0.0015), ("plain-spikes", 0.0015), ("plain-weights-4-spikes", 0.003)],
)
def test_as_documented_the_main_modes_end_at_the_16_bit_loss_and_the_controls_do_not(name, most):
    mean, margin = change(name)
    assert abs(mean) < most and margin < 0.002
    assert all(change(control)[0] > 2 * most for control in ("2-bit", "1-bit", "unbounded-spikes"))


@pytest.mark.parametrize("name", ["default", "default-ddp", "default-hsdp", "weights-4"])
def test_as_documented_the_defaults_end_within_a_fifth_of_a_percent(name):
    assert abs(change(name)[0]) < 0.002


def test_the_documented_figures_are_the_recorded_ones():
    assert table(RESULTS) in (PAGES / "loss.md").read_text(encoding="utf-8")


def test_as_documented_local_steps_keep_most_of_the_gain_from_scratch():
    kept = gain(RESULTS, "local-16")
    assert len(kept) >= 3 and sum(kept) / len(kept) >= 0.88


def test_as_documented_local_steps_keep_the_gain_on_every_pretrained_task():
    results = suite.Results(suite.RECORDED)
    assert all(results.gain_kept(name, "adaptive")[0] >= 1 for name in TASKS)
    assert results.gain_kept("encoder", "even")[0] < 0.25


def test_the_recorded_fine_tunes_are_the_scripts_and_saw_the_same_tokens():
    runs = FINETUNE["runs"]
    assert FINETUNE["settings"] == finetune.SETTINGS and set(runs) == set(finetune.RUNS)
    assert len({run["tokens"] for run in runs.values()}) == 1


def test_the_tables_of_the_fine_tune_and_of_local_steps_are_current():
    assert finetune.table(FINETUNE["runs"]) in (PAGES / "finetune.md").read_text(encoding="utf-8")
    page = (PAGES / "local-steps.md").read_text(encoding="utf-8")
    assert local_table(RESULTS) in page and suite.local_table(suite.Results(suite.RECORDED)) in page


def test_the_tables_of_the_pretrained_suite_are_the_recorded_ones():
    page, results = (PAGES / "pretrained.md").read_text(encoding="utf-8"), suite.Results(suite.RECORDED)
    assert all(table in page for table in suite.tables(results))


def test_as_documented_the_default_is_near_stock_on_pretrained_models_and_one_node_is_not():
    results = suite.Results(suite.RECORDED)
    above = {task: results.change(task, "default")[1] for task in TASKS}
    assert round(max(above.values()), 3) == 0.006
    assert all(results.change(task, "one node")[1] > 0.02 for task in TASKS)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("wrapper", ["DDP", "FSDP2"])
def test_as_documented_adams_steps_are_far_nearer_to_the_exact_ones_than_with_plain_blocks(wrapper, task):
    figures = suite.Results(suite.RECORDED).replayed(task)
    ours, plain = (figures[f"{wrapper}, {name}"]["distance"] for name in ("default", "no column scales"))
    assert ours <= 0.4 * plain
