"""A run's output folder, which is overwritten only on request and resumed only from a complete checkpoint."""

import contextlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from loco_hf.elastic import FOLDER_NAME
from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.defaults import in_effect
from loco_hf.runs.recipe.recipe import Recipe
from loco_hf.runs.recipe.starting import RESOLVED_NAME
from loco_hf.runs.training.record import RECORD_NAME, STOPPED_NAME, dotted

STATE_NAME = "trainer_state.json"

_SCRATCH = ".loco-scratch-"
_OUR_FILES = re.compile(
    r"checkpoint-\d+|run\.json|stopped\.json|resolved_recipe\.yaml|trainer_state\.json|training_args\.bin"
    r"|(generation_|adapter_|tokenizer_)?config\.json|tokenizer\.json|chat_template\.jinja|data_digest\.json"
    r"|(adapter_)?model(-\d+-of-\d+)?\.safetensors(\.index\.json)?"
)


def check_output(recipe: Recipe) -> None:
    """Refuse a run that would write over something, or that cannot write at all."""
    folder, resume = recipe.output_dir, recipe.resume_from_checkpoint
    if has_snapshots(recipe):
        return
    with scratch_folder(folder) as scratch:
        (scratch / RESOLVED_NAME).write_text("A full disk lets a folder be made, but not this.")
    # A node that joins an elastic run needs no checkpoint, which is known only once it has met the others.
    if not recipe.is_elastic:
        check_resume(recipe)
    if not folder.is_dir() or all(path.name.startswith(_SCRATCH) for path in folder.iterdir()):
        return
    if recipe.overwrite_output_dir:
        inputs = (recipe.model.model_name_or_path, recipe.model.tokenizer_name_or_path, recipe.data.path)
        doomed = [path.resolve() for path in _our_files(folder)]
        for name in filter(None, inputs):
            source = Path(name).resolve()
            if source == folder.resolve() or any(map(source.is_relative_to, doomed)):
                raise LoCoError(
                    f"Overwriting {folder} would delete this run's input {name}. Use another --output_dir."
                )
    # An elastic run is restarted with the same command, perhaps before its first snapshot.
    elif not (_continues(folder, resume) or (recipe.is_elastic and _is_unfinished(folder))):
        choices = "--resume_from_checkpoint true continues it, " if complete_checkpoints(folder) else ""
        raise LoCoError(
            f"The output folder {folder} is not empty"
            + (", and holds no checkpoint to resume from" if resume is True else "")
            + f". {choices}--overwrite_output_dir replaces it, or use another --output_dir."
        )


def has_snapshots(recipe: Recipe) -> bool:
    """Return whether this is an elastic run that has begun on this disk, and so has passed the checks of its folder."""
    return recipe.is_elastic and (recipe.output_dir / FOLDER_NAME).is_dir()


def check_resume(recipe: Recipe) -> None:
    """Refuse a run whose `resume_from_checkpoint` cannot be resumed."""
    folder, resume = recipe.output_dir, recipe.resume_from_checkpoint
    if isinstance(resume, str):
        checkpoint = Path(os.path.expanduser(resume))
        if not is_complete(checkpoint):
            raise LoCoError(
                f"{resume} is not a complete checkpoint: it has no readable {STATE_NAME}. "
                "--resume_from_checkpoint true picks the newest complete one in the output folder."
            )
        _check_resumable(checkpoint)
    elif resume and (steps := complete_checkpoints(folder)):
        _check_resumable(folder / f"checkpoint-{steps[-1]}")


def _check_resumable(checkpoint: Path) -> None:
    """Refuse a checkpoint from which the Trainer would restart the optimizer and the warm-up in silence."""
    # DeepSpeed keeps its optimizer's state in a folder named after the step.
    if not any(any(checkpoint.glob(pattern)) for pattern in ("optimizer*", "global_step*")):
        raise LoCoError(
            f"{checkpoint} has no optimizer state, as when it was written with `save_only_model`, so the run "
            f"cannot be resumed. To begin a new run from its weights, write them out with `loco export "
            f"{checkpoint} FOLDER`, and train with --model FOLDER and another --output_dir."
        )


