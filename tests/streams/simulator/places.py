"""Whose code is running: LoCo's, a library's or the test's."""

import functools
import sys
from pathlib import Path
from typing import NamedTuple

import loco_hf

_PRODUCT, _SIMULATOR = Path(loco_hf.__file__).parent, Path(__file__).parent
# These parts of torch decide what runs on which stream. The rest only passes calls on.
_TORCH_PARTS = ("/distributed/fsdp/", "/nn/parallel/", "/optim/", "/amp/", "/autograd/graph.py")


class Place(NamedTuple):
    file: str
    function: str
    is_loco: bool = False

    def __str__(self):
        return f"{self.file}:{self.function}"


def here():
    """The innermost function that acts on its own account."""
    frame = sys._getframe(1)
    while (place := _place_of(frame.f_code)) is None:
        frame = frame.f_back
    return place


def is_within(file_name):
    """Whether a function of that file stands between `here()` and this call."""
    frame = sys._getframe(1)
    while _place_of(frame.f_code) is None:
        if frame.f_code.co_filename.endswith(file_name):
            return True
        frame = frame.f_back
    return False


@functools.cache
def _place_of(code):
    path = Path(code.co_filename)
    # Python 3.12 gives a comprehension no frame of its own.
    if path.is_relative_to(_SIMULATOR) or code.co_name in ("<listcomp>", "<dictcomp>", "<genexpr>"):
        return None
    if path.is_relative_to(_PRODUCT):
        return Place(path.relative_to(_PRODUCT).as_posix(), code.co_name, is_loco=True)
    if "torch" in path.parts and not any(part in path.as_posix() for part in _TORCH_PARTS):
        return None
    return Place(path.name, code.co_name)
