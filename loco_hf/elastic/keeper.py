"""Restoring a run from its last snapshot, and taking a new one after each round."""

import sys
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.profiler import record_function

from loco_hf.adapters.local.training import LocalSteps
from loco_hf.comm import world
from loco_hf.comm.tree import Unstorable, pack, unpack
from loco_hf.config import LoCoConfig
from loco_hf.elastic import contents, heartbeat, randomness, settings
from loco_hf.elastic.constants import Constants, find_random, warn_if_random_is_hidden
from loco_hf.elastic.mark import RunMark
from loco_hf.elastic.search import failing_together, find_start
from loco_hf.elastic.snapshot import Snapshot
from loco_hf.errors import LoCoError
from loco_hf.state.local import small_settings

Stateful = Any
"""An object with `state_dict` and `load_state_dict`."""

_CONSTANT = "constant/"


class Request(NamedTuple):
    """The arguments of `recover`."""

    objects: Sequence[Stateful]
    root: Path | None
    settings: settings.Settings


class Keeper:
    """Keeps one rank's snapshots. It finds the last one when it is built, and restores that in `attach`."""

    def __init__(
        self, config: LoCoConfig, model: nn.Module, root: Path, run_settings: settings.Settings
    ) -> None:
        """Find the snapshot to go on from under `root`, for a run with these settings. All ranks must call it."""
        heartbeat.start(config.elastic_timeout)
        try:
            self.start = start = find_start(root, settings.of_model(config, model) | run_settings)
            self._mark = RunMark()
            with failing_together():
                if start.snapshot is None:
                    self._mark.refuse_new_run()
        except BaseException:
            heartbeat.stop()
            raise
        self.header: Mapping[str, Any] | None = start.snapshot.header if start.snapshot else None
        """The header of that snapshot, or None if the run begins now."""
        self._random_constants = [] if self.header else find_random(model, start.nodes)
        self._seeds_are_equal = len(set(world.all_gather_object(torch.initial_seed()))) == 1
        if self.header is None and not self._seeds_are_equal:
            warn_if_random_is_hidden(model)
        self._previous = self.header and self.header["id"]
        self._buffer: Tensor | None = None
        self._taken_at: int | None = None
        self._restore_randomness: Callable[[], None] | None = None

    def attach(
        self, local: LocalSteps, objects: Sequence[Stateful], driver_state: Callable[[], Any] = dict
    ) -> None:
        """Restore the snapshot if there is one, and take new ones from now on. All ranks must call it.

        Args:
            local: The installed local steps.
            objects: What to keep besides the model, the optimizers, the schedulers and the loss scaler.
            driver_state: Returns JSON values, which go into each header under "driver".
        """
        self._local, self._driver_state = local, driver_state
        self._stateful = {f"{type(each).__name__} {index}": each for index, each in enumerate(objects)}
        self._constants = Constants(local, self._random_constants)
        if self.start.snapshot is not None:
            self._restore(self.start.snapshot)
            self._buffer, self.start.snapshot = self.start.snapshot.data, None
        self.start.announce(local.state.counts.steps)
        local.before_training = self.before_training

    def before_training(self) -> None:
        """Take a snapshot, if this is the first step of a round or of this start.

        By now the scheduler has stepped and any evaluation is over, which is not so when the last round ends.
        """
        if self._restore_randomness is not None:
            self._restore_randomness()
            self._restore_randomness = None
        counts, interval = self._local.state.counts, self._local.state.interval
        step = counts.last_round if self._local.is_local else counts.steps - counts.steps % interval
        if step != self._taken_at:
            with record_function("loco::snapshot"), torch.no_grad():
                self._take(step)
            self._taken_at = step
            if step:
                self._mark.set(self.start.common_header["run"])

    def close(self) -> None:
        """Finish the last write, and stop watching the other nodes. The snapshots stay."""
        self.start.folder.wait()
        self._buffer = None
        if sys.exc_info()[0] is None:
            self._mark.clear()
        heartbeat.stop()

    def _take(self, step: int) -> None:
        try:
            state, tensors = contents.capture(self._local)
        except Unstorable as kind:
            raise _cannot_keep("the optimizer's state", kind) from None
        hashes, constants = self._constants.capture()
        tensors |= {_CONSTANT + name: each for name, each in constants.items()}

        def describe(tensor: Tensor) -> list[Any]:
            if type(tensor.data) is not Tensor or tensor.layout != torch.strided:
                raise Unstorable(type(tensor).__name__)
            tensors[key := f"value/{len(tensors)}"] = tensor
            return [key, tensor.device.type == "cpu"]

        values = {}
        for name, (value, _) in self._values().items():
            try:
                values[name] = pack(value, describe)
            except Unstorable as kind:
                raise _cannot_keep(name, kind) from None
        snapshot_id = f"{step:08d}-{self.start.tag}"
        header = {
            "id": snapshot_id,
            "step": step,
            "previous": self._previous,
            **self.start.common_header,
            "state": state,
            "hashes": hashes,
            "values": values,
            "randomness": pack(randomness.capture(self._local.group.device), describe),
            "driver": self._driver_state(),
        }
        # A disk that needs longer than a round holds training up, or else the snapshots would fall ever further behind.
        self.start.folder.wait()
        snapshot = Snapshot.of(header, tensors, self._buffer)
        self._buffer, self._previous = snapshot.data, snapshot_id
        self.start.folder.start_writing(snapshot)

    @torch.no_grad()
    def _restore(self, snapshot: Snapshot) -> None:
        local, header, tensors = self._local, snapshot.header, snapshot.tensors()
        device = local.group.device
        constants = {
            name.removeprefix(_CONSTANT): each for name, each in tensors.items() if name.startswith(_CONSTANT)
        }
        with failing_together():
            contents.check(local, header["state"])
            self._constants.check(header["hashes"], constants)
            if missing := [name for name in self._stateful if name not in header["values"]]:
                raise LoCoError(f"The snapshot is of another script: it has no state for {missing[0]}.")

        def build(description: list[Any]) -> Tensor:
            return tensors[description[0]].to("cpu" if description[1] else device, copy=True)

        self._constants.restore(header["hashes"], constants)
        contents.restore(local, header["state"], tensors, is_same_node=not self.start.is_fetched)
        for name, (_, put) in self._values().items():
            if name in header["values"]:
                put(unpack(header["values"][name], build))
        local.note_restored()
        if self.start.is_fetched and not self._seeds_are_equal:
            # The other node's generators would give both the same random numbers.
            seed = zlib.crc32(f"{self.start.tag} {world.rank()}".encode())
            self._restore_randomness = lambda: randomness.reseed(seed)
        else:
            state = unpack(header["randomness"], build)
            self._restore_randomness = lambda: randomness.restore(state, device)

    def _values(self) -> dict[str, tuple[Any, Callable[[Any], Any]]]:
        """Return the optimizer's settings and the state of the schedulers and other objects, each with its setter."""
        values = {name: (value, put) for name, value, put in small_settings(self._local)}
        return values | {
            name: (each.state_dict(), each.load_state_dict) for name, each in self._stateful.items()
        }


def _cannot_keep(name: str, kind: Unstorable) -> LoCoError:
    return LoCoError(
        f"elastic=True cannot keep {name}, which holds a {kind}. A snapshot has no pickles, so it takes only "
        "plain tensors, numbers, strings and containers."
    )
