"""Conversion of nested Python values to and from JSON, so that no pickle is needed."""

import dataclasses
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS: dict[type, str] = {dict: "dict", defaultdict: "dict", OrderedDict: "dict", Counter: "counter"}


class Unstorable(Exception):
    """A value is of a type that JSON and tensors cannot hold. The message is the type's name."""


def no_tensor(_: Any) -> Tensor:
    """Raise `Unstorable`, for values that must be JSON alone."""
    raise Unstorable("Tensor")


def pack(value: Any, describe: Callable[[Tensor], Any] = no_tensor, records: tuple[type, ...] = ()) -> Any:
    """Convert nested containers to JSON values that keep their types.

    Each tensor is replaced by what `describe` returns for it. `records` are the dataclasses and named tuples that
    may occur.
    """

    def convert(value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if torch.is_tensor(value):
            return {"tensor": describe(value)}
        if kind in _SEQUENCES.values():
            return {kind.__name__: [convert(each) for each in value]}
        if kind in _MAPPINGS:
            return {_MAPPINGS[kind]: [[convert(key), convert(each)] for key, each in value.items()]}
        if kind in records:
            names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
            return {
                "record": kind.__name__,
                "fields": {name: convert(getattr(value, name)) for name in names},
            }
        if isinstance(value, np.integer | np.floating | np.bool_):
            return value.item()
        if isinstance(value, str):
            return str.__str__(value)
        if isinstance(value, timedelta):
            return {"seconds": value.total_seconds()}
        if isinstance(value, Path):
            return {"path": str(value)}
        raise Unstorable(kind.__name__)

    return convert(value)


def unpack(packed: Any, build: Callable[[Any], Tensor] = no_tensor, records: tuple[type, ...] = ()) -> Any:
    """Rebuild the value that `pack` was given, with `build` making each tensor from its description.

    It builds no other classes than the `records`.
    """
    kinds = {kind.__name__: kind for kind in records}

    def convert(packed: Any) -> Any:
        match packed:
            case {"tensor": description}:
                return build(description)
            case {"dict": pairs}:
                return {convert(key): convert(each) for key, each in pairs}
            case {"counter": pairs}:
                return Counter(convert({"dict": pairs}))
            case {"record": name, "fields": fields}:
                return kinds[name](**{field: convert(each) for field, each in fields.items()})
            case {"seconds": seconds}:
                return timedelta(seconds=seconds)
            case {"path": path}:
                return Path(path)
            case dict():
                ((name, items),) = packed.items()
                return _SEQUENCES[name](map(convert, items))
        return packed

    return convert(packed)
