"""Reading of a checkpoint's tensors in whatever format it has, and the error for those that do not fit."""

import contextlib
import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import torch
from safetensors.torch import load_file

from loco_hf.errors import LoCoError
from loco_hf.runs.export.fsdp import read_fsdp_shards
from loco_hf.runs.export.source import FSDP_SHARDS
from loco_hf.runs.export.zero import read_zero_shards
from loco_hf.runs.files.text import read_text

Tensors = dict[str, torch.Tensor]

# What torch.compile, activation checkpointing and FSDP1 add to the names of a model's weights.
_WRAPPERS = re.compile(r"(?:_orig_mod|_checkpoint_wrapped_module|_fsdp_wrapped_module)\.")


def read_weights(path: Path) -> Tensors:
    """Return the whole tensors of a weights file or a folder of shards, by name. No code in them is run."""
    with explained(f"read {path}"):
        return {_WRAPPERS.sub("", name): tensor for name, tensor in _read(path).items()}


def _read(path: Path) -> Tensors:
    if path.is_dir():
        return read_fsdp_shards(path) if path.name == FSDP_SHARDS else read_zero_shards(path)
    if path.name.endswith(".index.json"):
        files = {Path(name).name for name in json.loads(read_text(path))["weight_map"].values()}
        return {name: tensor for file in sorted(files) for name, tensor in _read(path.parent / file).items()}
    if path.suffix == ".safetensors":
        return load_file(path)
    return torch.load(path, map_location="cpu", weights_only=True)


def check_all_loaded(
    what: str,
    *,
    missing: Collection[str] = (),
    unexpected: Collection[str] = (),
    misshapen: Collection[str] = (),
    fix: str = "Name the model that was trained with --base.",
) -> None:
    """Raise an error that begins with `what` if any weight is named.

    Transformers and peft only warn, and give a missing weight random values.
    """
    kinds = {"missing": missing, "not in the model": unexpected, "of another shape": misshapen}
    problems = [
        f"{min(names)}{f' and {len(names) - 1} more are' if len(names) > 1 else ' is'} {kind}"
        for kind, names in kinds.items()
        if names
    ]
    if problems:
        raise LoCoError(f"{what}: {'; '.join(problems)}. {fix}")


@contextlib.contextmanager
def explained(action: str) -> Iterator[None]:
    """Turn a library's error in the `with` block into one line that begins "Cannot `action`"."""
    try:
        yield
    except LoCoError:
        raise
    except Exception as error:  # A damaged file can make a loader raise anything.
        if "trust_remote_code" in str(error):
            raise LoCoError(
                f"Cannot {action} without running its authors' code. Allow that with --trust-remote-code."
            ) from None
        cause = " ".join(str(error).split())[:300]
        if "weights_only" in str(error):  # Torch's message advises running the file's code.
            cause = "it is damaged, or holds more than tensors and plain data"
        raise LoCoError(f"Cannot {action}: {cause} ({type(error).__name__}).") from error
