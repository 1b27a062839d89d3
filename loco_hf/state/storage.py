"""The file that holds one rank's state: safetensors, with a format version and a checksum."""

import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

# Version 2 may have column bytes. Version 1 never has, and is otherwise the same.
FORMAT_VERSION = 2
_HEADER_KEY, _CHECKSUM_KEY = "loco", "crc32"
# The prefixes of the tensors of local steps and of the errors' column bytes. All other tensors are stored errors.
_LOCAL, _COLUMNS = "local/", "column_bytes/"


class UnusableState(Exception):
    """Saved state cannot be restored, for the reason in the message. Training goes on without it."""


def path_in(folder: str | os.PathLike[str], rank: int) -> Path:
    """Return the path of a rank's state file in the checkpoint `folder`."""
    # A folder of its own keeps the files from tools that take every *.safetensors for weights.
    return Path(folder) / "loco" / f"rank-{rank:05d}.safetensors"


def write(path: Path, state: Mapping[str, Any]) -> None:
    """Write `state` to `path` atomically, with its tensors as tensors and all else as JSON metadata."""
    tensors, rest = dict(state["errors"]), {key: value for key, value in state.items() if key != "errors"}
    tensors |= {_COLUMNS + name: each for name, each in rest.pop("column_bytes", {}).items()}
    if "local" in state:
        rest["local"] = dict(state["local"])
        tensors |= {_LOCAL + name: each for name, each in rest["local"].pop("tensors").items()}
    header = json.dumps(rest)
    metadata = {_HEADER_KEY: header, _CHECKSUM_KEY: _checksum(header, tensors)}
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    try:
        save_file(tensors, partial, metadata)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path) -> dict[str, Any]:
    """Read the state in `path`, or raise `UnusableState` if it is missing or damaged.

    Of a file in a newer format, only the header is returned.
    """
    try:
        if not path.parent.is_dir():
            raise UnusableState(f"{path.parent} does not exist, as in a checkpoint made without LoCo")
        if not path.exists():
            raise UnusableState(f"{path} is missing")
        with safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            header = metadata[_HEADER_KEY]
            state: dict[str, Any] = json.loads(header)
            if state["version"] > FORMAT_VERSION:
                return state
            errors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
        if metadata[_CHECKSUM_KEY] != _checksum(header, errors):
            raise UnusableState(f"{path} is corrupt (its checksum does not match)")
        if "local" in state:
            state["local"]["tensors"] = _pop_prefixed(errors, _LOCAL)
        if column_bytes := _pop_prefixed(errors, _COLUMNS):
            state["column_bytes"] = column_bytes
    except OSError as error:
        raise UnusableState(f"{path} cannot be read ({error})") from error
    except (SafetensorError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise UnusableState(f"{path} is truncated or corrupt ({error})") from error
    return {**state, "errors": errors}


def _pop_prefixed(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensors.pop(name) for name in list(tensors) if name.startswith(prefix)}


def _checksum(header: str, tensors: Mapping[str, Tensor]) -> str:
    checksum = zlib.crc32(header.encode())
    for name in sorted(tensors):
        data = tensors[name].reshape(-1).view(torch.uint8).numpy().data
        checksum = zlib.crc32(data, zlib.crc32(name.encode(), checksum))
    return f"{checksum:08x}"
