"""The scores of a file, worked out from each row's measurements and saved in lm-eval's format."""

import hashlib
import json
import math
import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.data.tokens import IGNORED
from loco_hf.runs.evaluation.file.measure import Answer
from loco_hf.runs.evaluation.file.overlap import Overlap
from loco_hf.runs.evaluation.file.rows import Row
from loco_hf.runs.evaluation.job import Evaluation
from loco_hf.runs.evaluation.results import FILE_KEY, FILE_VERSION, RUN_KEY, run_fingerprint


@dataclass(frozen=True)
class Measured:
    """One model's summed loss and written answers, for each row."""

    model: str
    losses: list[float]
    answers: list[list[Answer]]


@dataclass(frozen=True)
class Outcome:
    """All that was found out about the file `name`. `before` is None if there is no earlier model to score."""

    name: str
    rows: list[Row]
    overlap: Overlap
    after: Measured
    before: Measured | None
    notes: list[str]


def as_results(job: Evaluation, outcome: Outcome) -> dict[str, Any]:
    """Return the scores as lm-eval would, with the file as a task, and our additions under `FILE_KEY`.

    If only some rows were trained on, the others are a second task.
    """
    everything = list(range(len(outcome.rows)))
    new = [index for index in everything if index not in outcome.overlap.rows]
    tasks = {outcome.name: everything}
    if 0 < len(new) < len(everything):
        tasks[f"{outcome.name} (not trained on)"] = new

    def scores(measured: Measured) -> dict[str, Any]:
        return {task: _metrics(outcome.rows, measured, indices) for task, indices in tasks.items()}

    config = {
        "metadata": {RUN_KEY: job.source.folder and run_fingerprint(job.source.folder)},
        "generation_kwargs": {"max_gen_toks": job.max_new_tokens},
    }
    return {
        "results": scores(outcome.after),
        "n-samples": {task: {"effective": len(indices)} for task, indices in tasks.items()},
        "configs": dict.fromkeys(tasks, config),
        "task_hashes": {task: _digest([outcome.rows[i] for i in indices]) for task, indices in tasks.items()},
        "model_name": outcome.after.model,
        FILE_KEY: {
            "format_version": FILE_VERSION,
            "before": scores(outcome.before) if outcome.before else {},
            "before_model": outcome.before and outcome.before.model,
            "rows_trained_on": len(outcome.overlap.rows),
            "cautions": {outcome.name: outcome.overlap.caution},
            "notes": outcome.notes,
        },
    }


def _metrics(rows: list[Row], measured: Measured, indices: list[int]) -> dict[str, float | None]:
    answers = [measured.answers[index] for index in indices]
    ratios: dict[str, list[tuple[float, int]]] = {
        "loss": [(measured.losses[index], _loss_tokens(rows[index])) for index in indices],
        "exact_match": [(sum(answer.matches for answer in row), len(row)) for row in answers if row],
    }
    metrics = {}
    for name, pairs in ratios.items():
        if pairs:
            metrics[f"{name},none"], metrics[f"{name}_stderr,none"] = _mean_and_error(pairs)
    return metrics


def _mean_and_error(pairs: list[tuple[float, int]]) -> tuple[Any, Any]:
    """Return the mean over all tokens or answers, and its standard error, from each row's sum and count.

    The rows are the independent samples, since the tokens of one row are not.
    """
    total = sum(count for _, count in pairs)
    mean = sum(value for value, _ in pairs) / total
    if len(pairs) < 2:
        return mean, None
    squares = sum((value - mean * count) ** 2 for value, count in pairs)
    return mean, math.sqrt(squares * len(pairs) / (len(pairs) - 1)) / total


def _loss_tokens(row: Row) -> int:
    return len(row.labels) - row.labels.count(IGNORED)


def _digest(rows: list[Row]) -> str:
    digest = hashlib.sha256()
    for row in rows:
        digest.update(repr((row.input_ids, row.labels)).encode())
    return digest.hexdigest()


def save(results: dict[str, Any], outcome: Outcome, tokenizer: Any, folder: Path) -> Path:
    """Write the results and each row's details into new files in `folder`, and return the results' path."""
    stamp = datetime.now().isoformat(timespec="microseconds").replace(":", "-")
    label = re.sub(r"[^\w.-]", "_", Path(outcome.name).name)[:60]
    path, partial = folder / f"results_{stamp}.json", folder / f".results_{stamp}.partial"
    try:
        with open(folder / f"samples_{label}_{stamp}.jsonl", "x", encoding="utf-8") as file:
            for index in range(len(outcome.rows)):
                print(json.dumps(_sample(outcome, index, tokenizer), ensure_ascii=False), file=file)
        partial.write_text(json.dumps(results, indent=2) + "\n", encoding="utf-8")
        partial.rename(path)
    except OSError as error:
        raise LoCoError(
            f"Cannot write to {folder}: {error.strerror}. The scores were: {results['results']}"
        ) from None
    return path


def _sample(outcome: Outcome, index: int, tokenizer: Any) -> dict[str, Any]:
    row = outcome.rows[index]
    sample = {
        "doc_id": index,
        "text": tokenizer.decode(row.input_ids, clean_up_tokenization_spaces=False),
        "trained_on": index in outcome.overlap.rows,
        "loss_tokens": _loss_tokens(row),
        "expected": [answer.expected for answer in outcome.after.answers[index]],
    }
    for key, measured in (("before", outcome.before), ("after", outcome.after)):
        if measured:
            written = [answer.written for answer in measured.answers[index]]
            sample[key] = {"loss": measured.losses[index] / _loss_tokens(row), "written": written}
    return sample
