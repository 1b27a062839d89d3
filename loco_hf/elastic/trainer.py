"""Recovery under the Transformers Trainer.

The Trainer is handed a checkpoint that holds only its `trainer_state.json`, from which it resumes its counts, its
callbacks and its logs, and skips data, as usual. The weights and the optimizer would be pickles in such a folder, so
those loads are left out, and the snapshot is restored when training begins.
"""

import dataclasses
import functools
import json
import math
import os
import shutil
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from torch.nn.parallel import distributed as ddp_module
from transformers import trainer as trainer_module
from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_callback import ExportableState
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from loco_hf.adapters.local.training import LocalSteps
from loco_hf.adapters.private import override, require
from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.elastic import FOLDER_NAME, settings
from loco_hf.elastic.data import Place, check_loader, rows_per_batch, skip_batches
from loco_hf.elastic.keeper import Keeper, Request, Stateful
from loco_hf.elastic.search import failing_together
from loco_hf.errors import LoCoError

_LOADERS = ("_load_from_checkpoint", "_load_optimizer_and_scheduler", "_load_scaler", "_load_rng_state")


class TrainerRecovery:
    """Serves one call of `train()`. The callback passes its events on to it."""

    def __init__(self, trainer: Any, config: LoCoConfig, request: Request) -> None:
        """Find the snapshot, and make the checkpoint for it. All ranks must call it."""
        require(trainer, *_LOADERS, "set_initial_training_values", "_load_callback_state")
        if getattr(trainer.args, "enable_jit_checkpoint", False):
            raise LoCoError(
                "With `enable_jit_checkpoint`, SIGTERM on one node would end the run on all. elastic=True needs no "
                "such checkpoint, so turn it off."
            )
        self._trainer, self._undo, self._place = trainer, ExitStack(), Place()
        self._objects = request.objects
        world.use_device(None if trainer.args.device.type == "cpu" else trainer.args.device)
        root = request.root or Path(trainer.args.output_dir, FOLDER_NAME)
        self.keeper = Keeper(config, trainer.model, root, settings.of_trainer(trainer) | request.settings)
        self._undo.callback(self.keeper.close)
        self.checkpoint: str | None = None
        """The folder for `resume_from_checkpoint`, or None if the run begins now."""
        self._saved: Mapping[str, Any] | None = self.keeper.header and self.keeper.header["driver"]
        self._steps_per_epoch = self._rows_per_step = 0
        self._loader: Any = None
        self._epoch_began_at: int | None = None
        self._wrap(trainer, "set_initial_training_values", self._plan_epochs)
        if self._saved is None:
            return
        self._place.load_state_dict(self._saved["place"])
        state = self._state_to_resume(self._saved["state"])
        with failing_together():
            self.checkpoint = self._write_checkpoint(state)
        for name in _LOADERS:
            self._wrap(trainer, name, self._unless_recovering)
        self._wrap(trainer, "_load_callback_state", self._skip_to_place)
        self._wrap(trainer.accelerator, "prepare_model", _without_broadcast)
        override(self._undo, trainer_module, "skip_first_batches", self._skip_batches)

    def on_train_begin(self, local: LocalSteps, resumed_from: str | None, schedule: Stateful) -> None:
        """Restore the snapshot, with the plugin's reset `schedule`, and begin to take new ones."""
        trainer = self._trainer
        if self.checkpoint is not None and not self.is_own(resumed_from):
            raise LoCoError(
                "recover() has found the run's state, but train() was not given it, and would start over. Call "
                "trainer.train(resume_from_checkpoint=loco_hf.recover(trainer))."
            )
        if self.checkpoint is None:
            # The run may begin from an ordinary checkpoint.
            self._place.epoch, steps = divmod(trainer.state.global_step, self._steps_per_epoch)
            self._place.rows = 0 if trainer.args.ignore_data_skip else steps * self._rows_per_step
        check_loader(self._loader)
        if len(set(world.all_gather_object(trainer.args.gradient_accumulation_steps))) > 1:
            raise LoCoError("The nodes differ in `gradient_accumulation_steps`. Give all the same number.")
        self.keeper.attach(local, [schedule, *self._objects], self._capture)

    def on_epoch_begin(self) -> None:
        """Move the place in the data to the epoch that begins."""
        if self._epoch_began_at is not None:
            self._place.next_epoch()
        self._epoch_began_at = self._trainer.state.global_step - self._place.rows // self._rows_per_step
        self._place.begin_epoch(self._loader)

    def is_own(self, checkpoint: Any) -> bool:
        """Return whether `checkpoint` is the folder that was made here."""
        return (
            self.checkpoint is not None
            and checkpoint is not None
            and Path(checkpoint) == Path(self.checkpoint)
        )

    def close(self) -> None:
        """Give the Trainer its methods back, and delete the checkpoint. The snapshots stay."""
        self._undo.close()

    def _capture(self) -> dict[str, Any]:
        trainer = self._trainer
        state = {
            field.name: getattr(trainer.state, field.name) for field in dataclasses.fields(trainer.state)
        }
        exported: dict[str, list[Any]] = {}
        for each in (*trainer.callback_handler.callbacks, trainer.control):
            if isinstance(each, ExportableState):
                exported.setdefault(type(each).__name__, []).append(each.state())
        callbacks = {name: each if len(each) > 1 else each[0] for name, each in exported.items()}
        # Copies, since the header is written in the background.
        state["stateful_callbacks"] = json.loads(
            json.dumps(state["stateful_callbacks"] | callbacks, default=str)
        )
        state["log_history"] = list(state["log_history"])
        if self._epoch_began_at is not None:
            self._place.rows = (trainer.state.global_step - self._epoch_began_at) * self._rows_per_step
        return {"state": state, "place": self._place.state_dict()}

    def _state_to_resume(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """Return the Trainer's state, with the change of nodes in its log. All ranks must call it."""
        state, (lost, joined) = dict(saved), self.keeper.changes()
        if lost or joined:
            counts = {"loco/nodes_lost": len(lost), "loco/nodes_joined": len(joined)}
            entry = {"step": state["global_step"], "loco/nodes": len(self.keeper.start.nodes), **counts}
            state["log_history"] = [*state["log_history"], entry]
        best = Path(self._trainer.args.output_dir, f"{PREFIX_CHECKPOINT_DIR}-{state.get('best_global_step')}")
        had_best, has_best = zip(
            *world.all_gather_object(
                (bool(state["best_model_checkpoint"]), (best / TRAINER_STATE_NAME).is_file())
            ),
            strict=True,
        )
        state["best_model_checkpoint"] = str(best) if has_best[0] and has_best[world.rank()] else None
        if (
            not has_best[0]
            and (any(had_best) or self._trainer.args.load_best_model_at_end)
            and state["best_metric"]
        ):
            world.warn(
                f"LoCo: the best checkpoint so far, {best}, is not on the node that is now the first. The best model "
                "will be chosen from the checkpoints that come after this restart."
            )
            state["best_metric"] = state["best_global_step"] = None
        return state

    def _write_checkpoint(self, state: Mapping[str, Any]) -> str:
        own, problem = self.keeper.start.folder, None
        # The disk may be full, and the other two are often in memory.
        for parent in (own.path, os.environ.get("TMPDIR") or "/tmp", "/dev/shm"):
            root = Path(parent, f"resume-{own.path.name}-rank-{own.local_rank}")
            try:
                # A killed worker has left its own here.
                shutil.rmtree(root, ignore_errors=True)
                root.mkdir(mode=0o700, parents=True)
                self._undo.callback(shutil.rmtree, root, ignore_errors=True)
                (folder := root / f"{PREFIX_CHECKPOINT_DIR}-{state['global_step']}").mkdir()
                (folder / TRAINER_STATE_NAME).write_text(json.dumps(state), encoding="utf-8")
                return str(folder)
            except OSError as error:
                problem = problem or error
        raise LoCoError(f"There is no room for the Trainer's state ({problem}). Make some, and start again.")

    def _plan_epochs(
        self, original: Callable[..., Any], args: Any, loader: Any, *more: Any
    ) -> tuple[Any, ...]:
        """Keep the first start's number of steps, on which the schedule rests, and allow the epochs that it takes."""
        epochs, per_epoch, *middle, max_steps = original(args, loader, *more)
        self._loader = loader
        self._rows_per_step = rows_per_batch(loader) * args.gradient_accumulation_steps
        if self._saved is not None:
            place, state = self._place, self._saved["state"]
            # Rounding down repeats less than one step's rows, and drops none.
            skipped = 0 if args.ignore_data_skip else place.rows // self._rows_per_step
            place.rows, max_steps = skipped * self._rows_per_step, state["max_steps"]
            if not _has_length(loader):
                per_epoch += skipped
            elif skipped >= per_epoch:
                place.next_epoch()
            steps_left = max_steps - state["global_step"] + place.rows // self._rows_per_step
            epochs = place.epoch + math.ceil(steps_left / per_epoch) if _has_length(loader) else epochs
        self._steps_per_epoch = per_epoch
        return epochs, per_epoch, *middle, max_steps

    def _skip_to_place(self, original: Callable[[], None]) -> None:
        """Have the Trainer skip to the place in the data, which it works out from `global_step` right after this call.

        It is shown the step at which a run that always had this many nodes would be there.
        """
        original()
        state, back = self._trainer.state, ExitStack()
        require(state, "init_training_references")
        set_references = state.init_training_references

        def end_pretence(*args: Any, **kwargs: Any) -> None:
            back.close()
            set_references(*args, **kwargs)

        step = self._place.epoch * self._steps_per_epoch + self._place.rows // self._rows_per_step
        override(back, state, "global_step", step)
        override(back, state, "init_training_references", end_pretence)

    def _skip_batches(self, loader: Any, num_batches: int = 0) -> Any:
        return skip_batches(loader, num_batches, self._place.epoch)

    def _unless_recovering(
        self, original: Callable[..., Any], checkpoint: Any, *args: Any, **kwargs: Any
    ) -> Any:
        return None if self.is_own(checkpoint) else original(checkpoint, *args, **kwargs)

    def _wrap(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        override(self._undo, owner, name, functools.partial(wrapper, getattr(owner, name)))


def _without_broadcast(prepare_model: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Wrap the model without DDP's broadcast of the first rank's weights, which the snapshot is about to replace."""
    with ExitStack() as undo:
        override(undo, ddp_module, "_sync_module_states", lambda *_, **__: None)
        return prepare_model(*args, **kwargs)


def _has_length(loader: Any) -> bool:
    with suppress(TypeError):
        return len(loader) > 0
    return False
