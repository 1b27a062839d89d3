"""Tell what kind of model a path holds, and turn it into arguments for lm-eval's `hf` model."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.files.hub import check_reachable, is_hub_id
from loco_hf.runs.files.text import read_text

SHARDS = "pytorch_model_fsdp_0"
_WEIGHTS = ("model.safetensors*", "pytorch_model.bin*")
_ADAPTER_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")


@dataclass(frozen=True)
class ModelSource:
    """Where the parts of a model are."""

    name: str  # as the user gave it
    folder: Path | None  # None for a Hub id
    base: str  # has the config, and all weights that are in neither `adapter` nor `shards`
    tokenizer: str
    adapter: Path | None = None  # has adapter_config.json
    shards: Path | None = None

    @property
    def homes(self) -> list[Path]:
        return _homes(self.folder) if self.folder else []


def find_model(name: str, base: str | None = None) -> ModelSource:
    """Look at a run's folder, a checkpoint, an adapter or a Hub id. Nothing is loaded."""
    folder = Path(name).expanduser()
    if not folder.is_dir():
        if folder.exists() or not is_hub_id(name):
            raise LoCoError(f"{name} is not a folder. Give a run's folder, a checkpoint or a Hub id.")
        return ModelSource(name, None, name, base or name)
    folder = folder.resolve()
    if folder.name == SHARDS:
        folder = folder.parent
    homes = _homes(folder)
    shards = adapter = None
    if _holding([folder], *_ADAPTER_WEIGHTS):
        adapter = folder
    elif _holding([folder], *_WEIGHTS):
        return ModelSource(name, folder, str(folder), _tokenizer(homes, base))
    elif (folder / SHARDS).is_dir():
        shards, adapter = folder / SHARDS, _holding(homes, "adapter_config.json")
    else:
        raise LoCoError(f"{name} holds no model, adapter or sharded checkpoint.{_hint(folder)}")
    base = base or (_base_of(adapter) if adapter else str(_holding(homes, "config.json") or ""))
    if not base:
        raise LoCoError(f"{name} does not say which model it belongs to. Give its folder or id with --base.")
    return ModelSource(name, folder, base, _tokenizer(homes, base), adapter, shards)


def join(source: ModelSource, target: Path, *, trust_remote_code: bool = False) -> None:
    """Join a sharded checkpoint, with its tokenizer, into `target`."""
    from transformers import AutoTokenizer

    from loco_hf.runs.evaluation.sharded import join_adapter, join_model

    assert source.shards
    if source.adapter:
        join_adapter(source.shards, source.adapter, source.base, target, trust_remote_code=trust_remote_code)
    else:
        join_model(source.shards, source.base, target, trust_remote_code=trust_remote_code)
    AutoTokenizer.from_pretrained(source.tokenizer, trust_remote_code=trust_remote_code).save_pretrained(
        target
    )


def model_arguments(source: ModelSource, joined: Path | None = None) -> dict[str, str]:
    """lm-eval's `model_args`. `joined` is where a sharded checkpoint has been joined."""
    pretrained = str(joined) if joined and not source.adapter else source.base
    adapter = {"peft": str(joined or source.adapter)} if source.adapter else {}
    return {"pretrained": pretrained, "tokenizer": source.tokenizer, **adapter}


def check_loadable(source: ModelSource, *, chat: bool, trust_remote_code: bool = False) -> Any:
    """The config. Fails now, in one line, on a model that is missing, gated or out of reach."""
    check_reachable(source.base, None, "config.json", "--base" if source.folder else "loco eval")
    from transformers import AutoConfig, AutoTokenizer

    try:
        config = AutoConfig.from_pretrained(source.base, trust_remote_code=trust_remote_code)
        tokenizer = AutoTokenizer.from_pretrained(source.tokenizer, trust_remote_code=trust_remote_code)
    except (OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise LoCoError(f"Cannot load the config or tokenizer of {source.name}: {cause}") from error
    if chat and not tokenizer.chat_template:
        raise LoCoError(f"{source.tokenizer} has no chat template. Leave out --apply-chat-template.")
    return config


def _homes(folder: Path) -> list[Path]:
    """Where a model's files may be: what a checkpoint lacks is in the run's folder above it."""
    return [folder, folder.parent] if folder.name.startswith("checkpoint-") else [folder]


def _holding(folders: list[Path], *patterns: str) -> Path | None:
    return next((folder for folder in folders for pattern in patterns if any(folder.glob(pattern))), None)


def _tokenizer(homes: list[Path], base: str | None) -> str:
    found = (
        _holding(homes, "tokenizer.json", "tokenizer_config.json", "tokenizer.model", "vocab.json") or base
    )
    if not found:
        raise LoCoError(f"{homes[0]} has no tokenizer. Name a model that has it with --base.")
    return str(found)


def _base_of(adapter: Path) -> str | None:
    path = adapter / "adapter_config.json"
    try:
        return json.loads(read_text(path)).get("base_model_name_or_path")
    except (ValueError, AttributeError) as error:
        raise LoCoError(f"{path} is damaged ({error}).") from None


def _hint(folder: Path) -> str:
    if (folder / "zero_to_fp32.py").is_file():
        return " It is a DeepSpeed checkpoint: join it with the zero_to_fp32.py inside."
    checkpoints = sorted(folder.glob("checkpoint-*"), key=lambda path: (len(path.name), path.name))
    return f" If the run has not finished, give a checkpoint: {checkpoints[-1]}" if checkpoints else ""
