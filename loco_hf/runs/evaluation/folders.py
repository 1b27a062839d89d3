"""Reading of the record, the loss curves and the scores in a run's folder."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from loco_hf.errors import LoCoError
from loco_hf.runs.evaluation.results import Score, read_scores
from loco_hf.runs.export.origin import find_origin
from loco_hf.runs.export.source import newest_checkpoint
from loco_hf.runs.files.text import read_text
from loco_hf.runs.training.output import STATE_NAME
from loco_hf.runs.training.record import RECORD_NAME, RunRecord, read_record

Curve = dict[int, float]  # loss by optimizer step


class NodeChange(NamedTuple):
    """A restart of an elastic run at `step`, after which it had `nodes`."""

    step: int
    nodes: int
    lost: int
    joined: int


@dataclass(frozen=True)
class Run:
    """The contents of a folder that holds a training run, scores, or both.

    Args:
        label: The name under which the report shows it.
        record: Its run.json, which only a finished run of `loco train` has.
        notes: What the reader should be warned of.
        recipe: Its resolved recipe, which is empty unless `loco train` started it.
        stopped_at: The last step and the planned one, if the run did not get to its end.
        node_changes: Where it lost or gained nodes.
    """

    label: str
    record: RunRecord | None
    train_curve: Curve
    eval_curve: Curve
    scores: list[Score]
    notes: list[str]
    recipe: dict[str, Any] = field(default_factory=dict)
    stopped_at: tuple[int, int | None] | None = None
    node_changes: Sequence[NodeChange] = ()

    @property
    def eval_loss(self) -> float | None:
        """The held-out loss at the last step, if it was measured there."""
        if self.record and self.record.eval_loss is not None:
            return self.record.eval_loss
        # An evaluation from an earlier step is not this model's loss.
        return self.eval_curve.get(max([*self.train_curve, *self.eval_curve], default=0))


def load_runs(folders: Sequence[Path], labels: Sequence[str] | None = None) -> list[Run]:
    """Read each folder. Without `labels`, the runs are named after their folders."""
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
    """Name each folder by as few of the last parts of its path as tell the folders apart."""
    depth = 1
    while len({folder.parts[-depth:] for folder in folders}) < len(folders):
        depth += 1
    return [str(Path(*folder.parts[-depth:])) for folder in folders]


def _load_run(folder: Path, label: str) -> Run:
    record = read_record(folder) if (folder / RECORD_NAME).exists() else None
    origin = find_origin(folder)
    state = folder / STATE_NAME
    # A run that was stopped has its history in its checkpoints, and perhaps an earlier run's in its folder.
    checkpoint = newest_checkpoint(folder) if record is None and (origin or not state.exists()) else None
    state = checkpoint / STATE_NAME if checkpoint else state
    train_curve, eval_curve, step, planned, node_changes = _read_state(state)
    scores, notes = read_scores(folder)
    if checkpoint and not scores:
        scores = read_scores(checkpoint)[0]
    if not (origin or train_curve or eval_curve or scores):
        raise LoCoError(
            f"{folder} has no {RECORD_NAME}, trainer_state.json or lm-eval results. "
            "Give a finished run, one of its checkpoints, or the output of `loco eval`."
        )
    if record and record.eval_loss is not None:
        eval_curve.setdefault(record.steps, record.eval_loss)
    if record and record.initial_eval_loss is not None:
        eval_curve.setdefault(0, record.initial_eval_loss)
    for curve in (train_curve, eval_curve):
        if broken := [step for step, loss in curve.items() if not math.isfinite(loss)]:
            notes.append(f"its loss is not finite at step {min(broken)}.")
            break
    is_checkpoint = folder.resolve().name.startswith("checkpoint-")
    unfinished = (origin and not record) or (planned and step < planned)
    stopped_at = (step, planned) if unfinished and not is_checkpoint else None
    recipe = origin.recipe if origin else {}
    return Run(label, record, train_curve, eval_curve, scores, notes, recipe, stopped_at, node_changes)


def _read_state(path: Path) -> tuple[Curve, Curve, int, int | None, list[NodeChange]]:
    """Return a Trainer's two loss curves, its step, the step it was to end at, and its changes of nodes."""
    if not path.exists():
        return {}, {}, 0, None, []
    try:
        state = json.loads(read_text(path))
        history = state["log_history"]
        step, planned = int(state.get("global_step", 0)), int(state.get("max_steps", 0)) or None
        train, held_out = (
            {int(entry["step"]): float(entry[key]) for entry in history if key in entry}
            for key in ("loss", "eval_loss")
        )
        changes = [
            NodeChange(
                *(int(entry[key]) for key in ("step", "loco/nodes", "loco/nodes_lost", "loco/nodes_joined"))
            )
            for entry in history
            if "loco/nodes_lost" in entry
        ]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise LoCoError(f"{path} is damaged or is not a Trainer's state ({error!r}).") from None
    return train, held_out, step, planned, changes
