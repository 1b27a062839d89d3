"""What a rank must remember under local steps, where a host's checkpoint holds one node's state at most."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from loco_hf.adapters.local.training import LocalSteps
from loco_hf.comm import world
from loco_hf.rounds.meetings import Arrived, Aside, Counts
from loco_hf.state import optimizers
from loco_hf.state.storage import UnusableState
from loco_hf.state.tree import Unstorable, pack, unpack

_BUFFER = "buffer/"


@torch.no_grad()
def capture(local: LocalSteps) -> dict[str, Any]:
    """It involves no other rank."""
    if local.loaded is not None:
        return dict(local.loaded.state)
    meetings = local.meetings
    state: dict[str, Any] = {"counts": dataclasses.asdict(meetings.counts), "apart": local.is_apart}
    if not local.is_apart:
        return {**state, "tensors": {}}
    present = meetings.whole.read()
    now, aside = meetings.whole.fingerprint(present), meetings.aside
    if aside is not None and now in aside.in_place_of:
        own, buffers, is_fresh = aside.weights.clone(), aside.buffers, False
    else:
        meetings.buffers.notice()
        own, buffers = present.cpu(), meetings.buffers.own()
        is_fresh = meetings.start_is_stale or aside is not None
    tensors = {_BUFFER + name: each.contiguous() for name, each in buffers.items()}
    tensors["start"] = (own if is_fresh else meetings.whole.start).to("cpu", copy=True)
    if not torch.equal(own, tensors["start"]):
        tensors["weights"] = own
    if meetings.whole.outer.momentum is not None and not is_fresh:
        tensors["momentum"] = meetings.whole.outer.momentum.to("cpu", copy=True)
    if meetings.arrived is not None and not is_fresh:
        state["arrived"] = {"offset": meetings.arrived.offset, "local_steps": meetings.interval}
        tensors["arrived"] = meetings.arrived.values.to("cpu", copy=True)
    try:
        state["optimizers"], moments = optimizers.capture(local.optimizers, local.node)
    except Unstorable as kind:
        state["optimizers"], moments = None, {}
        world.warn(
            f"LoCo cannot save each node's optimizer state, which holds a {kind}. A resume will give all nodes the "
            "first one's, and so differ a little from an unbroken run."
        )
    return {
        **state,
        "outer_step": local.config.outer_step,
        "shapes": optimizers.shapes(local.optimizers),
        "settings": _storable(_settings(local)),
        "fingerprints": [now, meetings.whole.fingerprint(own.to(present.device))],
        "is_one_model": local.is_one_model,
        "checked_error": meetings.check.error,
        "tensors": tensors | moments,
    }


def check_fit(local: LocalSteps, state: Any) -> None:
    try:
        counts = Counts(**state["counts"])
        fits = all(isinstance(each, int | float) for each in dataclasses.astuple(counts))
        if state["apart"]:
            tensors, size = state["tensors"], (len(local.meetings.whole.start),)
            shares = [
                tensors["start"],
                *(tensors[name] for name in ("weights", "momentum") if name in tensors),
            ]
            fits &= all(each.shape == size and each.dtype == torch.float32 for each in shares)
            fits &= {"outer_step", "settings", "fingerprints", "is_one_model", "checked_error"} <= set(state)
            if "arrived" in state:
                end = state["arrived"]["offset"] + len(tensors["arrived"])
                fits &= "local_steps" in state["arrived"] and len(tensors["arrived"]) <= end <= size[0]
            present = local.wrapper.buffers()
            fits &= all(each.shape == present[name].shape for name, each in _buffers_in(tensors).items())
            if state["shapes"] != optimizers.shapes(local.optimizers):
                raise UnusableState("the state was saved with other parameters in the optimizer")
            optimizers.check(state["optimizers"] or (), tensors, local.node)
    except (KeyError, TypeError, ValueError, AttributeError):
        fits = False
    if not fits:
        raise UnusableState("the state of the local steps is incomplete, or is of another model")


def restore(local: LocalSteps, state: Mapping[str, Any]) -> bool:
    """All ranks must call it. False if the stored error is a gradient's, and the nodes have parted."""
    meetings, tensors = local.meetings, state["tensors"]
    counts = Counts(**state["counts"])
    if not state["apart"]:
        if local.is_apart and counts.steps < local.config.sync_start:
            world.warn(
                "The nodes have parted already, so the rest of `sync_start` is left out. Install LoCo anew for it."
            )
        start_afresh(local, counts.steps)
        return not local.is_apart
    local.part()
    meetings.counts, meetings.check.error = counts, state["checked_error"]
    meetings.whole.start.copy_(tensors["start"])
    meetings.whole.outer.forget()
    momentum = meetings.whole.outer.momentum
    if momentum is not None and "momentum" in tensors and state["outer_step"] == local.config.outer_step:
        momentum.copy_(tensors["momentum"])
    everyone = world.all_gather_object((state["fingerprints"], state["settings"], state["is_one_model"]))
    known = [each for rank in local.node.column_ranks for each in everyone[rank][0]]
    own, meetings.arrived = tensors.get("weights", tensors["start"]), None
    if arrived := state.get("arrived"):
        if local.overlap is not None and arrived["local_steps"] == meetings.interval:
            meetings.arrived = Arrived(arrived["offset"], tensors["arrived"].to(local.node.device))
        else:
            # The step at which it was due is not in this run's schedule.
            own = own.clone()
            own.narrow(0, arrived["offset"], len(tensors["arrived"])).add_(tensors["arrived"])
    meetings.aside = Aside(own, _buffers_in(tensors), known)
    # What all nodes had alike comes from the host's checkpoint, where the user may have changed it.
    differing = {
        key: value
        for key, value in state["settings"].items()
        if any(settings.get(key) != value for _, settings, _ in everyone)
    }
    local.loaded = _Loaded(local, state, differing)
    local.is_one_model = all(is_one for *_, is_one in everyone)
    return True


