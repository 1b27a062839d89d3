"""Handing a rank's state to `torch.distributed.checkpoint`, which keeps one value for each key of all ranks.

So each rank's state goes under a key of its own, and in one piece, since its shapes depend on the rank.
"""

import inspect
from collections.abc import Callable, Mapping
from types import FrameType
from typing import Any

from loco_hf.comm import world

_PACKAGE = "torch.distributed.checkpoint"
_PREFIX = "loco_rank_"


def state_for_caller(capture: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return what `capture` does, or if torch's `save` or `load` is asking, the form that they need."""
    key = f"{_PREFIX}{world.rank()}"
    if _caller_in(f"{_PACKAGE}.state_dict_saver"):
        # torch does not look inside a tuple.
        return {key: (capture(),)}
    if (frame := _caller_in(f"{_PACKAGE}.state_dict_loader")) is None:
        return capture()
    # torch refuses a key that the checkpoint lacks, as one made by fewer ranks or without LoCo does.
    reader = frame.f_locals.get("storage_reader")
    stored = [key] if reader is None else reader.read_metadata().state_dict_metadata
    return {key: ()} if any(name.rpartition(".")[2] == key for name in stored) else {}


def unwrapped(state: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the state in what `state_for_caller` returned, once torch has loaded into that."""
    match state.get(f"{_PREFIX}{world.rank()}"):
        case (Mapping() as own,):
            return own
    return state


def _caller_in(module: str) -> FrameType | None:
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != module:
        frame = frame.f_back
    return frame
