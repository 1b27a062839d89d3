"""The layers of a recipe: the files it extends, its own, the environment and the command line."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from loco_hf.config import ENV_PREFIX, LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.runs.files.shipped import recipe_names, shipped_dir
from loco_hf.runs.recipe.lora import lora_kinds
from loco_hf.runs.recipe.schema import FSDP_KINDS, SECTIONS, dataclass_kinds, top_level_kinds
from loco_hf.runs.recipe.settings import (
    BOOLEANS,
    MAX_DEPTH,
    Text,
    kinds_of,
    located,
    parse_overrides,
    read_settings,
    typed,
)
from loco_hf.spelling import did_you_mean

FORMAT_VERSION = 1
MAX_EXTENDS = 8
BARE_PROMPT = "{prompt}"

_SECTIONS = ("data", "lora", "loco", "fsdp_config")
SHORTHANDS = {
    "model": "model_name_or_path",
    "data": "data.path",
    "config": "accelerate_config",
    "config_file": "accelerate_config",
}
_COLUMNS = ("messages_column", "prompt_column", "completion_column", "text_column")
# Setting a key drops these inherited ones, which would contradict it or describe what it replaces.
_REPLACES = {
    "model_name_or_path": ("model_revision", "model_config", "tokenizer_name_or_path"),
    "model_config": ("model_name_or_path", "model_revision"),
    "path": (
        "name",
        "revision",
        "split",
        "eval_split",
        "eval_path",
        "encoding",
        *_COLUMNS,
    ),
    "num_train_epochs": ("max_steps",),
    "global_batch_size": ("gradient_accumulation_steps",),
    "gradient_accumulation_steps": ("global_batch_size",),
    "bf16": ("fp16",),
    "fp16": ("bf16",),
}
_PATHS = (
    "model_name_or_path",
    "tokenizer_name_or_path",
    "accelerate_config",
    "deepspeed",
    "path",
    "eval_path",
)


class DroppedPrompt(Text):
    """The null that stands in the place of a `prompt_template` written for other data, which `was` holds."""

    was: str


def find_recipe(name: str, folder: Path = Path()) -> Path:
    """Return the path of the recipe `name`: a file in `folder`, or else the shipped recipe of that name."""
    shipped = name.removeprefix("recipes/").removesuffix(".yaml")
    local = folder / os.path.expanduser(name)
    for path in (local, Path(f"{local}.yaml")):
        if os.path.isfile(path):
            return path
    if shipped in recipe_names():
        return shipped_dir("recipes") / f"{shipped}.yaml"
    hint = did_you_mean(shipped, recipe_names()) or " `loco train --help` lists the shipped ones."
    raise LoCoError(f"{located(name)}`{name}` is neither a recipe file nor a shipped recipe.{hint}")


def file_layers(path: Path, depth: int = 0) -> dict[str, Any]:
    """Read a recipe file, and merge it over the files that it extends."""
    layer = _nested(read_settings(path).items())
    version = typed("format_version", layer.pop("format_version", FORMAT_VERSION), kinds_of(int))
    if version > FORMAT_VERSION:
        raise LoCoError(f"{path} has format version {version}; this loco-hf reads up to {FORMAT_VERSION}.")
    if "trust_remote_code" in layer:
        raise LoCoError(f"{path}: a recipe cannot allow code to run. Pass --trust_remote_code yourself.")
    for section in (layer, layer.get("data")):
        if isinstance(section, dict):
            section |= {key: _beside(path, section[key]) for key in _PATHS if key in section}
    if "extends" not in layer:
        return layer
    parent = layer.pop("extends")
    typed("extends", parent, kinds_of(str))
    if depth == MAX_EXTENDS:
        raise LoCoError(f"{located(parent)}`extends` loops, or passes the limit of {MAX_EXTENDS} files.")
    inherited = file_layers(find_recipe(parent, path.parent), depth + 1)
    inherited.pop("paper", None)  # A variant is no longer the paper's run.
    return merge(inherited, layer)


def earlier_run_layer(path: Path) -> dict[str, Any]:
    """Read a run's resolved recipe, so that it can go on in another folder or on other processes."""
    layer = _nested(read_settings(path).items())
    for key in ("format_version", "output_dir", "trust_remote_code"):
        layer.pop(key, None)
    factors = [layer.pop(key, None) for key in ("num_processes", "gradient_accumulation_steps")]
    factors.append(layer.get("per_device_train_batch_size"))
    if all(str(factor).isdecimal() for factor in factors):
        layer[Text("global_batch_size", str(path))] = Text(str(math.prod(map(int, factors))), str(path))
    return layer


def names_in(layer: dict[str, Any]) -> set[str]:
    """Return a layer's keys and the keys of its sections, such as `data` and `data.path`."""
    sections = {name: section for name, section in layer.items() if isinstance(section, dict)}
    return {*map(str, layer), *(f"{name}.{key}" for name, section in sections.items() for key in section)}


