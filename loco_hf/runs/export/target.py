"""The rules for which folder an export may write to.

This module does not import torch, so a refusal comes at once.
"""

import re
from pathlib import Path

from loco_hf.errors import LoCoError
from loco_hf.runs.export.source import ModelSource
from loco_hf.runs.training.output import RESOLVED_NAME, STATE_NAME

STAGING_PREFIX = ".loco-export-"
_MODEL_FILES = re.compile(
    r"(generation_|adapter_|tokenizer_|processor_|(video_)?preprocessor_)?config\.json"
    r"|tokenizer\.(json|model)|(special_tokens_map|added_tokens|vocab)\.json|(merges|vocab)\.txt|chat_template\.jinja"
    r"|(adapter_|pytorch_)?model(-\d+-of-\d+)?\.(safetensors|bin)(\.index\.json)?"
)


def check_target(source: ModelSource, target: Path, overwrite: bool) -> None:
    """Refuse a folder that holds anything, unless `overwrite` is set, and always one that holds training's work."""
    if not target.exists():
        return
    if not target.is_dir():
        raise LoCoError(f"{target} is a file. Give a new folder to export to.")
    if all(path.name.startswith(STAGING_PREFIX) for path in target.iterdir()):
        return
    inputs = (source.folder, source.base, source.tokenizer, source.origin and source.origin.model)
    is_input = any(Path(path).resolve() == target.resolve() for path in inputs if path)
    if is_input or any((target / name).exists() for name in (STATE_NAME, RESOLVED_NAME, "training_args.bin")):
        kind = "an input of this export" if is_input else "a training run or a checkpoint"
        raise LoCoError(f"{target} is {kind}, and is never overwritten. Give a new folder to export to.")
    if not overwrite:
        raise LoCoError(
            f"{target} is not empty. Give a new folder, or replace the model in it with `loco export --overwrite`."
        )


def model_files(folder: Path) -> list[Path]:
    """List the files of the model in `folder`, which an overwrite deletes. The user's other files stay."""
    return [path for path in folder.iterdir() if _MODEL_FILES.fullmatch(path.name)]
