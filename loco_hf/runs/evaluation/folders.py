"""What a run's folder holds: its record, loss curves and scores."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from loco_hf.errors import LoCoError
from loco_hf.runs.evaluation.results import Score, read_scores
from loco_hf.runs.files.text import read_text
from loco_hf.runs.training.record import RECORD_NAME, RunRecord, read_record

Curve = dict[int, float]  # loss by optimizer step


@dataclass(frozen=True)
class Run:
    """A folder with a training run, scores, or both."""

    label: str
    record: RunRecord | None
    train_curve: Curve
    eval_curve: Curve
    scores: list[Score]
    notes: list[str]

    @property
    def eval_loss(self) -> float | None:
        if self.record and self.record.eval_loss is not None:
            return self.record.eval_loss
        # An evaluation from an earlier step is not this model's loss.
        return self.eval_curve.get(max([*self.train_curve, *self.eval_curve], default=0))


def load_runs(folders: Sequence[Path], labels: Sequence[str] | None = None) -> list[Run]:
    resolved = [folder.resolve() for folder in folders]
    for folder in folders:
        if not folder.is_dir():
            raise LoCoError(f"{folder} is not a folder. Give the output of `loco train` or `loco eval`.")
        if resolved.count(folder.resolve()) > 1:
            raise LoCoError(f"{folder} is given twice.")
    if labels is not None and len(labels) != len(folders):
        raise LoCoError(f"There are {len(folders)} runs but {len(labels)} labels.")
    return [_load_run(*pair) for pair in zip(folders, labels or _short_names(resolved), strict=True)]


def _short_names(folders: list[Path]) -> list[str]:
    """The fewest last parts of the paths that tell them apart."""
    depth = 1
    while len({folder.parts[-depth:] for folder in folders}) < len(folders):
        depth += 1
    return [str(Path(*folder.parts[-depth:])) for folder in folders]


def _load_run(folder: Path, label: str) -> Run:
    record = read_record(folder) if (folder / RECORD_NAME).exists() else None
    train_curve, eval_curve = _curves(folder / "trainer_state.json")
    scores, notes = read_scores(folder)
    if not (record or train_curve or eval_curve or scores):
        raise LoCoError(
            f"{folder} has no {RECORD_NAME}, trainer_state.json or lm-eval results. "
            "Give a finished run, one of its checkpoints, or the output of `loco eval`."
        )
    if record and record.eval_loss is not None:
        eval_curve.setdefault(record.steps, record.eval_loss)
    for curve in (train_curve, eval_curve):
        if broken := [step for step, loss in curve.items() if not math.isfinite(loss)]:
            notes.append(f"its loss is not finite at step {min(broken)}.")
            break
    return Run(label, record, train_curve, eval_curve, scores, notes)


def _curves(path: Path) -> tuple[Curve, Curve]:
    if not path.exists():
        return {}, {}
    try:
        history = json.loads(read_text(path))["log_history"]
        train, held_out = (
            {int(entry["step"]): float(entry[key]) for entry in history if key in entry}
            for key in ("loss", "eval_loss")
        )
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise LoCoError(f"{path} is damaged or is not a Trainer's state ({error!r}).") from None
    return train, held_out