def environment_layer(environ: Mapping[str, str]) -> dict[str, Any]:
    """Return the settings that the `LOCO_*` environment variables give."""
    variables = {field.name: ENV_PREFIX + field.name.upper() for field in dataclasses.fields(LoCoConfig)}
    return _nested(
        (Text(f"loco.{name}", variable), Text(environ[variable], variable))
        for name, variable in variables.items()
        if environ.get(variable, "").strip()
    )


def command_line_layer(arguments: Sequence[str]) -> dict[str, Any]:
    """Return the settings that the `--key value` arguments give."""
    # As with any command, the last of a repeated option counts.
    return _nested({_plain_name(key): value for key, value in parse_overrides(arguments)}.items())


def all_kinds() -> dict[str, frozenset[str]]:
    """Return the kinds of value that each key takes, under its name on the command line."""
    sections = {name: dataclass_kinds(cls) for name, cls in SECTIONS.items()}
    sections |= {"lora": lora_kinds(), "fsdp_config": FSDP_KINDS}
    inner = {f"{name}.{key}": kinds for name, keys in sections.items() for key, kinds in keys.items()}
    return top_level_kinds() | {"data": kinds_of(str), "lora": kinds_of(bool), "loco": kinds_of(bool)} | inner


def could_stand_alone(flag: str, following: str) -> int:
    """Rank how likely it is that `following` is the recipe's name, and not the value of `flag`.

    The result is 0 if it cannot be the recipe, and at most 3.
    """
    key = _plain_name(Text(flag[2:], flag))
    kinds = all_kinds().get(SHORTHANDS.get(key, key))
    if following.lower() in (*BOOLEANS, "0", "1") or (kinds is not None and "bool" not in kinds):
        return 0
    try:
        find_recipe(following)
    except LoCoError:
        return 1 if kinds is None or "str" in kinds else 2
    return 3


def merge(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """Return the settings `below` overridden by the settings `above`, section by section.

    A key in `above` also drops the inherited keys that would contradict it.
    """
    dropped = {name for key in above if _replaces(key, below, above) for name in _REPLACES.get(key, ())}
    merged = {key: value for key, value in below.items() if key not in dropped}
    if "path" in above and _replaces("path", below, above):
        _drop_prompt(merged)
    for key, value in above.items():
        both = isinstance(value, dict) and isinstance(below.get(key), dict)
        merged[key] = merge(below[key], value) if both else value
    return merged


def _drop_prompt(data: dict[str, Any]) -> None:
    """Take the old data's `prompt_template` out of a `data` section. An explicit null stays."""
    template = data.get("prompt_template")
    if template == BARE_PROMPT:
        del data["prompt_template"]
    elif isinstance(template, Text) and BARE_PROMPT in template:
        data["prompt_template"] = dropped = DroppedPrompt("null", template.origin)
        dropped.was = str(template)


def _replaces(key: str, below: dict[str, Any], above: dict[str, Any]) -> bool:
    if key == "path":  # Settings that stand without a path are meant for whichever data is given.
        return above[key] != below.get(key, above[key])
    return not is_off(above[key])


def is_off(value: Any) -> bool:
    """Return whether a setting's text turns it off, as "false" and "null" do."""
    return isinstance(value, str) and value.lower() in ("false", "no", "off", "0", "null", "none", "~")


def _nested(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Return settings under their normalized names, with `a.b: 1` spelled out as `a: {b: 1}`."""
    layer: dict[str, Any] = {}
    for key, value in pairs:
        key = _plain_name(key)
        if key in _SECTIONS and isinstance(value, dict):
            for inner, item in value.items():
                _insert(layer, _plain_name(Text(f"{key}.{inner}", inner.origin)), item)
            layer.setdefault(key, {})
        elif key in SHORTHANDS and not isinstance(value, dict):
            _insert(layer, Text(SHORTHANDS[key], key.origin), value)
        else:
            _insert(layer, key, value)
    return layer


def _insert(layer: dict[str, Any], key: Text, value: Any) -> None:
    *parents, last = (Text(part, key.origin) for part in key.split("."))
    if len(parents) >= MAX_DEPTH:
        raise LoCoError(f"{key.origin}: nested deeper than the limit of {MAX_DEPTH} levels.")
    for parent in parents:
        layer = layer.setdefault(parent, {})
        if not isinstance(layer, dict):
            break
    if not isinstance(layer, dict) or last in layer:
        raise LoCoError(f"{key.origin}: `{key}` is set twice. Keep one.")
    layer[last] = value


def _plain_name(key: Text) -> Text:
    return Text(key.lower().replace("-", "_").replace(" ", "_"), key.origin)


def _beside(recipe: Path, value: Any) -> Any:
    """Resolve a path in a recipe against the recipe's folder, if it exists there."""
    if isinstance(value, Text) and value and os.path.exists(recipe.parent / value):
        return Text(str(recipe.parent / value), value.origin, quoted=True)
    return value
