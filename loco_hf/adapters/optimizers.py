"""Finding the torch optimizers in whatever `install` is given, and hooking their steps."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch.optim import Optimizer

from loco_hf.adapters.private import local_tensor, surround
from loco_hf.comm.deferred import DeferredReduce
from loco_hf.comm.exchange import Exchange
from loco_hf.errors import LoCoError


def find_optimizers(given: Any) -> list[Optimizer]:
    """Return the torch optimizers in `given`: one optimizer, a list or dict of them, or an object that holds some."""
    found = list(_unwrap(given, set()))
    if not found:
        raise LoCoError(
            f"LoCo follows the optimizer's steps, but was given {type(given).__name__} for it. Call "
            "install(model, optimizer) with the torch optimizer that trains the model, or with a list of them."
        )
    return found


def surround_step(
    optimizer: Optimizer,
    before: Callable[[], None],
    ready: Callable[[], None],
    after: Callable[[], None],
    undo: ExitStack,
) -> None:
    """Call `before` and `after` around each step of the optimizer, until `undo` is closed.

    `ready` is called when the step's gradients are there: right after `before`, or each time that a closure has
    computed them.
    """

    def then_ready(closure: Any) -> Any:
        def evaluate(*args: Any, **kwargs: Any) -> Any:
            loss = closure(*args, **kwargs)
            ready()
            return loss

        return evaluate

    def before_step(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        before()
        if callable(kwargs.get("closure")):
            return args, {**kwargs, "closure": then_ready(kwargs["closure"])}
        if len(args) > 1 and callable(args[1]):
            return (args[0], then_ready(args[1]), *args[2:]), kwargs
        return ready()

    undo.callback(optimizer.register_step_pre_hook(before_step).remove)
    undo.callback(optimizer.register_step_post_hook(lambda *_: after()).remove)


def discard_on_zero_grad(
    deferred: DeferredReduce, exchange: Exchange, owners: list[Any], undo: ExitStack
) -> None:
    """Have `zero_grad()` of each model or optimizer in `owners` also throw away the sums inside the node."""
    if any(reducer.topology.hierarchical for reducer in exchange.reducers.values()):
        for owner in owners:
            surround(undo, owner, "zero_grad", before=deferred.discard)


def parameters_of(optimizer: Optimizer) -> Iterator[Any]:
    """Iterate over the parameters of all of the optimizer's groups."""
    return (parameter for group in optimizer.param_groups for parameter in group["params"])


def bytes_still_needed(optimizers: list[Optimizer], device: torch.device, with_gradients: bool) -> int:
    """Return the bytes of gradients and of Adam's two moments that are not yet allocated on `device`.

    Other optimizers may keep less state, so theirs is not counted.
    """
    total = 0
    for optimizer in optimizers:
        moments = (
            2 if type(optimizer).__name__ in ("Adam", "AdamW", "FusedAdam") and not optimizer.state else 0
        )
        if type(optimizer).__module__.startswith("bitsandbytes"):
            moments = 0
        for parameter in parameters_of(optimizer):
            own = local_tensor(parameter)
            if own.device.type == device.type and (parameter.requires_grad or not with_gradients):
                total += own.nbytes * (moments + (with_gradients and parameter.grad is None))
    return total


def changes_weights(optimizer: Optimizer) -> bool:
    """Return whether this step can change a weight.

    It cannot without gradients, or if it is the step with a zero learning rate by which torch builds optimizer
    state to load into.
    """
    if all(parameter.grad is None for parameter in parameters_of(optimizer)):
        return False
    return bool(optimizer.state) or any(
        group.get("lr") is None or group["lr"] != 0 for group in optimizer.param_groups
    )


def _unwrap(given: Any, seen: set[int]) -> Iterator[Optimizer]:
    if id(given) in seen:
        return
    seen.add(id(given))
    if isinstance(given, list | tuple | Mapping):
        inner = list(given.values() if isinstance(given, Mapping) else given)
    elif isinstance(getattr(given, "optimizer", None), Optimizer):
        inner = [given.optimizer, *_steppers_in(given)]
    elif _takes_hooks(given):
        yield given
        return
    else:
        inner = _steppers_in(given)
    for each in inner:
        yield from _unwrap(each, seen)


def _takes_hooks(given: Any) -> bool:
    """Return whether it is a real optimizer. A wrapper may inherit from Optimizer without setting up its hooks."""
    return isinstance(given, Optimizer) and "_optimizer_step_pre_hooks" in vars(given)


def _steppers_in(wrapper: Any) -> list[Any]:
    """Return the wrapper's attributes that have a `step` method, also from inside lists and dicts."""
    found = []
    for value in getattr(wrapper, "__dict__", {}).values():
        members = (
            value.values()
            if isinstance(value, Mapping)
            else value
            if isinstance(value, list | tuple)
            else [value]
        )
        found += [
            member
            for member in members
            if callable(getattr(member, "step", None)) and not isinstance(member, type)
        ]
    return found
