"""`LoCoPlugin`: LoCo for an Accelerate loop or plain torch."""

import gc
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from loco_hf import checkpoint, launch, state
from loco_hf.adapters.base import Adapter
from loco_hf.adapters.scaler import calling_scaler
from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError

CLIPPED_WARNING_SHARE = 0.03
# Reading the clipped share waits for the device, so after the first steps it is done only now and then.
CLIPPED_CHECK_FIRST, CLIPPED_CHECK_EVERY = 10, 100


class LoCoPlugin:
    """Compresses a wrapped model's gradient traffic.

    Args:
        config: The settings. Without one, they are read from `LOCO_BITS` and the like.
    """

    def __init__(self, config: LoCoConfig | None = None) -> None:
        if config is not None and not isinstance(config, LoCoConfig):
            raise TypeError(f"Expected a LoCoConfig, such as LoCoConfig(bits=4); got {config!r}.")
        self.config = LoCoConfig.from_env() if config is None else config
        self._undo: ExitStack | None = None
        self._adapter: Adapter | None = None
        self._schedule = state.Schedule()
        self._calls_at_last_step = 0
        self._accumulating = self._warned_of_clipping = False
        self._final_stats = _figures()

    def install(
        self, model: Any, optimizer: Any = None, accelerator: Any = None, *, scaler: Any = None
    ) -> "LoCoPlugin":
        """Attach to the model. Call it on every rank, after wrapping and before loading a checkpoint.

        Args:
            model: The wrapped model, as `accelerator.prepare` returns it.
            optimizer: The optimizer whose steps drive the reset schedule.
            accelerator: Brings the loss scaler and the accumulation schedule, and puts LoCo's state into
                `save_state` and `load_state`.
            scaler: The `GradScaler` of an fp16 run without Accelerate. If it is left out, it is found at the
                first optimizer step, and the error starts from zero there.
        """
        if self._undo is not None:
            raise LoCoError("This LoCoPlugin is already installed. Call remove() first.")
        self._schedule, self._calls_at_last_step, self._final_stats = state.Schedule(), 0, _figures()
        if launch.is_single_process():
            world.say("LoCo: one process, so there is nothing to compress; training runs as usual.")
            self._undo = ExitStack()
            return self

        adapter, optimizer = launch.agree_on_adapter(model, optimizer, self.config, accelerator is not None)
        exchange = adapter.exchange
        with ExitStack() as undo:
            exchange.compressor.read_loss_scale = adapter.loss_scale_reader(
                scaler or getattr(accelerator, "scaler", None)
            )
            exchange.accumulating = lambda: (
                self._accumulating or not getattr(accelerator, "sync_gradients", True)
            )
            # Allocate now, so that running out of memory does not wait for the first backward pass.
            exchange.compressor.clear()
            adapter.attach(optimizer, undo)
            adapter.watch_steps(optimizer, self._check_step, self._count_step, undo)
            if accelerator is None:
                adapter.watch_checkpoints(self.save, self.load, undo)
            else:
                undo.enter_context(
                    accelerator.register_save_state_pre_hook(lambda *args: self.save(args[-1]))
                )
                undo.enter_context(
                    accelerator.register_load_state_pre_hook(lambda *args: self.load(args[-1]))
                )
            self._adapter, self._undo = adapter, undo.pop_all()
        world.say(_opening_line(adapter))
        return self

    def remove(self) -> None:
        """Give the wrapper its own communication back, and free the error. `stats()` keeps its last values."""
        if self._undo is not None:
            try:
                self._final_stats = self.stats()
            finally:
                self._undo.close()
                self._adapter = self._undo = None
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
        """This rank's figures. It involves no other rank, but waits for the device."""
        if self._adapter is None:
            return dict(self._final_stats)
        compressor, traffic = self._adapter.exchange.compressor, self._adapter.exchange.traffic
        compressor.settle()
        relative_error, clipped = compressor.last_pass()
        self._warn_of_clipping(clipped)
        ratio = traffic.bf16 / traffic.sent if traffic.sent else 1.0
        norm = compressor.errors.norm(compressor.backend)
        return _figures(traffic.sent, ratio, relative_error, norm, clipped, self._schedule.resets)

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's error and reset schedule, on the CPU."""
        self._require_installed("state_dict")
        return state.capture(self._adapter, self._schedule)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Restore `state_dict()`. Call it on every rank: if any state does not fit, all start from zero error."""
        self._restore(lambda: state_dict, steps=0)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write this rank's state under `folder`, unless `save_state` is off."""
        self._require_installed("save")
        if self._adapter is None:
            return
        path = checkpoint.path_in(folder, world.rank())
        if self.config.save_state:
            checkpoint.write(path, self.state_dict())
        else:
            # An older save's file would be taken for this one's.
            path.unlink(missing_ok=True)
            if self._adapter.weights:
                self._adapter.weights.make_exact()

    def load(self, folder: str | os.PathLike[str], steps: int = 0) -> None:
        """Restore `save(folder)`, on every rank. If that fails, the reset schedule goes on from `steps`."""
        self._restore(lambda: checkpoint.read(checkpoint.path_in(folder, world.rank())), steps)

    def _restore(self, fetch: Callable[[], Mapping[str, Any]], steps: int) -> None:
        self._require_installed("loading state")
        if self._adapter is not None:
            self._schedule = state.restore(self._adapter, fetch, steps)

    def _require_installed(self, action: str) -> None:
        if self._undo is None:
            raise LoCoError(f"LoCo is not installed. Call install() before {action}.")

    def _check_step(self) -> None:
        assert self._adapter is not None
        if self._adapter.has_gradients_under_way():
            raise LoCoError(
                "The optimizer is stepping while LoCo still holds part of the gradient, because the last backward "
                "pass was marked as not the last of its step. Run it outside `accumulating()` and with "
                "`accelerator.sync_gradients` true, or set accumulate_in_node=False."
            )
        if self._adapter.exchange.calls == self._calls_at_last_step:
            raise LoCoError(
                f"The optimizer is stepping, but {self._adapter.name} has not called LoCo's hook since the last "
                "step, so the gradients were not averaged by it. Run the last backward pass of each step through "
                "the wrapped model and outside no_sync(), and do not wrap the model again after install()."
            )
        compressor = self._adapter.exchange.compressor
        if (
            self._calls_at_last_step == 0
            and compressor.read_loss_scale() is None
            and (scaler := calling_scaler())
        ):
            compressor.read_loss_scale = self._adapter.loss_scale_reader(scaler)
            # The error so far has the loss scale in it.
            compressor.clear()

    def _count_step(self) -> None:
        assert self._adapter is not None
        exchange = self._adapter.exchange
        if exchange.calls == self._calls_at_last_step:
            return
        self._calls_at_last_step = exchange.calls
        exchange.compressor.end_pass()
        steps = self._schedule.steps = self._schedule.steps + 1
        if self.config.scale is not None and (
            steps <= CLIPPED_CHECK_FIRST or steps % CLIPPED_CHECK_EVERY == 0
        ):
            self._warn_of_clipping(exchange.compressor.last_pass()[1])
        if self.config.reset_interval is not None and steps % self.config.reset_interval == 0:
            self.reset()

    def _warn_of_clipping(self, share: float) -> None:
        if self.config.scale is not None and share > CLIPPED_WARNING_SHARE and not self._warned_of_clipping:
            self._warned_of_clipping = True
            world.warn(
                f"LoCo's fixed scale={self.config.scale:g} clipped {share:.0%} of the gradient's entries. "
                "Lower it, or unset it to get a scale for each block."
            )


