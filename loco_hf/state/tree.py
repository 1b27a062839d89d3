"""Nested Python values as JSON, so that no pickle is needed. Tensors are left to the caller."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Unstorable(Exception):
    """A value of a kind that JSON and tensors cannot hold."""


def pack(value: Any, describe: Callable[[Tensor], Any]) -> Any:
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
