import statistics

import pytest
import yaml

from loco_hf import LoCoError
from loco_hf.runs.evaluation.paper import paper_run
from loco_hf.runs.evaluation.suites import load_suite, suite_names
from loco_hf.runs.evaluation.tasks import runs_generated_code, task_manager
from loco_hf.runs.files.shipped import shipped_dir

PAPER_SHOTS = {
    **dict.fromkeys(["hellaswag", "winogrande", "piqa", "arc_easy", "arc_challenge", "humaneval"], 0),
    **dict.fromkeys(["mmlu", "nq_open", "triviaqa"], 5),
    **{"mbpp": 3, "minerva_math": 4, "gsm8k": 8},
}
PAPER_RUNS = yaml.safe_load((shipped_dir("evaluation") / "paper.yaml").read_text())["runs"]


@pytest.fixture(scope="module")
def registry():
    return task_manager(["gsm8k"], [shipped_dir("evaluation") / "suites"], {})


@pytest.mark.parametrize("name", suite_names())
@pytest.mark.slow  # Indexing all of lm-eval's tasks takes many seconds.
def test_a_suite_has_real_tasks_and_the_papers_shots(registry, name):
    assert load_suite(name).shots.items() <= PAPER_SHOTS.items()
    # Plain lm_eval reads the same file, and needs a group to be marked as one.
    for entry in registry.task_index[f"loco_{name}"].cfg["task"]:
        known = registry.all_groups if "group" in entry else registry.all_subtasks
        assert entry.get("group", entry.get("task")) in known


def test_the_paper_suite_is_whole():
    assert load_suite("paper").shots == PAPER_SHOTS


@pytest.mark.slow
def test_code_tasks_are_told_from_the_index(registry):
    assert {name for name in PAPER_SHOTS if runs_generated_code(registry, name)} == {"humaneval", "mbpp"}
    assert runs_generated_code(registry, "loco_paper")
    assert not runs_generated_code(registry, "loco_commonsense")


@pytest.mark.parametrize("name", [name for name, run in PAPER_RUNS.items() if "suite" in run])
def test_the_papers_scores_add_up_to_its_means(name):
    for column in paper_run(name).columns.values():
        assert statistics.mean(column.scores.values()) == pytest.approx(column.mean, abs=0.08)


def test_the_papers_scores_sit_under_their_tasks():
    assert paper_run("llama2-7b/alpaca").columns["LoCo"].scores["gsm8k"] == 15.6
    assert paper_run("mixtral-8x7b/ultrachat").columns["16-bit"].scores["minerva_math"] == 22.9


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_users_suite(tmp_path, encoding):
    path = tmp_path / "mine.yaml"
    path.write_text("task:\r\n- piqa\r\n- {task: gsm8k, num_fewshot: 08}\r\n", encoding=encoding)
    assert load_suite(str(path)).shots == {"piqa": None, "gsm8k": 8}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tasks: [piqa]", "you mean `task`"),
        ("task: [{task: piqa, fewshot: 1}]", "you mean `num_fewshot`"),
        ("task: [{task: piqa, num_fewshot: -1}]", "whole number"),
        ("task: [piqa, piqa]", "twice"),
        ("task: [piqa]\ntask: [gsm8k]", "twice"),
        ("task: [piqa]\nmetadata: {version: 2}", "version is 2"),
        ("", "expected a mapping"),
        pytest.param("[" * 2000, "not a suite", id="deep"),
    ],
)
def test_a_bad_suite_names_its_fault(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(LoCoError, match=message):
        load_suite(str(tmp_path / "bad.yaml"))
