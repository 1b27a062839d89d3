"""The `lora` section of a recipe, which takes the keys of peft's LoraConfig."""

import ast
import dataclasses
import re
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.files import libraries
from loco_hf.runs.recipe.declared import declared_fields
from loco_hf.runs.recipe.schema import LoraSpec, dataclass_kinds
from loco_hf.runs.recipe.settings import guessed, kinds_of, located, typed, typed_section

# These may be written, as in a copied adapter_config.json, but only with this value. The last two would have
# peft import a module that the recipe names.
_FIXED = {
    "task_type": "CAUSAL_LM",
    "peft_type": "LORA",
    "inference_mode": False,
    "megatron_config": None,
    "megatron_core": "megatron.core",
}
_NEED_CALIBRATION = ("eva", "corda", "astra", "lora_ga")
_KIND_OF_WORD = {"Optional": "None", "Literal": "str"}


def lora_kinds() -> dict[str, frozenset[str]]:
    """Return the kinds of value that each key of the section takes. Without peft, only the common keys are known."""
    common = {name: kinds for name, kinds in dataclass_kinds(LoraSpec).items() if name != "other"}
    annotations = _peft_annotations() if libraries.installed("peft") else {}
    return common | {name: _kinds(text) for name, text in annotations.items() if name not in common}


def lora_spec(section: Any) -> LoraSpec | None:
    """Read the `lora` section, which may also be true for the defaults, or false."""
    if section == "":
        raise LoCoError(f"{located(section)}`lora` is empty. Indent its keys, or write true or false.")
    if not isinstance(section, dict):
        return LoraSpec() if section and typed("lora", section, kinds_of("bool | dict | None")) else None
    for key in section.keys() & _FIXED.keys():
        if guessed(section[key]) != _FIXED[key]:
            raise LoCoError(f"{located(section[key])}`lora.{key}` can only be {_FIXED[key]}. Leave it out.")
    section = {key: value for key, value in section.items() if key not in _FIXED}
    common = {field.name for field in dataclasses.fields(LoraSpec)}
    if section.keys() - common:
        libraries.require("This `lora` section", "peft")
    values = typed_section(section, lora_kinds(), "lora.")
    other = {key: _with_numbers(key, value) for key, value in values.items() if key not in common}
    if (method := other.get("init_lora_weights")) in _NEED_CALIBRATION:
        raise LoCoError(
            f"`lora.init_lora_weights: {method}` needs a pass over the data, which `loco train` does not make. "
            "Use another, such as pissa, or train with a script of your own."
        )
    return LoraSpec(**{key: value for key, value in values.items() if key in common}, other=other)


def _peft_annotations() -> dict[str, str]:
    fields = declared_fields("peft", "tuners/lora/config.py", "LoraConfig")
    annotations = {ast.unparse(line.target): ast.unparse(line.annotation) for line in fields}
    return {name: text for name, text in annotations.items() if name not in (*_FIXED, "runtime_config")}


def _kinds(annotation: str) -> frozenset[str]:
    """Return the kinds of value in an annotation such as `Optional[Union[list[int], int]]`."""
    outer = re.sub(r"\b(list|dict|Literal)\[.*?\]+", r"\1", annotation)
    words = re.findall(r"\w+", outer)
    kinds = {"dict" if word.endswith("Config") else _KIND_OF_WORD.get(word, word) for word in words}
    # `a,b` is then a list of names. A single regular expression is told from a name when the model is built.
    return frozenset(kinds - {"str"} if "list" in kinds else kinds)


def _with_numbers(key: str, value: Any) -> Any:
    """Read the `0,1` of a list of layers or tokens as numbers."""
    if not isinstance(value, list) or "list[int]" not in _peft_annotations()[key]:
        return value
    if not all(str(item).isdecimal() for item in value):
        raise LoCoError(f"`lora.{key}` must be a list of whole numbers; got {str(value)[:80]}.")
    return [int(item) for item in value]
