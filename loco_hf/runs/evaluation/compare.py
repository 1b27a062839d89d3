"""Comparison of runs: their baselines, their tables of scores, and what would make these mislead."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any

from loco_hf.config import LoCoConfig
from loco_hf.runs.evaluation.folders import Run
from loco_hf.runs.evaluation.paper import PaperRun, paper_run
from loco_hf.runs.evaluation.results import Score
from loco_hf.runs.evaluation.suites import load_suite
from loco_hf.runs.recipe.defaults import in_effect
from loco_hf.runs.training.record import dotted

ABSENT = "-"
# What a suite's mean takes from a task that has several metrics; from any other, its first.
_MAIN_METRICS = ("acc_norm,none", "exact_match,strict-match")
# Settings whose names begin like this change nothing but LoCo or the bookkeeping.
_NO_DIFFERENCE = (
    *("loco", "output_dir", "run_name", "logging_", "save_", "report_to", "resume_", "paper", "desc"),
    *("disable_tqdm", "format_version", "state_dict_type", "cpu_ram_efficient_loading"),
)


def is_16_bit(recipe: dict[str, Any]) -> bool:
    """Return whether a recipe sends everything uncompressed at every step, as a baseline does."""
    settings = recipe.get("loco")
    return not isinstance(settings, dict) or (
        settings.get("bits") == 16 and not settings.get("weight_bits") and not settings.get("local_steps")
    )


def describe(recipe: dict[str, Any]) -> str:
    """Say how a recipe communicates: in 16 bits, or through LoCo with the settings that are not the defaults."""
    settings = recipe.get("loco")
    if not isinstance(settings, dict):
        return "16-bit, without LoCo"
    if is_16_bit(recipe):
        return "16-bit"
    defaults = LoCoConfig()
    changed = [f"{key}={value}" for key, value in settings.items() if value != getattr(defaults, key, None)]
    return " ".join(["LoCo", *changed])


def reference_for(run: Run, runs: Sequence[Run]) -> Run | None:
    """Return the baseline to measure `run` against, which is the 16-bit run with the most similar recipe."""
    if run.record is None or is_16_bit(run.record.recipe):
        return None
    baselines = [other for other in runs if other.record and is_16_bit(other.record.recipe)]
    return min(baselines, key=lambda other: len(_differences(run, other)), default=None)


def _differences(run: Run, other: Run) -> list[str]:
    """List the settings in which two runs differ, other than LoCo's and those of the bookkeeping."""
    ours, theirs = (
        {
            **dotted(in_effect(each.record.recipe)),
            "processes": each.record.world_size,
            "steps": each.record.steps,
        }
        for each in (run, other)
        if each.record
    )
    return sorted(
        key
        for key in ours.keys() | theirs.keys()
        if ours.get(key) != theirs.get(key)
        and not any(part.startswith(_NO_DIFFERENCE) for part in key.split("."))
    )


def metric_label(metric: str) -> str:
    """Return a metric's name for a table, with its filter if it has one."""
    return metric.removesuffix(",none").replace(",", ", ")


def format_score(score: Score) -> str:
    """Write a score with its standard error, as a percentage if it is a fraction of right answers."""
    numbers = [score.value] if score.stderr is None else [score.value, score.stderr]
    if score.is_fraction:
        return " ± ".join(f"{100 * number:.1f}" for number in numbers) + " %"
    form = ".4f" if score.metric.startswith("loss,") else ".4g"
    return " ± ".join(format(number, form) for number in numbers)


