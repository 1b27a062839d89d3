"""The files that say how a `loco train` run ended: `run.json` if it finished, or `stopped.json`."""

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.files.text import read_text

RECORD_NAME = "run.json"
STOPPED_NAME = "stopped.json"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class RunRecord:
    """The record of one run, whose folder also has its tokenizer and its final model or LoRA adapter.

    Args:
        name: The shipped recipe's name, such as "llama2-7b/alpaca", or the stem of the user's file.
        recipe: The recipe as resolved; its `loco` section is None for a run without LoCo.
        baseline: Whether this is the recipe's baseline, which communicates in 16 bits.
        world_size: Processes that trained.
        steps: Optimizer steps.
        tokens: Tokens trained on by all processes, without padding.
        seconds: Time in training steps, without evaluation and saving.
        train_loss: The last logged training loss.
        eval_loss: Held-out loss at the end, if there is held-out data.
        initial_eval_loss: Held-out loss before the first step, if `eval_on_start` was set.
        loco: Rank 0's `LoCoPlugin.stats()` at the end; empty without LoCo.
        paper: The id of the paper's run that the recipe reproduces.
    """

    name: str
    recipe: dict[str, Any]
    baseline: bool
    world_size: int
    steps: int
    tokens: int
    seconds: float
    train_loss: float | None = None
    eval_loss: float | None = None
    initial_eval_loss: float | None = None
    loco: dict[str, float] = field(default_factory=dict)
    paper: str | None = None


@dataclass(frozen=True)
class StoppedRun:
    """The mark of a run that wrote a checkpoint and stopped when it was asked to, after `steps` of `max_steps`."""

    steps: int
    max_steps: int


def write_record(record: RunRecord | StoppedRun, folder: str | Path) -> None:
    """Write `run.json` or `stopped.json` into a run's folder, whole or not at all."""
    name = STOPPED_NAME if isinstance(record, StoppedRun) else RECORD_NAME
    partial = Path(folder, name + ".partial")
    content = {"format_version": FORMAT_VERSION, **dataclasses.asdict(record)}
    partial.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
    partial.replace(Path(folder, name))


def read_record(folder: str | Path) -> RunRecord:
    """Read the `run.json` in a run's folder."""
    path = Path(folder, RECORD_NAME)
    if not path.is_file() and Path(folder, STOPPED_NAME).is_file():
        raise LoCoError(
            f"The run in {folder} was stopped before its end. --resume_from_checkpoint true continues it."
        )
    if not path.is_file():
        raise LoCoError(f"{folder} has no {RECORD_NAME}. Give the output folder of a finished `loco train`.")
    try:
        content = json.loads(read_text(path))
        version = content["format_version"]
        if version > FORMAT_VERSION:
            raise LoCoError(
                f"{path} has format version {version}; this loco-hf reads up to {FORMAT_VERSION}. Upgrade it."
            )
        record = RunRecord(
            **{f.name: content[f.name] for f in dataclasses.fields(RunRecord) if f.name in content}
        )
        _check_types(record)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise LoCoError(f"{path} is damaged or was not written by `loco train` ({error}).") from None
    return record


def _check_types(record: RunRecord) -> None:
    for entry in dataclasses.fields(record):
        value = getattr(record, entry.name)
        kind: Any = getattr(entry.type, "__origin__", entry.type)
        whole_float = type(value) is int and isinstance(0.0, kind)
        if not (whole_float or isinstance(value, kind)):
            raise TypeError(f"`{entry.name}` is {value!r}")


def dotted(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten a resolved recipe, with its keys spelled as on the command line, such as `loco.bits`."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
