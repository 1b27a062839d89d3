"""`LoCoPlugin`, which turns LoCo on in an Accelerate loop or in plain torch. The Trainer's callback uses it too."""

import functools
import gc
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from loco_hf.adapters.accelerator import hook_save_and_load_state
from loco_hf.adapters.base import Adapter
from loco_hf.adapters.local.drivers import hook_accelerator
from loco_hf.adapters.local.training import LocalSteps
from loco_hf.adapters.private import in_backward
from loco_hf.checks.install import agree_on_adapter, is_single_process
from loco_hf.checks.memory import needs_of
from loco_hf.checks.steps import check_step
from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.elastic.data import Place, check_loader, endless_batches
from loco_hf.elastic.keeper import Request
from loco_hf.elastic.launch import check_launch, refuse_without_recover
from loco_hf.elastic.loop import LoopRecovery
from loco_hf.errors import LoCoError
from loco_hf.state import distributed_checkpoint, snapshot, storage
from loco_hf.status.figures import Figures, figures
from loco_hf.status.opening import announce


class LoCoPlugin:
    """Compresses the traffic of a model that is wrapped in DDP, FSDP, DeepSpeed or Megatron.

    Call `install` once the model is wrapped, train as usual, and call `remove` at the end.

    Args:
        config: The settings. Without one, they are read from `LOCO_BITS` and the like.
    """

    def __init__(self, config: LoCoConfig | None = None) -> None:
        if config is not None and not isinstance(config, LoCoConfig):
            raise TypeError(f"Expected a LoCoConfig, such as LoCoConfig(bits=4); got {config!r}.")
        self.config = LoCoConfig.from_env() if config is None else config
        self._undo: ExitStack | None = None
        self._adapter: Adapter | None = None
        self._local: LocalSteps | None = None
        self._schedule = snapshot.Schedule()
        self._figures: Figures | None = None
        self._accelerator: Any = None
        self._place = Place()
        self._recovery: LoopRecovery | None = None
        self._accumulating = False
        self._final_stats = figures()

    def install(
        self,
        model: Any,
        optimizer: Any = None,
        accelerator: Any = None,
        *,
        scaler: Any = None,
        reference: Any = None,
    ) -> "LoCoPlugin":
        """Attach to the model. Call it on every rank, after wrapping and before loading a checkpoint.

        Args:
            model: The wrapped model, as `accelerator.prepare` returns it.
            optimizer: The optimizer whose steps drive the reset schedule; or several, in a list or a wrapper.
            accelerator: Brings the loss scaler and the accumulation schedule, and puts LoCo's state into
                `save_state` and `load_state`.
            scaler: The `GradScaler` of an fp16 run without Accelerate. If it is left out, it is found at the
                first optimizer step, and the error starts from zero there.
            reference: A frozen model that the loss compares this one with, as in DPO. With `weight_bits=8` its
                weights are rounded alike.
        """
        if self._undo is not None:
            raise LoCoError("This LoCoPlugin is already installed. Call remove() first.")
        self._schedule, self._final_stats = snapshot.Schedule(), figures()
        self._accelerator, self._place = accelerator, Place()
        if is_single_process():
            world.print_once("LoCo: one process, so there is nothing to compress; training runs as usual.")
            self._undo = ExitStack()
            return self

        adapter, optimizer, local_wrapper, _, remark = agree_on_adapter(
            model, optimizer, self.config, accelerator is not None, reference
        )
        exchange = adapter.exchange
        with ExitStack() as undo:
            scaler = scaler or getattr(accelerator, "scaler", None)
            exchange.compressor.read_loss_scale = adapter.loss_scale_reader(scaler)
            exchange.accumulating = lambda: (
                self._accumulating or not getattr(accelerator, "sync_gradients", True)
            )
            exchange.connect(undo)
            # Allocate now, so that running out of memory does not wait for the first backward pass.
            exchange.compressor.clear()
            exchange.steps.in_backward = in_backward
            check, local = functools.partial(check_step, adapter), None
            if local_wrapper is None:
                adapter.attach(optimizer, undo)
                adapter.self_check.begin_pass()
                adapter.hook_rejoin(self._catch_up, undo)
                adapter.hook_steps(model, optimizer, check, undo)
                exchange.steps.on_update = lambda: self._reach_step(self._schedule.steps + 1)
            else:
                local = LocalSteps(adapter, local_wrapper, model, optimizer, undo)
                local.attach(scaler, check, self._reach_step)
                if self.config.elastic:
                    local.before_training = refuse_without_recover
                if accelerator is not None:
                    hook_accelerator(local, accelerator, undo)
            if accelerator is None:
                adapter.hook_checkpoints(self.save, self.load, undo)
            else:
                hook_save_and_load_state(accelerator, model, self._save_for_accelerate, self.load, undo)
            self._figures = Figures(exchange, adapter.self_check, local.state if local else None)
            self._adapter, self._local, self._undo = adapter, local, undo.pop_all()
        needs = needs_of(adapter)
        announce(adapter, needs.always, 0 if exchange.no_room_for_sums else needs.sums)
        if remark:
            world.print_once(remark)
        return self

    def remove(self) -> None:
        """Give the wrapper its own communication back, and free the error. `stats()` keeps its last values.

        Under local steps, call it on every rank: it leaves them all with one model.
        """
        # If only this rank has an exception, the others will not call this, and synchronizing would hang.
        self._remove(synchronize=sys.exc_info()[0] is None and world.size() > 1)

    def synchronize(self, *, uneven: bool = False) -> None:
        """Under local steps, give all ranks one model to evaluate or save. Call it on every rank.

        The next forward pass with gradients goes on from each node's own weights, so training is not changed.
        Without local steps the ranks always have one model, and this does nothing.

        Args:
            uneven: Whether some nodes may have taken no step since they last had one model, while others have.
                Without it, those nodes return at once and leave the others waiting.
        """
        if self._local is not None and uneven:
            self._local.synchronize_after_uneven_steps()
        elif self._local is not None:
            self._local.synchronize()

    def batches(self, loader: Any) -> Iterator[Any]:
        """Yield the loader's batches, epoch after epoch and without end. After `recover` they go on where they were.

        Call it on every rank, with a loader that Accelerate has prepared or that has a `DistributedSampler`.
        """
        self._require_installed("batches()")
        if self._recovery is not None:
            check_loader(loader)
        return endless_batches(loader, self._place)

    def _recover(self, request: Request) -> int | None:
        self._require_installed("recover()")
        check_launch(self.config)
        if self._recovery is not None:
            raise LoCoError("recover() has been called already. Call it once, right after install().")
        if self._local is None or self._undo is None:
            return None
        self._recovery = LoopRecovery(self._local, self._accelerator, self._place, self._schedule, request)
        self._undo.callback(self._recovery.keeper.close)
        return None if self._recovery.keeper.header is None else self._local.state.counts.steps

    def _remove(self, synchronize: bool) -> None:
        if self._undo is not None:
            try:
                if synchronize and self._local is not None:
                    self._local.synchronize_after_uneven_steps(may_be_alone=True)
                elif self._local is not None and self._local.is_local and not self._local.is_one_model:
                    world.warn(
                        "LoCo was removed after an error, or after the process group was destroyed, so each node "
                        "keeps weights of its own."
                    )
                self._final_stats = self.stats()
            finally:
                self._undo.close()
                self._adapter = self._local = self._figures = self._undo = None
                self._accelerator = self._recovery = None
                # Hooks and their adapter refer to each other, and hold gigabytes.
                gc.collect()

    @contextmanager
    def accumulating(self) -> Iterator[None]:
        """Mark backward passes that are not the last of their step. Accelerate and Trainer need no marking."""
        before, self._accumulating = self._accumulating, True
        try:
            yield
        finally:
            self._accumulating = before

    def reset(self) -> None:
        """Set this rank's error to zero."""
        if self._adapter is not None:
            self._adapter.exchange.compressor.clear()
            self._schedule.resets += 1

    def stats(self) -> dict[str, float]:
        """Return this rank's `loco/` figures. It involves no other rank, but waits for the device."""
        return self._figures.read(self._schedule.resets) if self._figures else dict(self._final_stats)

    def state_dict(self) -> dict[str, Any]:
        """Return a CPU copy of this rank's stored error and reset schedule.

        The plugin itself can be given to `torch.distributed.checkpoint`, beside the model.
        """
        self._require_installed("state_dict")
        capture = functools.partial(snapshot.capture, self._adapter, self._schedule, self._local)
        return capture() if self._adapter is None else distributed_checkpoint.state_for_caller(capture)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Restore `state_dict()`. Call it on every rank: if any state does not fit, all start from zero error."""
        self._restore(lambda: distributed_checkpoint.unwrapped(state_dict), steps=0)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write this rank's state under `folder`. Call it on every rank, since under local steps it synchronizes.

        With `save_state=False` it writes nothing, and deletes this rank's file of an earlier save there.
        """
        self._require_installed("save")
        self.synchronize()
        self._write_state(folder, self.config.save_state)

    def _save_for_accelerate(self, folder: str | os.PathLike[str]) -> None:
        """Write this rank's state without communicating, since `save_state` may have been called on it alone."""
        overlap = self._local and self._local.overlap
        # If all ranks have come, they have synchronized, and no round is in flight.
        self._write_state(folder, self.config.save_state and (not overlap or overlap.is_idle))

    def _write_state(self, folder: str | os.PathLike[str], is_wanted: bool) -> None:
        if self._adapter is None:
            return
        path = storage.path_in(folder, world.rank())
        if is_wanted:
            storage.write(path, snapshot.capture(self._adapter, self._schedule, self._local))
        else:
            # An older save's file would be taken for this one's.
            path.unlink(missing_ok=True)
            # As `state_dict` does, so that the run goes on as one resumed from this checkpoint would.
            if self._adapter.weights:
                self._adapter.weights.make_exact()

    def load(self, folder: str | os.PathLike[str], steps: int = 0) -> None:
        """Restore what `save(folder)` wrote. Call it on every rank.

        If the state is missing or does not fit, LoCo warns and starts from zero error, as if `steps` steps had
        passed.
        """
        self._restore(lambda: storage.read(storage.path_in(folder, world.rank())), steps)

    def _restore(self, fetch: Callable[[], Mapping[str, Any]], steps: int) -> None:
        self._require_installed("loading state")
        if self._adapter is not None:
            restored = snapshot.restore(self._adapter, fetch, steps, self._local)
            self._schedule.load_state_dict(restored.state_dict())

    def _require_installed(self, action: str) -> None:
        if self._undo is None:
            raise LoCoError(f"LoCo is not installed. Call install() before {action}.")

    def _catch_up(self, max_over_ranks: Callable[[int], int]) -> None:
        """Bring the counts of a rank that sat steps out up to the others', so that their states load together."""
        self._schedule.steps, self._schedule.resets = (
            max_over_ranks(self._schedule.steps),
            max_over_ranks(self._schedule.resets),
        )

    def _reach_step(self, steps: int) -> None:
        self._schedule.steps = steps
        if self._recovery is not None:
            self._recovery.after_step()
        assert self._figures is not None
        self._figures.after_step(steps)
        if self.config.reset_interval is not None and steps % self.config.reset_interval == 0:
            self.reset()
