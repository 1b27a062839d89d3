"""Saving and restoring the state of local steps.

An ordinary checkpoint holds one model and one optimizer state. An exact resume needs those of every replica group,
and the state of the outer sync, so each rank stores its shard of them here.

Among the stored keys, "apart" says that the local phase has begun, "start" is the common weights, "weights" is the
group's own if they differ from those, and "arrived" is the pending update of `overlap_rounds`.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from loco_hf.adapters.local.training import LocalSteps
from loco_hf.comm import world
from loco_hf.comm.tree import Unstorable, pack, unpack
from loco_hf.rounds.gains import MATCHING_NORMS
from loco_hf.rounds.state import Counts, PendingUpdate
from loco_hf.rounds.sync import Backup
from loco_hf.state import optimizers
from loco_hf.state.storage import UnusableState

_BUFFER = "buffer/"


@torch.no_grad()
def capture(local: LocalSteps) -> dict[str, Any]:
    """Return this rank's state, with its tensors on the CPU under "tensors".

    It does not communicate.
    """
    if local.loaded is not None:
        return dict(local.loaded.state)
    sync, rounds = local.sync, local.state
    state: dict[str, Any] = {"counts": dataclasses.asdict(rounds.counts), "apart": local.is_local}
    if not local.is_local:
        return {**state, "tensors": {}}
    present = rounds.whole.read()
    now, backup = rounds.whole.fingerprint(present), sync.backup
    # With `is_fresh`, the user has loaded weights since the last step, and the next round will start from those.
    if backup is not None and now in backup.expected:
        own, buffers, is_fresh = backup.weights.clone(), backup.buffers, False
    else:
        rounds.buffers.detect_changes()
        own, buffers = present.cpu(), rounds.buffers.copy_to_cpu()
        is_fresh = sync.start_is_stale or backup is not None
    tensors = {_BUFFER + name: each.contiguous() for name, each in buffers.items()}
    tensors["start"] = (own if is_fresh else rounds.whole.start).to("cpu", copy=True)
    if not torch.equal(own, tensors["start"]):
        tensors["weights"] = own
    if rounds.whole.outer.momentum is not None and not is_fresh:
        tensors["momentum"] = rounds.whole.outer.momentum.to("cpu", copy=True)
    if rounds.pending is not None and not is_fresh:
        state["arrived"] = {"offset": rounds.pending.offset, "local_steps": rounds.interval}
        if rounds.pending.is_ruined:
            state["arrived"]["is_ruined"] = True
        tensors["arrived"] = rounds.pending.values.to("cpu", copy=True)
    try:
        state["optimizers"], moments = optimizers.capture(local.optimizers, local.group)
    except Unstorable as kind:
        state["optimizers"], moments = None, {}
        world.warn(
            f"LoCo cannot save each replica group's optimizer state, which holds a {kind}. A resume will give all "
            "groups the first one's, and so differ a little from an unbroken run."
        )
    return {
        **state,
        "outer_step": local.config.outer_step,
        "shapes": optimizers.shapes(local.optimizers),
        "settings": _storable(small_settings(local)),
        "fingerprints": [now, rounds.whole.fingerprint(own.to(present.device))],
        "is_one_model": local.is_one_model,
        "checked_error": rounds.checks.error,
        "tensors": tensors | moments,
    }


def check_fit(local: LocalSteps, state: Any) -> None:
    """Raise `UnusableState` unless `state` is complete, and is for this model and optimizer."""
    try:
        counts = Counts(**state["counts"])
        fits = all(isinstance(each, int | float | None) for each in dataclasses.astuple(counts))
        if state["apart"]:
            tensors, size = state["tensors"], (len(local.state.whole.start),)
            shards = [
                tensors["start"],
                *(tensors[name] for name in ("weights", "momentum") if name in tensors),
            ]
            fits &= all(each.shape == size and each.dtype == torch.float32 for each in shards)
            fits &= {"outer_step", "settings", "fingerprints", "is_one_model", "checked_error"} <= set(state)
            if "arrived" in state:
                end = state["arrived"]["offset"] + len(tensors["arrived"])
                fits &= "local_steps" in state["arrived"] and len(tensors["arrived"]) <= end <= size[0]
            present = {**local.wrapper.buffers(), **local.wrapper.frozen()}
            fits &= all(each.shape == present[name].shape for name, each in _buffers_in(tensors).items())
            if state["shapes"] != optimizers.shapes(local.optimizers):
                raise UnusableState("the state was saved with other parameters in the optimizer")
            optimizers.check(state["optimizers"] or (), tensors, local.group)
    except (KeyError, TypeError, ValueError, AttributeError):
        fits = False
    if not fits:
        raise UnusableState("the state of the local steps is incomplete, or is of another model")


def restore(local: LocalSteps, state: Mapping[str, Any]) -> bool:
    """Load a state that has passed `check_fit`, and return whether its stored compression error can be used.

    All ranks must call it. The error cannot be used if it is that of gradients, and the local phase has begun. The
    group's own weights and optimizer state are put in place later, by `LocalSteps.prepare_to_train`.
    """
    sync, rounds, tensors = local.sync, local.state, state["tensors"]
    # An older state does not say. Its default was "even", which is what "adaptive" turns into from scratch.
    counts = Counts(**{"is_from_scratch": True, **state["counts"]})
    if not state["apart"]:
        if local.is_local and counts.steps < local.config.sync_start:
            world.warn(
                "This checkpoint is from before the end of `sync_start`, but local steps have begun already, so the "
                "remaining synchronous steps are left out. To take them, call remove() and install() before loading."
            )
        restart(local, counts.steps, counts.is_from_scratch)
        if not local.is_local:
            rounds.counts.discards = counts.discards
        return not local.is_local
    local.start_local_phase()
    rounds.counts, rounds.checks.error = counts, state["checked_error"]
    rounds.whole.start.copy_(tensors["start"])
    rounds.whole.outer.reset()
    momentum = rounds.whole.outer.momentum
    outer_steps = (state["outer_step"], local.config.outer_step)
    is_same_kind = outer_steps[0] == outer_steps[1] or all(each in MATCHING_NORMS for each in outer_steps)
    if momentum is not None and "momentum" in tensors and is_same_kind:
        momentum.copy_(tensors["momentum"])
    everyone = world.all_gather_object((state["fingerprints"], state["settings"], state["is_one_model"]))
    # The roll calls since the last meeting were about steps that the load has undone.
    sync.meetings += 1
    known = [each for rank in local.group.peer_ranks for each in everyone[rank][0]]
    own, rounds.pending = tensors.get("weights", tensors["start"]), None
    if arrived := state.get("arrived"):
        if local.overlap is not None and arrived["local_steps"] == rounds.interval:
            rounds.pending = PendingUpdate(
                arrived["offset"], tensors["arrived"].to(local.group.device), bool(arrived.get("is_ruined"))
            )
        else:
            # The step at which it was due is not in this run's schedule.
            own = own.clone()
            own.narrow(0, arrived["offset"], len(tensors["arrived"])).add_(tensors["arrived"])
    sync.backup = Backup(own, _buffers_in(tensors), known)
    # What all groups had alike comes from the ordinary checkpoint, where the user may have changed it.
    differing = {
        key: value
        for key, value in state["settings"].items()
        if any(settings.get(key) != value for _, settings, _ in everyone)
    }
    local.loaded = _Loaded(local, state, differing)
    local.is_one_model = all(is_one for *_, is_one in everyone)
    return True


def is_from_scratch(state: Mapping[str, Any]) -> bool | None:
    """Return whether the run that saved a rank's whole `state` began from scratch, or None if it does not say.

    The state need not fit this run.
    """
    match state:
        case {"local": {"counts": {"is_from_scratch": bool(answer)}}}:
            return answer
    return None


def restart(local: LocalSteps, steps: int, is_from_scratch: bool | None) -> None:
    """Begin a new round at step `steps`, from whatever weights the model has when training goes on."""
    if steps >= local.config.sync_start:
        local.start_local_phase()
    sync, rounds = local.sync, local.state
    rounds.counts = Counts(steps, last_round=steps, is_from_scratch=is_from_scratch)
    sync.backup, sync.start_is_stale = None, True
    local.loaded = rounds.pending = None


class _Loaded:
    """Optimizer state and settings that have been read, and wait to be applied when training goes on."""

    def __init__(self, local: LocalSteps, state: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        self._local, self.state, self._settings = local, state, settings

    def apply(self) -> None:
        """Write them to the optimizers, the schedulers and the loss scaler."""
        local = self._local
        if (described := self.state["optimizers"]) is not None:
            optimizers.restore(local.optimizers, local.group, described, self.state["tensors"])
        for key, _, put in small_settings(local):
            if key in self._settings:
                put(unpack(self._settings[key]))


def small_settings(local: LocalSteps) -> Iterator[tuple[str, Any, Callable[[Any], None]]]:
    """Yield a key, the value and a setter for each small thing that differs once one group has skipped a step."""
    for index, group in enumerate(group for each in local.optimizers for group in each.param_groups):
        for name in group.keys() - {"params"}:
            yield f"group {index} {name}", group[name], partial(group.__setitem__, name)
    for index, scheduler in enumerate(local.schedulers()):
        yield f"scheduler {index}", scheduler.state_dict(), scheduler.load_state_dict
    if local.scaler is not None:
        yield "scaler", local.scaler.state_dict(), local.scaler.load_state_dict


def _storable(settings: Iterator[tuple[str, Any, Any]]) -> dict[str, Any]:
    """Pack those settings that are plain Python values. The others are left to the ordinary checkpoint."""
    packed = {}
    for key, value, _ in settings:
        try:
            packed[key] = pack(value)
        except Unstorable:
            continue
    return packed


def _buffers_in(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(_BUFFER): each for name, each in tensors.items() if name.startswith(_BUFFER)}
