"""Finding out what kind of model a folder holds, and where its parts are.

This module loads nothing, and does not import torch.
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path

from loco_hf.errors import LoCoError
from loco_hf.runs.export.origin import Origin, find_origin, run_folders
from loco_hf.runs.files.hub import is_hub_id
from loco_hf.runs.files.text import read_text
from loco_hf.runs.training.output import complete_checkpoints

FSDP_SHARDS = "pytorch_model_fsdp_0"
ADAPTER_CONFIG = "adapter_config.json"
ADAPTER_WEIGHTS = "adapter_model.safetensors"
_TOKENIZER_FILES = ("tokenizer.json", "tokenizer_config.json", "tokenizer.model", "vocab.json", "vocab.txt")


@dataclass(frozen=True)
class ModelSource:
    """The places of a model's parts.

    Args:
        name: The folder or Hub id as the user gave it.
        folder: That folder, or None for a Hub id.
        base: The folder or Hub id that has the config, and all weights that are not in `weights`.
        revision: The Hub revision of `base`.
        tokenizer: The folder or Hub id that has the tokenizer, if any is known.
        weights: The file or folder of weights that `from_pretrained(base)` does not load: an adapter's, or a
            checkpoint's in the format of FSDP, DeepSpeed or Accelerate.
        adapter: The folder that has adapter_config.json, if `weights` are an adapter's.
        origin: The recipe of the run, if `loco train` made it.
    """

    name: str
    folder: Path | None
    base: str
    revision: str | None = None
    tokenizer: str | None = None
    weights: Path | None = None
    adapter: Path | None = None
    origin: Origin | None = None

    @property
    def loads_as_it_is(self) -> bool:
        """Whether Transformers or peft can load the model without an export."""
        return self.weights is None or self.weights.name.startswith("adapter_model.")

    @property
    def tokenizer_revision(self) -> str | None:
        """The Hub revision of the tokenizer, which is pinned only if it is the base model's."""
        return self.revision if self.tokenizer == self.base else None


def find_model(name: str, base: str | None = None, revision: str | None = None) -> ModelSource:
    """Find the parts of the model in a run's folder, a checkpoint, an adapter's folder or a Hub repository.

    `base` names the model that was trained, for a folder that does not say or says it wrongly. `revision`
    replaces the Hub revision that the folder records.
    """
    folder = Path(os.path.expanduser(name))
    if not folder.is_dir():
        if folder.exists() or not is_hub_id(name):
            raise LoCoError(f"{name} is not a folder. Give a run's folder, a checkpoint or a Hub id.")
        return ModelSource(name, None, name, revision, base or name)
    folder = folder.resolve()
    if folder.name == FSDP_SHARDS:
        folder = folder.parent
    weights = _weights_in(folder)
    if weights is None:
        newest = newest_checkpoint(folder)
        hint = f" If the run has not finished, give a checkpoint: {newest}" if newest else ""
        raise LoCoError(f"{name} holds no model, adapter or sharded checkpoint.{hint}")
    homes, origin = run_folders(folder), find_origin(folder)
    tokenizer = _first_with(homes, *_TOKENIZER_FILES)
    is_model = weights.name.startswith(("model.", "pytorch_model.bin"))
    if is_model and (folder / "config.json").is_file():
        return ModelSource(name, folder, str(folder), None, _text(tokenizer) or base, origin=origin)

    described = _first_with(homes, ADAPTER_CONFIG, "config.json")
    adapter = described if described and (described / ADAPTER_CONFIG).is_file() else None
    if adapter is None and weights.name.startswith("adapter_model."):
        raise no_adapter_config(name)
    recorded, pinned = _base_of(adapter, origin) if adapter else (_text(described), None)
    base = base or recorded
    if not base:
        raise LoCoError(f"{name} does not say which model it belongs to. Give its folder or id with --base.")
    revision = (
        revision or (pinned if base == recorded else None) or (origin.revision_of(base) if origin else None)
    )
    return ModelSource(name, folder, base, revision, _text(tokenizer) or base, weights, adapter, origin)


def no_adapter_config(name: str) -> LoCoError:
    """Return the error for an adapter's weights that come without its settings, which cannot be inferred."""
    return LoCoError(
        f"{name} holds an adapter's weights but no {ADAPTER_CONFIG}. Write that file into it, from the "
        f"settings that it was trained with: LoraConfig(...).save_pretrained({name!r})."
    )


def holds_model(folder: Path) -> bool:
    """Return whether a folder has weights of its own, in any format."""
    return _weights_in(folder) is not None


def newest_checkpoint(folder: Path) -> Path | None:
    """Return the last checkpoint in a run's folder that was written to its end."""
    steps = complete_checkpoints(folder)
    return folder / f"checkpoint-{steps[-1]}" if steps else None


def _weights_in(folder: Path) -> Path | None:
    """Return the file or folder with the weights, preferring the formats that need no joining."""
    names = [ADAPTER_WEIGHTS, "adapter_model.bin"]
    names += [
        f"{file}{index}"
        for file in ("model.safetensors", "pytorch_model.bin")
        for index in ("", ".index.json")
    ]
    for name in (*names, FSDP_SHARDS, "pytorch_model_fsdp.bin"):
        if (folder / name).exists():
            return folder / name
    # DeepSpeed writes each save into a subfolder, and that subfolder's name into the file `latest`.
    latest = read_text(folder / "latest").strip() if (folder / "latest").is_file() else ""
    saves = [path for path in folder.iterdir() if path.name == latest] or [folder]
    return _first_with(saves, "*_model_states.pt")


def _first_with(folders: list[Path], *patterns: str) -> Path | None:
    return next((folder for folder in folders for pattern in patterns if any(folder.glob(pattern))), None)


def _text(path: Path | None) -> str | None:
    return str(path) if path else None


def _base_of(adapter: Path, origin: Origin | None) -> tuple[str | None, str | None]:
    """Return the model and the revision that an adapter names."""
    path = adapter / ADAPTER_CONFIG
    try:
        config = json.loads(read_text(path))
        base, revision = config.get("base_model_name_or_path"), config.get("revision")
    except (ValueError, AttributeError, RecursionError) as error:
        raise LoCoError(f"{path} is damaged ({error}).") from None
    return origin.locate(base) if origin and base else base, revision