@contextlib.contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder that can be created and written to only if `folder` can.

    It leaves nothing behind. Permissions alone would not show a read-only mount, a full disk or a name that
    is too long.
    """
    folder = folder.absolute()
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=existing) as root:
            scratch = Path(root, *(part for part in folder.relative_to(existing).parts if part != ".."))
            scratch.mkdir(parents=True, exist_ok=True)
            yield scratch
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise LoCoError(
            f"Cannot write to {folder}: {existing} is not a writable folder for it ({cause}). "
            "Use another --output_dir."
        ) from None


def replaced_bytes(recipe: Recipe) -> int:
    """Return the disk space that this run frees by replacing the files of an earlier one."""
    if not recipe.output_dir.is_dir():
        return 0
    ours = _our_files(recipe.output_dir)
    inside = [
        file for path in ours if recipe.overwrite_output_dir and path.is_dir() for file in path.rglob("*")
    ]
    return sum(path.lstat().st_size for path in (*ours, *inside))


def _continues(folder: Path, resume: bool | str) -> bool:
    if isinstance(resume, str):
        return Path(os.path.expanduser(resume)).resolve().parent == folder.resolve()
    # A run killed before its first checkpoint starts again; a finished one is left alone.
    return resume and (_is_unfinished(folder) or bool(complete_checkpoints(folder)))


def _is_unfinished(folder: Path) -> bool:
    return (folder / RESOLVED_NAME).exists() and not (folder / RECORD_NAME).exists()


def is_complete(checkpoint: Path) -> bool:
    """Return whether a checkpoint was written to its end.

    The Trainer's state is written last, after every rank's files.
    """
    try:
        return "global_step" in json.loads((checkpoint / STATE_NAME).read_bytes())
    except (OSError, ValueError, TypeError):
        return False


def complete_checkpoints(folder: Path) -> list[int]:
    """Return the steps of the complete checkpoints in an output folder, in order."""
    matches = (re.fullmatch(r"checkpoint-(\d+)", path.name) for path in folder.glob("checkpoint-*"))
    return sorted(int(match[1]) for match in matches if match and is_complete(folder / match[0]))


def changed_settings(folder: Path, resolved: dict[str, Any]) -> list[str]:
    """List the settings that differ from those of the run that was started in `folder`."""
    try:
        before = dotted(in_effect(yaml.safe_load((folder / RESOLVED_NAME).read_bytes())))
    except (OSError, yaml.YAMLError, TypeError):
        return []
    now = dotted(in_effect(resolved))
    keys = sorted((before.keys() | now.keys()) - {"output_dir"})
    return [f"{key} ({before.get(key)} -> {now.get(key)})" for key in keys if before.get(key) != now.get(key)]


def start_output(recipe: Recipe, resolved: dict[str, Any], is_recovering: bool = False) -> None:
    """Create the output folder, and write the resolved recipe into it.

    Overwriting deletes only the files that a run writes, so the user's own files stay. A run that
    `is_recovering` from its snapshots has overwritten the folder at its first start.
    """
    folder = recipe.output_dir
    folder.mkdir(parents=True, exist_ok=True)
    # These mark a finished run and a stopped one, and a resumed run is neither.
    marks = [folder / RECORD_NAME, folder / STOPPED_NAME]
    for path in _our_files(folder) if recipe.overwrite_output_dir and not is_recovering else marks:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)  # On a shared disk, other nodes delete it too.
        else:
            path.unlink(missing_ok=True)
    (folder / RESOLVED_NAME).write_text(as_yaml(resolved), encoding="utf-8")


def as_yaml(resolved: dict[str, Any], compact: bool = False) -> str:
    """Return a resolved recipe as YAML, with its keys in their order.

    If it is to be `compact`, each section is written on one line.
    """
    return yaml.safe_dump(resolved, sort_keys=False, default_flow_style=None if compact else False, width=110)


def _our_files(folder: Path) -> list[Path]:
    named = [path for path in folder.iterdir() if _OUR_FILES.fullmatch(path.name)]
    return [*named, *folder.glob("runs/*/events.out.tfevents.*")]
