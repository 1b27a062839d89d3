"""Using other libraries' private names safely: each is checked before use, and each change can be undone."""

import functools
import inspect
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from loco_hf.adapters import versions
from loco_hf.errors import LoCoError

TESTED_VERSIONS = versions.tested()


def require(owner: Any, *names: str, tested: str = TESTED_VERSIONS) -> None:
    """Raise if `owner` lacks one of the attributes, so that a changed library fails at install and not in training."""
    for name in names:
        if not hasattr(owner, name):
            label = getattr(owner, "__name__", type(owner).__name__)
            raise missing(f"{label}.{name}", tested)


def require_signature(owner: Any, name: str, *parameters: str, tested: str = TESTED_VERSIONS) -> None:
    """Raise unless a function that we call or replace begins with `parameters`, and needs no others.

    An argument that has moved or changed its meaning would otherwise go unnoticed. Further optional parameters are
    accepted, since our replacements either pass them on or fail loudly.
    """
    require(owner, name, tested=tested)
    function = getattr(owner, name)
    found = list(inspect.signature(undecorated(function)).parameters.values())[inspect.ismethod(function) :]
    added = [
        each for each in found[len(parameters) :] if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    if tuple(each.name for each in found[: len(parameters)]) != parameters or any(
        each.default is each.empty for each in added
    ):
        label = getattr(owner, "__name__", type(owner).__name__)
        raise missing(f"{label}.{name}({', '.join(parameters)})", tested)


def undecorated(function: Any) -> Any:
    """Return the plain function behind a method and its decorators, even those that do not use `functools.wraps`."""
    while True:
        function = inspect.unwrap(getattr(function, "__func__", function))
        if not inspect.isfunction(function) or str(inspect.signature(function)) != "(*args, **kwargs)":
            return function
        inner = [
            each for each in inspect.getclosurevars(function).nonlocals.values() if inspect.isfunction(each)
        ]
        if len(inner) != 1:
            return function
        function = inner[0]


def missing(name: str, tested: str = TESTED_VERSIONS) -> LoCoError:
    """Return the error for a private name that the installed library does not have."""
    return LoCoError(
        f"LoCo needs `{name}`, which the installed version lacks. It is tested with {tested}; "
        f"this is {versions.installed()}."
    )


def override(undo: ExitStack, instance: Any, name: str, value: Any) -> None:
    """Set an attribute on one instance, never on its class, until `undo` is closed."""
    if isinstance(instance, nn.Module):
        _OriginalState.of(instance).keep(name, undo)
    if name in vars(instance):
        undo.callback(setattr, instance, name, vars(instance)[name])
    else:
        undo.callback(delattr, instance, name)
    setattr(instance, name, value)


def surround(
    undo: ExitStack,
    owner: Any,
    name: str,
    before: Callable[[], None] | None = None,
    after: Callable[[], None] | None = None,
) -> None:
    """Call `before` and `after` around one instance's method, until `undo` is closed."""
    original = getattr(owner, name)

    # Accelerate reads the signature of `zero_grad`, and refuses `set_to_none` if it is not there.
    @functools.wraps(original)
    def surrounded(*args: Any, **kwargs: Any) -> Any:
        if before:
            before()
        result = original(*args, **kwargs)
        if after:
            after()
        return result

    override(undo, owner, name, surrounded)


def wrap(undo: ExitStack, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    """Have `wrapper` take the calls of one instance's method until `undo` is closed. It gets that method first."""
    override(undo, owner, name, functools.partial(wrapper, getattr(owner, name)))


class _OriginalState:
    """Replaces a module's `__getstate__` while it has overrides, so that its copies and pickles have none of them."""

    _ABSENT = object()

    def __init__(self, module: nn.Module) -> None:
        self._module, self._originals = module, {"__getstate__": self._ABSENT}

    @classmethod
    def of(cls, module: nn.Module) -> "_OriginalState":
        state: _OriginalState = vars(module).setdefault("__getstate__", cls(module))
        return state

    def keep(self, name: str, undo: ExitStack) -> None:
        if name not in self._originals:
            self._originals[name] = vars(self._module).get(name, self._ABSENT)
            undo.callback(self._forget, name)

    def __call__(self) -> dict[str, Any]:
        state = {**type(self._module).__getstate__(self._module), **self._originals}
        return {name: value for name, value in state.items() if value is not self._ABSENT}

    def _forget(self, name: str) -> None:
        del self._originals[name]
        if len(self._originals) == 1:
            del vars(self._module)["__getstate__"]


def backward_pass_id() -> int:
    """Return a number that differs between backward passes, or -1 outside one."""
    return torch._C._current_graph_task_id()


def in_backward() -> bool:
    """Return whether autograd is running a backward pass on this thread."""
    return backward_pass_id() != -1


def after_backward(action: Callable[[], None]) -> None:
    """Run `action` at the end of this backward pass, after the callbacks queued so far. Outside one, run it now."""
    if in_backward():
        torch.autograd.Variable._execution_engine.queue_callback(action)
    else:
        action()


def local_tensor(tensor: Tensor) -> Tensor:
    """Return this rank's shard of a DTensor, or else the whole tensor, detached."""
    return getattr(tensor, "_local_tensor", tensor).detach()
