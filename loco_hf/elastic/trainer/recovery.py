"""Connecting the snapshots to one call of the Trainer's `train()`."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torch.nn.parallel import distributed as ddp_module

from loco_hf.adapters.local.training import LocalSteps
from loco_hf.adapters.private import override, require, wrap
from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.elastic import FOLDER_NAME, settings
from loco_hf.elastic.keeper import Keeper, Request, Stateful
from loco_hf.elastic.search import failing_together
from loco_hf.elastic.trainer import state
from loco_hf.elastic.trainer.place import TrainerPlace
from loco_hf.errors import LoCoError

_LOADERS = ("_load_from_checkpoint", "_load_optimizer_and_scheduler", "_load_scaler", "_load_rng_state")


class TrainerRecovery:
    """Restores a Trainer from its snapshot, and takes new ones during one call of `train()`."""

    def __init__(self, trainer: Any, config: LoCoConfig, request: Request) -> None:
        """Find the snapshot, and make the checkpoint for it. All ranks must call it."""
        require(trainer, *_LOADERS)
        if getattr(trainer.args, "enable_jit_checkpoint", False):
            raise LoCoError(
                "With `enable_jit_checkpoint`, SIGTERM on one node would end the run on all. elastic=True needs no "
                "such checkpoint, so turn it off."
            )
        self._trainer, self._objects, self._undo = trainer, request.objects, ExitStack()
        world.use_device(None if trainer.args.device.type == "cpu" else trainer.args.device)
        root = request.root or Path(trainer.args.output_dir, FOLDER_NAME)
        self._keeper = keeper = Keeper(
            config, trainer.model, root, settings.of_trainer(trainer) | request.settings
        )
        self._undo.callback(keeper.close)
        saved = keeper.header["driver"] if keeper.header else None
        self.place = TrainerPlace(trainer, saved, self._undo)
        self.checkpoint: str | None = None
        """The folder for `resume_from_checkpoint`, or None if the run begins now."""
        if saved is None:
            return
        resumed = state.to_resume(saved["state"], keeper.start, trainer.args)
        with failing_together():
            self.checkpoint = state.write_checkpoint(resumed, keeper.start.folder, self._undo)
        for name in _LOADERS:
            wrap(self._undo, trainer, name, self._unless_recovering)
        wrap(self._undo, trainer.accelerator, "prepare_model", _without_broadcast)

    def on_train_begin(self, local: LocalSteps, resumed_from: str | None, schedule: Stateful) -> None:
        """Restore the snapshot, with the plugin's reset `schedule`, and begin to take new ones."""
        if self.checkpoint is not None and not self._is_ours(resumed_from):
            raise LoCoError(
                "recover() has found the run's state, but train() was not given it, and would start over. Call "
                "trainer.train(resume_from_checkpoint=loco_hf.recover(trainer))."
            )
        self.place.on_train_begin()
        self._keeper.attach(local, [schedule, *self._objects], self._capture)

    def close(self) -> None:
        """Give the Trainer its methods back, and delete the checkpoint. The snapshots stay."""
        self._undo.close()

    def _capture(self) -> dict[str, Any]:
        return {"state": state.capture(self._trainer), "place": self.place.capture()}

    def _is_ours(self, checkpoint: Any) -> bool:
        return checkpoint is not None and str(Path(checkpoint)) == self.checkpoint

    def _unless_recovering(
        self, original: Callable[..., Any], checkpoint: Any, *args: Any, **kwargs: Any
    ) -> Any:
        return None if self._is_ours(checkpoint) else original(checkpoint, *args, **kwargs)


def _without_broadcast(prepare_model: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Wrap the model without DDP's broadcast of the first rank's weights, which the snapshot is about to replace."""
    with ExitStack() as undo:
        override(undo, ddp_module, "_sync_module_states", lambda *_, **__: None)
        return prepare_model(*args, **kwargs)
