"""Reading of scores from result files, which have lm-eval's format."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.files.text import read_text
from loco_hf.runs.training.output import RESOLVED_NAME
from loco_hf.runs.training.record import RECORD_NAME

RESULTS_FOLDER = "eval"
RUN_KEY = "loco_run"  # In each task's metadata, it says which training run was scored.
FILE_KEY = "loco_file"  # In the results of a data file, it holds what lm-eval's format has no place for.
FILE_VERSION = 1
_FRACTIONS = ("acc", "exact_match", "pass", "math_verify")


@dataclass(frozen=True)
class Score:
    """One metric of one task.

    Args:
        metric: The metric with its filter, as lm-eval names it, such as "exact_match,strict-match".
        prompts: A text that is equal for two scores only if their rows, prompts and generation settings are.
        before: The same score of the model before training, if that was measured.
        caution: Why the score may mislead.
    """

    task: str
    metric: str
    shots: int | None
    rows: int | None
    value: float
    stderr: float | None
    prompts: str | None = None
    before: "Score | None" = None
    caution: str | None = None

    @property
    def is_fraction(self) -> bool:
        """Whether it is the fraction of answers that are right, which reads best as a percentage."""
        return self.metric.startswith(_FRACTIONS) and 0 <= self.value <= 1


def run_fingerprint(folder: Path) -> str | None:
    """Return a hash that tells a run from an earlier one in the same folder, and that survives a move."""
    if (record := folder / RECORD_NAME).is_file():
        return hashlib.sha256(record.read_bytes()).hexdigest()[:16]
    return "unfinished" if (folder / RESOLVED_NAME).is_file() else None


def scores_in(results: Mapping[str, Any]) -> list[Score]:
    """Return the scores of the tasks and groups in one result file. A group that has a score hides its members."""
    members, ours = results.get("group_subtasks", {}), results.get(FILE_KEY, {})
    scored = {name: list(_metrics(entry)) for name, entry in results["results"].items()}
    covered = {name for group in members if scored.get(group) for name in _descendants(group, members)}
    scores = []
    for task in (task for task in scored if task not in covered):
        leaves = [name for name in [task, *_descendants(task, members)] if not members.get(name)]
        rows = sum(results.get("n-samples", {}).get(name, {}).get("effective", 0) for name in leaves) or None
        counts = {results.get("n-shot", {}).get(name) for name in leaves}
        shots = int(counts.pop()) if len(counts) == 1 and None not in counts else None
        prompts = "".join(_conditions(results, name) for name in sorted(leaves)) or None
        before = {
            metric: Score(task, metric, shots, rows, value, stderr)
            for metric, value, stderr in _metrics(ours.get("before", {}).get(task, {}))
        }
        caution = ours.get("cautions", {}).get(task)
        scores += [
            Score(task, metric, shots, rows, value, stderr, prompts, before.get(metric), caution)
            for metric, value, stderr in scored[task]
        ]
    return scores


def read_scores(folder: Path) -> tuple[list[Score], list[str]]:
    """Return the newest score in a folder for each task, number of shots and of rows, and notes for the reader."""
    patterns = ("results_*.json", f"{RESULTS_FOLDER}/results_*.json", f"{RESULTS_FOLDER}/*/results_*.json")
    # lm-eval puts the time in the name.
    paths = sorted(
        (path for pattern in patterns for path in folder.glob(pattern)), key=lambda path: path.name
    )
    newest: dict[tuple[Any, ...], Score] = {}
    notes, models, fingerprint = [], set(), run_fingerprint(folder)
    for path in paths:
        try:
            results = json.loads(read_text(path))
            if (version := results.get(FILE_KEY, {}).get("format_version", 1)) > FILE_VERSION:
                raise LoCoError(
                    f"{path} has format version {version}; this loco-hf reads up to {FILE_VERSION}. Upgrade it."
                )
            scores = scores_in(results)
            runs = {config.get("metadata", {}).get(RUN_KEY) for config in results.get("configs", {}).values()}
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise LoCoError(f"{path} is damaged or is not a result of lm-eval ({error!r}).") from None
        if fingerprint and runs - {None, fingerprint}:
            notes.append(f"{path.name} scored another run than the one now in its folder, and is left out.")
            continue
        if not fingerprint or fingerprint not in runs:
            models.add(str(results.get("model_name", "")))
        else:
            models.add(str(folder.resolve()))
        newest |= {(score.task, score.metric, score.shots, score.rows): score for score in scores}
    if len({str(Path(model).resolve()) for model in models if model}) > 1:
        notes.append(f"its scores are of several models ({', '.join(sorted(models))}); the newest are shown.")
    return list(newest.values()), notes


def _conditions(results: Mapping[str, Any], task: str) -> str:
    rows = results.get("task_hashes", {}).get(task)  # absent unless samples were logged
    generation = results.get("configs", {}).get(task, {}).get("generation_kwargs")
    return rows + json.dumps(generation, sort_keys=True) if rows else ""


def _metrics(entry: Mapping[str, Any]) -> Iterator[tuple[str, float, float | None]]:
    for key, value in entry.items():
        metric, comma, output_filter = key.partition(",")
        if metric.isdecimal() and value == -1:
            continue  # RULER's metrics are context lengths, and it gives -1 for each that it did not try.
        if comma and not metric.endswith("_stderr") and isinstance(value, int | float):
            stderr = entry.get(f"{metric}_stderr,{output_filter}")  # "N/A" where lm-eval has none
            yield key, value, stderr if isinstance(stderr, int | float) and math.isfinite(stderr) else None


def _descendants(group: str, members: Mapping[str, list[str]]) -> Iterator[str]:
    for name in members.get(group, ()):
        yield name
        yield from _descendants(name, members)