def start_afresh(local: LocalSteps, steps: int) -> None:
    """Begin a round at `steps`, from the weights that the model has when training goes on."""
    if steps >= local.config.sync_start:
        local.part()
    meetings = local.meetings
    meetings.counts, meetings.aside, meetings.start_is_stale = Counts(steps, last_round=steps), None, True
    local.loaded = meetings.arrived = None


class _Loaded:
    def __init__(self, local: LocalSteps, state: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        self._local, self.state, self._settings = local, state, settings

    def apply(self) -> None:
        local = self._local
        if (described := self.state["optimizers"]) is not None:
            optimizers.restore(local.optimizers, local.node, described, self.state["tensors"])
        for key, _, put in _settings(local):
            if key in self._settings:
                put(unpack(self._settings[key], _no_tensor))


def _settings(local: LocalSteps) -> Iterator[tuple[str, Any, Callable[[Any], None]]]:
    """The small things in which nodes differ once one has skipped a step: a key, the value, and how to set it."""
    for index, group in enumerate(group for each in local.optimizers for group in each.param_groups):
        for name in group.keys() - {"params"}:
            yield f"group {index} {name}", group[name], partial(group.__setitem__, name)
    for index, scheduler in enumerate(local.schedulers()):
        yield f"scheduler {index}", scheduler.state_dict(), scheduler.load_state_dict
    if local.scaler is not None:
        yield "scaler", local.scaler.state_dict(), local.scaler.load_state_dict


def _storable(settings: Iterator[tuple[str, Any, Any]]) -> dict[str, Any]:
    """The rest is left to the host's checkpoint."""
    packed = {}
    for key, value, _ in settings:
        try:
            packed[key] = pack(value, _no_tensor)
        except Unstorable:
            continue
    return packed


def _no_tensor(_: Any) -> Tensor:
    raise Unstorable("Tensor")


def _buffers_in(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(_BUFFER): each for name, each in tensors.items() if name.startswith(_BUFFER)}
