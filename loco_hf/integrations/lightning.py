"""LoCo for Lightning: `Trainer(callbacks=[LoCoCallback()])`, under DDP or FSDP2 (`ModelParallelStrategy`)."""

import importlib
import importlib.util
import os
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from fsspec.core import url_to_fs

from loco_hf.adapters.private import override
from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.plugin import LoCoPlugin

# Lightning comes under two names, and each takes only its own kind of callback.
_BASES: Any = [
    importlib.import_module(name).Callback
    for name in ("lightning.pytorch", "pytorch_lightning")
    if importlib.util.find_spec(name.partition(".")[0])
]
if not _BASES:
    raise ModuleNotFoundError("This callback needs Lightning: pip install lightning", name="lightning")


class LoCoCallback(*_BASES):  # type: ignore[misc]
    """Installs LoCo for the length of each `fit()`, logs its figures and keeps its state beside checkpoints.

    Args:
        config: The settings. Without one, they are read from `LOCO_BITS` and the like.
    """

    def __init__(self, config: LoCoConfig | None = None) -> None:
        self.plugin = LoCoPlugin(config)
        if self.plugin.config.local_steps is not None:
            raise LoCoError(
                "local_steps does not work under Lightning, which would validate and save each node's own weights. "
                "Leave it unset, and LOCO_LOCAL_STEPS too; or train with the Trainer, Accelerate or plain torch."
            )
        self._undo, self._batch = ExitStack(), ExitStack()
        self._logged_step = 0

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Install LoCo, hook the saving of checkpoints, and load LoCo's state if this is a resume."""
        # An earlier `fit()` may have ended in an exception.
        self._undo.close()
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        self.plugin.install(trainer.strategy.model, trainer.optimizers, scaler=scaler)
        self._undo.callback(self.plugin.remove)
        self._undo.callback(self._batch.close)
        self._logged_step = trainer.global_step
        self._hook_checkpoints(trainer)
        if trainer.ckpt_path and (folder := _state_folder(trainer.ckpt_path)):
            self.plugin.load(folder / f"step-{trainer.global_step}", steps=trainer.global_step)

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        """Mark a batch that is not the last of its optimizer step as accumulating."""
        self._batch.close()
        done = batch_idx + 1
        ends_epoch = trainer.is_last_batch or done == trainer.num_training_batches
        if done % trainer.accumulate_grad_batches and not ends_epoch:
            self._batch.enter_context(self.plugin.accumulating())

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        """Send LoCo's figures to the loggers, every `log_every_n_steps` steps."""
        self._batch.close()
        step, every = trainer.global_step, trainer.log_every_n_steps
        if world.size() > 1 and every and step // every > self._logged_step // every:
            self._logged_step, stats = step, self.plugin.stats()
            for logger in trainer.loggers:
                # Lightning numbers its own logs from zero.
                logger.log_metrics(dict(stats), step=step - 1)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        """Remove LoCo and its hooks."""
        # Not `on_train_end`, in which ModelCheckpoint may still save.
        self._undo.close()

    def _hook_checkpoints(self, trainer: Any) -> None:
        """Save and delete each rank's state together with Lightning's checkpoints.

        Lightning's own hooks save a callback's state from the first rank only, and are not told the path.
        """
        strategy = trainer.strategy
        save, remove = strategy.save_checkpoint, strategy.remove_checkpoint

        def save_with_state(checkpoint: dict[str, Any], filepath: Any, *args: Any, **kwargs: Any) -> None:
            # A name with a metric in it can differ between ranks, and the first rank's counts.
            folder, step = _state_folder(strategy.broadcast(filepath)), f"step-{trainer.global_step}"
            resumable = "optimizer_states" in checkpoint
            # Ours comes first and is named by its step, so a kill at any moment leaves a pair that belongs together.
            if folder and resumable:
                self.plugin.save(folder / step)
                world.barrier()
            save(checkpoint, filepath, *args, **kwargs)
            world.barrier()
            if folder and trainer.local_rank == 0:
                for older in folder.glob("step-*"):
                    if older.name != step:
                        shutil.rmtree(older, ignore_errors=True)

        def remove_with_state(filepath: Any) -> None:
            folder = None if os.path.islink(filepath) else _state_folder(filepath)
            remove(filepath)
            if folder and trainer.local_rank == 0:
                shutil.rmtree(folder, ignore_errors=True)

        override(self._undo, strategy, "save_checkpoint", save_with_state)
        override(self._undo, strategy, "remove_checkpoint", remove_with_state)


def _state_folder(checkpoint: Any) -> Path | None:
    system, path = url_to_fs(str(checkpoint))
    if not getattr(system, "local_file", False):
        world.warn(f"LoCo keeps no state beside the remote {checkpoint}, so a resume starts from zero error.")
        return None
    # `save_last="link"` makes a link, whose state lies beside its target.
    return Path(f"{os.path.realpath(path)}.loco")