def score_table(runs: Sequence[Run]) -> list[list[str]]:
    """Return a table with a column for each scored run, and one more where it was scored before training too.

    Only scores on the same number of rows, with the same shots, are on one line.
    """
    columns: list[tuple[str, list[Score]]] = []
    for run in (run for run in runs if run.scores):
        name = f"{run.label}, " if len(runs) > 1 else ""
        if before := [score.before for score in run.scores if score.before]:
            columns.append((f"{name}before training", before))
        columns.append((f"{name}after training" if before else run.label, run.scores))
    lines: dict[tuple[str, ...], list[str]] = {}
    for column, (_, scores) in enumerate(columns):
        for score in scores:
            shots = ABSENT if score.shots is None else str(score.shots)
            key = (score.task, metric_label(score.metric), shots, str(score.rows or ABSENT))
            lines.setdefault(key, [ABSENT] * len(columns))[column] = format_score(score)
    rows = [[f"{task}: {metric}", *rest, *cells] for (task, metric, *rest), cells in sorted(lines.items())]
    table = [["task", "shots", "rows", *(name for name, _ in columns)], *rows] if rows else []
    has_shots = any(row[1] != ABSENT for row in rows)  # The scores of a data file have none.
    return table if has_shots else [[row[0], *row[2:]] for row in table]


def papers_of(runs: Sequence[Run]) -> list[tuple[PaperRun, list[Run]]]:
    """Return each experiment of the paper that is reproduced here, with the runs that reproduce it."""
    names = dict.fromkeys(run.record.paper for run in runs if run.record)
    return [
        (paper, [run for run in runs if run.record and run.record.paper == name])
        for name in names
        if (paper := paper_run(name))
    ]


def paper_table(paper: PaperRun, runs: Sequence[Run]) -> list[list[str]]:
    """Return a table of the paper's figures, beside those of `runs` that were scored with the same shots."""
    columns = paper.columns.values()
    table = [["", *(f"paper: {label}" for label in paper.columns), *(run.label for run in runs)]]
    if any(column.eval_loss for column in columns):
        ours = (ABSENT if run.eval_loss is None else f"{run.eval_loss:.4f}" for run in runs)
        table.append(["held-out loss", *(f"{column.eval_loss:#.4g}" for column in columns), *ours])
    if paper.suite:
        tasks = load_suite(paper.suite).shots
        found = [{task: _main_score(run, task, shots) for task, shots in tasks.items()} for run in runs]
        for task in tasks:
            ours = (format_score(score) if (score := scores[task]) else ABSENT for scores in found)
            table.append([task, *(f"{column.scores[task]:.1f} %" for column in columns), *ours])
        means = (_mean(list(scores.values())) for scores in found)
        table.append(["mean", *(f"{column.mean:g} %" for column in columns), *means])
    return table


def _main_score(run: Run, task: str, shots: int | None) -> Score | None:
    scores = [score for score in run.scores if (score.task, score.shots) == (task, shots)]
    return max(scores, key=lambda score: (score.rows or 0, score.metric in _MAIN_METRICS), default=None)


def _mean(scores: list[Score | None]) -> str:
    """Write the mean of a suite's scores, unless one is missing and it would not compare with the paper's."""
    present = [score for score in scores if score]
    if len(present) < len(scores):
        return ABSENT
    errors = [score.stderr for score in present if score.stderr is not None]
    stderr = math.hypot(*errors) / len(errors) if len(errors) == len(present) else None
    return format_score(Score("", "acc", None, None, statistics.mean(s.value for s in present), stderr))


def cautions(runs: Sequence[Run]) -> list[str]:
    """List whatever could make the tables mislead, one sentence each."""
    notes = [f"{run.label}: {note}" for run in runs for note in run.notes]
    for run in runs:
        if run.stopped_at:
            notes.append(f"{run.label} was stopped or is still running, so its figures are not final.")
        notes += dict.fromkeys(f"{run.label}: {score.caution}" for score in run.scores if score.caution)
        if (reference := reference_for(run, runs)) and (keys := _differences(run, reference)):
            notes.append(f"{run.label} differs from {reference.label} in more than LoCo: {', '.join(keys)}.")
    prompts = {(s.task, s.shots, s.rows, s.prompts) for run in runs for s in run.scores if s.prompts}
    mixed = sorted({key[0] for key, count in Counter(key[:3] for key in prompts).items() if count > 1})
    return notes + [
        f"{task} was not scored on the same rows, prompts and generation settings in every run."
        for task in mixed
    ]
