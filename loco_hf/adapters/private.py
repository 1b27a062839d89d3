"""Using other libraries' private names: each is checked before use, and each change can be undone."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from loco_hf.adapters import versions
from loco_hf.errors import LoCoError

TESTED_VERSIONS = versions.tested()


def require(owner: Any, *names: str, tested: str = TESTED_VERSIONS) -> None:
    """Fail now, and not in mid-training, if a library has moved something that we use."""
    for name in names:
        if not hasattr(owner, name):
            label = getattr(owner, "__name__", type(owner).__name__)
            raise missing(f"{label}.{name}", tested)


def missing(name: str, tested: str = TESTED_VERSIONS) -> LoCoError:
    return LoCoError(
        f"LoCo needs `{name}`, which the installed version lacks. It is tested with {tested}; "
        f"this is {versions.installed()}."
    )


def override(undo: ExitStack, instance: Any, name: str, value: Any) -> None:
    """Set an attribute on one instance, never on its class, until `undo` is closed."""
    if name in vars(instance):
        undo.callback(setattr, instance, name, vars(instance)[name])
    else:
        undo.callback(delattr, instance, name)
    setattr(instance, name, value)


def surround(
    undo: ExitStack,
    owner: Any,
    name: str,
    before: Callable[[], None],
    after: Callable[[], None] | None = None,
) -> None:
    """Run `before` and `after` round one instance's method, until `undo` is closed."""
    stock = getattr(owner, name)

    @functools.wraps(stock)
    def surrounded(*args: Any, **kwargs: Any) -> Any:
        before()
        result = stock(*args, **kwargs)
        if after:
            after()
        return result

    override(undo, owner, name, surrounded)
