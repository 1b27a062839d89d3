"""The paper's losses and scores, from `evaluation/paper.yaml`."""

from dataclasses import dataclass

import yaml

from loco_hf.runs.evaluation.suites import load_suite
from loco_hf.runs.files.shipped import shipped_dir
from loco_hf.runs.files.text import read_text


@dataclass(frozen=True)
class PaperColumn:
    """The figures that the paper gives for one method."""

    eval_loss: float | None
    scores: dict[str, float]  # percentages by task
    mean: float | None


@dataclass(frozen=True)
class PaperRun:
    """One experiment of the paper, with a column for each method that it compares."""

    title: str
    suite: str | None
    columns: dict[str, PaperColumn]


def paper_run(name: str | None) -> PaperRun | None:
    """Return the paper's figures for a recipe's `paper` key, or None if it has none."""
    entry = yaml.safe_load(read_text(shipped_dir("evaluation") / "paper.yaml"))["runs"].get(name)
    if entry is None:
        return None
    tasks = load_suite(entry["suite"]).shots if "suite" in entry else {}
    columns = {
        label: PaperColumn(
            column.get("eval_loss"),
            dict(zip(tasks, column.get("scores", ()), strict=True)),
            column.get("mean"),
        )
        for label, column in entry["columns"].items()
    }
    return PaperRun(entry["title"], entry.get("suite"), columns)
