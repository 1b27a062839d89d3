"""Everything that differs between releases of the libraries that LoCo runs on.

Behaviour depends on what an object has. Version numbers are used only in messages.
"""

import functools
import importlib.metadata
import re
import sys
from contextlib import ExitStack
from typing import Any, NamedTuple


class Library(NamedTuple):
    """A library's module name, and the oldest and newest release that LoCo is tested with."""

    module: str
    oldest: str
    newest: str


# The releases that docs/reference/support.md shows to have run. A patch release counts as its minor one.
TESTED = {
    "torch": Library("torch", "2.9", "2.16"),
    "transformers": Library("transformers", "4.57", "5.27"),
    "accelerate": Library("accelerate", "1.11", "1.16"),
    "deepspeed": Library("deepspeed", "0.18", "0.20"),
    "megatron-core": Library("megatron.core", "0.15", "0.19"),
    "lightning": Library("lightning", "2.6", "2.6"),
}
CORE = ("torch", "transformers", "accelerate")

_announced: set[str] = set()


def installed() -> str:
    """Describe the libraries in use, as in "torch 2.13.0, transformers 5.27.1, accelerate 1.16.0"."""
    names = (name for name in TESTED if name in CORE or _is_loaded(name))
    return ", ".join(f"{name} {version}" for name in names if (version := _version_of(name)))


def tested(*names: str) -> str:
    """Describe the releases that LoCo is tested with, as in "torch 2.9 to 2.16, transformers 4.57 to 5.27"."""
    return ", ".join(f"{name} {' to '.join(dict.fromkeys(TESTED[name][1:]))}" for name in names or CORE)


def untested_notice(self_check: bool) -> str | None:
    """Return a warning for loaded libraries whose release is untested, or None. Each is named once a process."""
    names = [name for name in TESTED if name not in _announced and _is_loaded(name) and _is_untested(name)]
    if not names:
        return None
    _announced.update(names)
    found = ", ".join(f"{name} {_version_of(name)}" for name in names)
    outlook = (
        "so it goes on for as long as the self-check passes"
        if self_check
        else "but with self_check off nothing shows that the gradients are right. Turn it on"
    )
    return f"LoCo has not been tested on {found}, only on {tested(*names)}. The names it needs are there, {outlook}."


def _is_loaded(name: str) -> bool:
    return sys.modules.get(TESTED[name].module) is not None


def _is_untested(name: str) -> bool:
    library, version = TESTED[name], _version_of(name)
    return version is not None and not _minor(library.oldest) <= _minor(version) <= _minor(library.newest)


def _minor(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


def _version_of(name: str) -> str | None:
    # The loaded module knows best: a checkout on the path has no metadata, or another copy's.
    version = getattr(sys.modules.get(TESTED[name].module), "__version__", None)
    try:
        return str(version or importlib.metadata.version(name))
    except importlib.metadata.PackageNotFoundError:
        return None


def premultiplier(op: Any) -> float:
    """Return the factor of a PREMUL_SUM. Older torches show it only in the op's pickled state."""
    return float(op.factor if hasattr(op, "factor") else op.__getstate__()[1])


# FSDP2. A `group` is its FSDPParamGroup, and a `param` one of that group's FSDPParams.


def param_groups(state: Any) -> list[Any] | None:
    """Return a sharded module's parameter groups, or None if this torch keeps them somewhere unknown."""
    if hasattr(state, "_fsdp_param_groups"):
        return list(state._fsdp_param_groups)
    if hasattr(state, "_fsdp_param_group"):
        return [] if state._fsdp_param_group is None else [state._fsdp_param_group]
    return None


def names_for_reduce(group: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the attributes that `about_to_reduce` needs on the group, and those that it needs on each parameter."""
    if _orders_by_dtype(group):
        return ("_partial_reduce_output", "_partial_reduce_output_layout"), ()
    return (), ("unsharded_accumulated_grad",)


def about_to_reduce(group: Any) -> tuple[int, ...]:
    """Return the indices of the parameters that `post_backward` is about to put in its buffer, in that order.

    A wrong order changes no size, so nothing would fail: parameters would get each other's gradients.
    """
    params = group.fsdp_params
    if _orders_by_dtype(group):
        order = group._reduce_scatter_param_indices
        # Under HSDP, earlier micro-batches may have left a sum that still has to cross the replicas.
        waiting = () if group._partial_reduce_output is None else group._partial_reduce_output_layout
    else:
        order = range(len(params))
        waiting = {param for param in params if param.unsharded_accumulated_grad is not None}
    unused_too = getattr(group, "reduce_scatter_unused_params", False)

    def is_reduced(param: Any) -> bool:
        if not hasattr(param, "_unsharded_param"):
            return False
        whole = param.unsharded_param
        return whole.grad is not None or param in waiting or (unused_too and whole.requires_grad)

    return tuple(index for index in order if is_reduced(params[index]))


def unreduced_gradients(param: Any) -> list[Any]:
    """Return the tensors whose sum is this rank's own gradient. Newer torches have one, under both names."""
    fresh, earlier = param.unsharded_param.grad, getattr(param, "unsharded_accumulated_grad", None)
    return [part for part in ([fresh] if earlier is fresh else [earlier, fresh]) if part is not None]


def reduces_as_gathered(param: Any) -> bool:
    """Return whether, without a `reduce_dtype`, a gradient has the gathered dtype and not the stored one."""
    return not hasattr(type(param), "unsharded_grad_dtype")


def _orders_by_dtype(group: Any) -> bool:
    return hasattr(group, "_reduce_scatter_param_indices")


def has_collective(group: Any, kind: str) -> bool:
    """Return whether the group accepts a custom "all_gather", "reduce_scatter" or "all_reduce"."""
    return hasattr(group, f"_{kind}_comm")


def set_collective(undo: ExitStack, module: Any, group: Any, kind: str, collective: Any) -> None:
    """Give one group our collective until `undo` is closed."""
    setter = getattr(module, f"set_custom_{kind}", None)
    # The public setter refuses a module with several groups, as under expert parallelism.
    if setter is None or param_groups(module._get_fsdp_state()) != [group]:
        setter = functools.partial(setattr, group, f"_{kind}_comm")
    undo.callback(setter, getattr(group, f"_{kind}_comm"))
    setter(collective)
