"""Capturing and restoring all that one rank needs to resume exactly, and checking that it fits the run."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.local.training import LocalSteps
from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.state import local as local_state
from loco_hf.state.storage import FORMAT_VERSION, UnusableState

# These may change at a resume. Only `column_scales` bears on the stored bytes, and the error store converts those.
_FREE_SETTINGS = {field.name for field in dataclasses.fields(LoCoConfig)} - {
    "block_size",
    "error_bits",
    "error_scale",
}
_COUNTERS = ("steps", "resets", "bytes_sent", "bf16_bytes")


@dataclass
class Schedule:
    """The counts that drive the periodic reset of the stored error."""

    steps: int = 0
    resets: int = 0

    def state_dict(self) -> dict[str, int]:
        """Return the counts by name."""
        return dataclasses.asdict(self)

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        """Set the counts to those that `state_dict` returned."""
        self.steps, self.resets = state["steps"], state["resets"]


def capture(adapter: Adapter | None, schedule: Schedule, local: LocalSteps | None = None) -> dict[str, Any]:
    """Return a CPU copy of this rank's state. `adapter` is None on a single process."""
    state: dict[str, Any] = {"version": FORMAT_VERSION, **dataclasses.asdict(schedule), "errors": {}}
    if local is not None:
        local.wait_for_overlap()
    if adapter is not None:
        exchange = adapter.exchange
        adapter.before_save()
        exchange.compressor.settle()
        if adapter.weights:
            adapter.weights.make_exact()
        state["run"] = _describe_run(adapter)
        state["bytes_sent"], state["bf16_bytes"] = exchange.traffic.sent, exchange.traffic.bf16
        state["all_traffic"] = [exchange.traffic.total, exchange.traffic.total_without_loco]
        state["self_check"] = adapter.self_check.state()
        state["rounds_own_share"] = exchange.compressor.rounds_own_share
        state["errors"], column_bytes = exchange.compressor.errors.to_host()
        if column_bytes:
            state["column_bytes"], state["row_lengths"] = (
                column_bytes,
                exchange.compressor.errors.row_lengths(),
            )
    if local is not None:
        state["local"], state["steps"] = local_state.capture(local), local.state.counts.steps
    return state


def restore(
    adapter: Adapter,
    fetch: Callable[[], Mapping[str, Any]],
    steps: int,
    local: LocalSteps | None = None,
) -> Schedule:
    """Load the state that `fetch` returns, if it fits on every rank, and return the reset schedule.

    All ranks must call it. If any rank's state is unusable, all warn and start from zero error, counting from `steps`.
    State in a newer format raises `LoCoError`.
    """
    state: Mapping[str, Any] = {}
    problem, newer = None, None
    if local is not None:
        local.wait_for_overlap()
    try:
        state = fetch()
        if isinstance(state.get("version"), int) and state["version"] > FORMAT_VERSION:
            newer = state["version"]
        else:
            _check_fit(adapter, state)
            if local is not None:
                local_state.check_fit(local, state["local"])
    except UnusableState as error:
        problem = str(error)
    passes, *last_sample = _self_check_state(state)
    reports = world.all_gather_object((newer, problem, repr(state.get("steps")), passes))
    if version := max(report[0] or 0 for report in reports):
        raise LoCoError(
            f"This LoCo state has format version {version}, and this loco-hf reads up to {FORMAT_VERSION}. "
            "Upgrade loco-hf, or move the checkpoint's `loco` folder away to resume from zero error."
        )
    problem = next((report[1] for report in reports if report[1]), None)
    if problem is None and len({report[2] for report in reports}) > 1:
        problem = "the ranks' states are from different steps"

    exchange = adapter.exchange
    exchange.compressor.clear()
    if adapter.weights:
        adapter.weights.make_exact()
    if problem is not None:
        note = ""
        if local is not None:
            local_state.restart(local, steps, local_state.is_from_scratch(state))
        if local is not None or "local" in state:
            note = " All ranks start from the one model and optimizer state that were loaded."
        world.warn(f"LoCo starts from zero error on all ranks, and training goes on: {problem}.{note}")
        return Schedule(steps)
    if local is None or local_state.restore(local, state["local"]):
        exchange.compressor.errors.load(
            state["errors"], state.get("column_bytes", {}), state.get("row_lengths", {})
        )
        # Error that was stored for the rank's own share is fed back as it would have been, until the next reset.
        exchange.compressor.rounds_own_share |= state.get("rounds_own_share") is not False
    adapter.self_check.resume(max(report[3] for report in reports), *last_sample)
    exchange.traffic.sent, exchange.traffic.bf16 = state["bytes_sent"], state["bf16_bytes"]
    exchange.traffic.total, exchange.traffic.total_without_loco = _all_traffic(state)
    return Schedule(state["steps"], state["resets"])