def _figures(
    sent: int = 0,
    ratio: float = 1.0,
    error: float = 0.0,
    norm: float = 0.0,
    clipped: float = 0.0,
    resets: int = 0,
) -> dict[str, float]:
    return {
        "loco/bytes_sent": sent,
        "loco/compression_ratio": ratio,
        "loco/relative_error": error,
        "loco/error_norm": norm,
        "loco/clipped_fraction": clipped,
        "loco/resets": resets,
    }


def _opening_line(adapter: Adapter) -> str:
    exchange, config = adapter.exchange, adapter.exchange.config
    topology = max((reducer.topology for reducer in exchange.reducers.values()), key=lambda each: each.size)
    if config.bits == 16:
        sending = "uncompressed gradients (bits=16)"
    else:
        wire = exchange.compressor.wire
        sending = f"{config.bits}-bit gradients ({8 * wire.record_bytes / wire.block_size:.3g} bits a value)"
    if config.weight_bits:
        sending += " and " + ("8-bit weights" if config.weight_bits == 8 else "4-bit weight changes")
    route = "hierarchical" if topology.hierarchical else "flat"
    backend = exchange.compressor.backend.NAME
    return f"LoCo: attached to {adapter.name} on {topology}, sending {sending}; {route} exchange, {backend} kernels."
