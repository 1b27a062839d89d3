"""The recipe with which `loco train` made a folder, which says what model and data the run began with."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from loco_hf.errors import LoCoError
from loco_hf.runs.files.text import read_text
from loco_hf.runs.training.output import RESOLVED_NAME
from loco_hf.runs.training.record import RECORD_NAME, read_record


@dataclass(frozen=True)
class Origin:
    """A run's folder, its resolved recipe, and the id of the paper's run that it reproduces, if any."""

    folder: Path
    recipe: dict[str, Any]
    paper: str | None = None

    @property
    def model(self) -> str | None:
        """The folder or Hub id of the model that was fine-tuned, or None for a run from scratch."""
        name = self.recipe.get("model_name_or_path")
        return self.locate(str(name)) if name else None

    def revision_of(self, model: str) -> str | None:
        """Return the Hub revision that the run pinned, if `model` is the one that it fine-tuned."""
        revision = self.recipe.get("model_revision")
        return str(revision) if revision and model == self.model else None

    def locate(self, name: str) -> str:
        """Return a path of the recipe in a form that works from the current directory.

        A relative path is relative to the directory in which the run was started. That directory is known as
        long as the run's folder still ends in the recipe's `output_dir`. A Hub id is returned as it is.
        """
        name = os.path.expanduser(name)
        tail = Path(str(self.recipe.get("output_dir", ""))).parts
        if tail and self.folder.parts[-len(tail) :] == tail:
            path = Path(*self.folder.parts[: -len(tail)], name)
            if path.exists() and path.resolve() != Path(name).resolve():
                return str(path)
        return name


def run_folders(folder: Path) -> list[Path]:
    """Return the folders that may hold a model's files: its own, and for a checkpoint the run's above it."""
    return [folder, folder.parent] if folder.name.startswith("checkpoint-") else [folder]


def find_origin(folder: Path) -> Origin | None:
    """Read the recipe of a run or of one of its checkpoints. Return None if `loco train` did not write it."""
    for home in run_folders(folder.resolve()):
        if (home / RECORD_NAME).is_file():
            record = read_record(home)
            return Origin(home, record.recipe, record.paper)
        if (path := home / RESOLVED_NAME).is_file():  # A run that has not finished has only this.
            try:
                recipe = dict(yaml.safe_load(read_text(path)))
                return Origin(home, recipe, recipe.get("paper"))
            except (yaml.YAMLError, TypeError, ValueError, RecursionError) as error:
                raise LoCoError(f"{path} is damaged ({' '.join(str(error).split())}).") from None
    return None
