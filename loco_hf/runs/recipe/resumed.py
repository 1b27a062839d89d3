"""The settings that a resumed run takes from the run that it continues."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import yaml

from loco_hf.runs.recipe.schema import DataSpec


def keep_prompt_format(data: DataSpec, settings: dict[str, Any]) -> DataSpec:
    """Give a resumed run the `prompt_template` that it was started with, unless `data` sets one.

    Release 0.1.0 kept the recipe's prompt for data given with --data, and its runs must not change half way.
    """
    resume = settings.get("resume_from_checkpoint")
    if not resume or data.prompt_template is not None:
        return data
    folder = (
        Path(os.path.expanduser(resume)).parent if isinstance(resume, str) else Path(settings["output_dir"])
    )
    try:
        stored = yaml.safe_load((folder / "resolved_recipe.yaml").read_bytes())["data"]["prompt_template"]
    except (OSError, ValueError, yaml.YAMLError, TypeError, KeyError):
        return data
    return dataclasses.replace(data, prompt_template=stored) if isinstance(stored, str) else data
