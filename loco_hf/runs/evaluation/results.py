"""Read scores from lm-eval's result files."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.files.text import read_text
from loco_hf.runs.training.record import RECORD_NAME

RESULTS_FOLDER = "eval"
RUN_KEY = "loco_run"  # in each task's metadata: which training run was scored
_SHARES = ("acc", "exact_match", "pass", "math_verify")


@dataclass(frozen=True)
class Score:
    task: str
    metric: str  # with its filter, as lm-eval names it: "exact_match,strict-match"
    shots: int | None
    rows: int | None
    value: float
    stderr: float | None
    prompts: str | None = None  # stands for the rows, prompts, targets and generation settings

    @property
    def is_share(self) -> bool:
        """Whether it is a share of right answers, which reads best as a percentage."""
        return self.metric.startswith(_SHARES) and 0 <= self.value <= 1


def run_fingerprint(folder: Path) -> str | None:
    """Tells a run from an earlier one in the same folder, and survives a move."""
    record = folder / RECORD_NAME
    return hashlib.sha256(record.read_bytes()).hexdigest()[:16] if record.is_file() else None


def scores_in(results: Mapping[str, Any]) -> list[Score]:
    """The scores of tasks and groups. A group that has a score stands for its members."""
    members = results.get("group_subtasks", {})
    scored = {name: list(_metrics(entry)) for name, entry in results["results"].items()}
    covered = {name for group in members if scored.get(group) for name in _descendants(group, members)}
    scores = []
    for task in (task for task in scored if task not in covered):
        leaves = [name for name in [task, *_descendants(task, members)] if not members.get(name)]
        rows = sum(results.get("n-samples", {}).get(name, {}).get("effective", 0) for name in leaves)
        shots = {results.get("n-shot", {}).get(name) for name in leaves}
        common_shots = int(shots.pop()) if len(shots) == 1 and None not in shots else None
        prompts = "".join(_conditions(results, name) for name in sorted(leaves))
        scores += [
            Score(task, metric, common_shots, rows or None, value, stderr, prompts or None)
            for metric, value, stderr in scored[task]
        ]
    return scores


def read_scores(folder: Path) -> tuple[list[Score], list[str]]:
    """The newest score of each task, shots and row count in a folder, and what to tell the reader."""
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
        if comma and not metric.endswith("_stderr") and isinstance(value, int | float):
            stderr = entry.get(f"{metric}_stderr,{output_filter}")  # "N/A" where lm-eval has none
            yield key, value, stderr if isinstance(stderr, int | float) and math.isfinite(stderr) else None


def _descendants(group: str, members: Mapping[str, list[str]]) -> Iterator[str]:
    for name in members.get(group, ()):
        yield name
        yield from _descendants(name, members)