def _all_traffic(state: Mapping[str, Any]) -> tuple[int, int]:
    """Return the counts behind `loco/traffic_saved`. Older files lack them, and it then counts from the resume."""
    match state.get("all_traffic"):
        case [int(total), int(without_loco)] if 0 <= total < 2**80 and 0 <= without_loco < 2**80:
            return total, without_loco
    return 0, 0


def _self_check_state(state: Mapping[str, Any]) -> tuple[int, float | None, float | None]:
    """Return the self-check's passes, and the figures of its last sample. Older files lack them, which does no harm."""
    match state.get("self_check"):
        case {"passes": int(passes), "gradient_error": float() | None as error, **newer}:
            lost_signs = newer.get("lost_signs")
            return passes, error, lost_signs if isinstance(lost_signs, float) else None
    return 0, None, None


def _describe_run(adapter: Adapter) -> dict[str, Any]:
    """Return the settings and all else that the error depends on, with the likeliest causes of a mismatch first."""
    exchange, config = adapter.exchange, adapter.exchange.config
    return {
        "world size": world.size(),
        "rank": world.rank(),
        **dataclasses.asdict(config),
        "beta": config.effective_beta,
        "error_scale": config.effective_error_scale,
        "wrapper": adapter.name,
        "ranks per node": max(len(reducer.topology.node) for reducer in exchange.reducers.values()),
        "hash of the trainable parameters' shards": exchange.compressor.errors.signature(),
    }


def _check_fit(adapter: Adapter, state: Mapping[str, Any]) -> None:
    if not all(key in state for key in ("version", "run", "errors", *_COUNTERS)):
        raise UnusableState("the state is incomplete, or was saved on a single process")
    counts = all(isinstance(state[key], int | float) and 0 <= state[key] < 2**80 for key in _COUNTERS)
    errors, column_bytes, lengths = (
        state["errors"],
        state.get("column_bytes", {}),
        state.get("row_lengths", {}),
    )
    if not (
        counts
        and all(isinstance(each, Mapping) for each in (errors, column_bytes, lengths, state["run"]))
        and all(map(torch.is_tensor, (*errors.values(), *column_bytes.values())))
        and all(type(lengths.get(name)) is int and 0 < lengths[name] < 2**31 for name in column_bytes)
    ):
        raise UnusableState("the state holds values of the wrong kind")
    if ("local" in state) != (adapter.exchange.config.local_steps is not None):
        saved, now = ("with", "none") if "local" in state else ("without", "them")
        raise UnusableState(f"the state was saved {saved} local steps, and this run has {now}")
    for name, now in _describe_run(adapter).items():
        then = state["run"].get(name)
        # All that matters of beta is whether there is an error to store.
        differs = bool(then) != bool(now) if name == "beta" else then != now and name not in _FREE_SETTINGS
        if differs:
            raise UnusableState(f"the state was saved with {name} {then!r}, and this run has {now!r}")
    if not adapter.exchange.compressor.errors.fits(errors, column_bytes):
        raise UnusableState("the state's tensors do not have the shapes that its header promises")
