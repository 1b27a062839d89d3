"""Conversion of nested Python values to and from JSON, so that no pickle is needed."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Unstorable(Exception):
    """A value is of a type that JSON and tensors cannot hold. The message is the type's name."""


def pack(value: Any, describe: Callable[[Tensor], Any]) -> Any:
    """Convert nested lists, tuples and dicts to JSON values that keep their types.

    Each tensor is replaced by what `describe` returns for it.
    """
    if value is None or type(value) in (bool, int, float, str):
        return value
    if torch.is_tensor(value):
        return {"tensor": describe(value)}
    if type(value) in (list, tuple):
        return {type(value).__name__: [pack(each, describe) for each in value]}
    if type(value) in (dict, defaultdict):
        return {"dict": [[pack(key, describe), pack(each, describe)] for key, each in value.items()]}
    raise Unstorable(type(value).__name__)


def unpack(packed: Any, build: Callable[[Any], Tensor]) -> Any:
    """Rebuild the value that `pack` was given, with `build` making each tensor from its description."""
    match packed:
        case {"tensor": description}:
            return build(description)
        case {"list": items}:
            return [unpack(each, build) for each in items]
        case {"tuple": items}:
            return tuple(unpack(each, build) for each in items)
        case {"dict": pairs}:
            return {unpack(key, build): unpack(each, build) for key, each in pairs}
    return packed
