"""The settings that a run starts from, before the environment and the command line override them.

They come from a recipe file. Without one, they are the options picked for the run, or the settings that a
resumed run began with, since another machine might pick others.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from loco_hf.errors import LoCoError
from loco_hf.runs.files.shipped import shipped_dir
from loco_hf.runs.recipe.layers import (
    BARE_PROMPT,
    command_line_layer,
    earlier_run_layer,
    file_layers,
    find_recipe,
)
from loco_hf.runs.recipe.schema import top_level_kinds
from loco_hf.runs.recipe.settings import Text, typed

RESOLVED_NAME = "resolved_recipe.yaml"


class Start(NamedTuple):
    """A run's name and its lowest layer of settings, with `notes` for the user on where that came from."""

    name: str
    settings: dict[str, Any]
    needs_picks: bool = False
    notes: tuple[str, ...] = ()


def find_start(recipe: str | None, asked: dict[str, Any], picked: Sequence[str] | None, suffix: str) -> Start:
    """Return what a run starts from, given the settings that the command line `asked` for.

    `suffix` is the end of the default output folder's name, such as "-baseline".
    """
    if recipe is not None:
        path = find_recipe(recipe)
        return Start(_name(path), _with_file_defaults(file_layers(path), path))
    name = _name_without_recipe(asked)
    if earlier := _earlier_recipe(asked, f"outputs/{name}{suffix}"):
        note = f"The settings are those of the run that is resumed, from {earlier}."
        return Start(name, earlier_run_layer(earlier), notes=(note,))
    return Start(name, command_line_layer(picked or ()), needs_picks=picked is None)


def _with_file_defaults(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    """Give a recipe's own data the format's default prompt, which keeps pairs out of the chat template."""
    if isinstance(data := settings.get("data"), dict) and "path" in data:
        data.setdefault(Text("prompt_template", str(path)), Text(BARE_PROMPT, str(path)))
    return settings


def _name(path: Path) -> str:
    root, path = shipped_dir("recipes").resolve(), path.resolve()
    return path.relative_to(root).with_suffix("").as_posix() if path.is_relative_to(root) else path.stem


def _name_without_recipe(asked: dict[str, Any]) -> str:
    """Name a run after its model and its data, as in "SmolLM2-135M-Instruct-chats"."""
    model = asked.get("model_name_or_path") or asked.get("model_config")
    data = asked["data"].get("path") if isinstance(asked.get("data"), dict) else None
    if not (model and data):
        raise LoCoError(
            "Give a model and data, as in `loco train --model HuggingFaceTB/SmolLM2-135M-Instruct --data "
            "chats.jsonl`, or a recipe, as in `loco train quickstart`."
        )
    model = model.get("model_type", "") if isinstance(model, dict) else model
    model, data = (os.path.basename(os.path.abspath(str(each))) for each in (model, data))
    return re.sub(r"[^\w.]+", "-", f"{model}-{data.partition('.')[0]}").strip("-.")[:96] or "run"


def _earlier_recipe(asked: dict[str, Any], default_output_dir: str) -> Path | None:
    """Return the resolved recipe of the run that is being resumed, if there is one."""
    resume = _typed_option(asked, "resume_from_checkpoint")
    if isinstance(resume, str):
        folder = Path(os.path.expanduser(resume)).absolute().parent
    else:
        folder = Path(os.path.expanduser(_typed_option(asked, "output_dir") or default_output_dir))
    return folder / RESOLVED_NAME if resume and os.path.isfile(folder / RESOLVED_NAME) else None


def _typed_option(asked: dict[str, Any], key: str) -> Any:
    return typed(key, asked[key], top_level_kinds()[key]) if key in asked else None
