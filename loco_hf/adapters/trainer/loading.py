"""Making the Trainer's resume and `load_best_model_at_end` load everything, or stop."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch.distributed as dist
from accelerate.utils.constants import FSDP_MODEL_NAME
from transformers.trainer import SCHEDULER_NAME
from transformers.utils import ADAPTER_SAFE_WEIGHTS_NAME, ADAPTER_WEIGHTS_NAME

from loco_hf.adapters.private import override, require
from loco_hf.adapters.trainer.renamed import converting_weights, fix_adapter_names_under_fsdp1, saved_names
from loco_hf.adapters.trainer.unloaded import finding_unloaded, refuse_unloaded
from loco_hf.comm import world
from loco_hf.errors import LoCoError


def guard_loading(trainer: Any) -> None:
    """Wrap the methods with which this Trainer loads a checkpoint.

    DeepSpeed is left alone: it saves and loads under the names in memory, and fails if anything is missing.
    """
    if trainer.is_deepspeed_enabled:
        return
    require(trainer, "_load_from_checkpoint", "_load_optimizer_and_scheduler", "_load_best_model")
    guard = _LoadGuard(trainer)
    _run_within(trainer, "_load_from_checkpoint", guard.resuming_weights)
    _run_within(trainer, "_load_optimizer_and_scheduler", guard.resuming_optimizer)
    _run_within(trainer, "_load_best_model", guard.loading_best)
    _run_within(trainer.callback_handler, "on_train_end", guard.ending)


def _run_within(owner: Any, name: str, context: Callable[..., AbstractContextManager[None]]) -> None:
    """Make a method of one object run inside `context`, which gets the same arguments."""
    method = getattr(owner, name)

    @functools.wraps(method)
    def within(*args: Any, **kwargs: Any) -> Any:
        with context(*args, **kwargs):
            return method(*args, **kwargs)

    setattr(owner, name, within)


class _LoadGuard:
    """The contexts in which a Trainer's loading methods run, one for each method."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._has_best = False

    @contextmanager
    def resuming_weights(self, resume_from_checkpoint: str, *_: Any, **__: Any) -> Iterator[None]:
        """Complete and check the loading of the weights at a resume."""
        folder = Path(resume_from_checkpoint)
        if self._trainer.is_fsdp_enabled:
            with self._loading_sharded(folder):
                yield
        else:
            with _failing_together(), self._loading_whole(folder):
                yield

    @contextmanager
    def resuming_optimizer(self, checkpoint: str | None, *_: Any, **__: Any) -> Iterator[None]:
        """Check that there is an optimizer state, and let FSDP read it as it was saved."""
        with ExitStack() as stack:
            if checkpoint is not None:
                _check_optimizer_state(Path(checkpoint))
                if self._trainer.is_fsdp_enabled:
                    _use_saved_fsdp_format(self._trainer, Path(checkpoint), stack)
            yield

    @contextmanager
    def loading_best(self) -> Iterator[None]:
        """Complete and check the loading of the best checkpoint's weights."""
        folder, sharded = Path(self._trainer.state.best_model_checkpoint), self._trainer.is_fsdp_enabled
        if not (sharded or world.rank() == 0 or _has_weights(folder)):
            yield  # This node has a disk of its own. `ending` sends it the weights.
            return
        # On such a node the Trainer may not even try, so without FSDP the ranks cannot fail together here.
        with (self._loading_sharded if sharded else self._loading_whole)(folder):
            yield
        self._has_best = True

    @contextmanager
    def ending(self, *_: Any, **__: Any) -> Iterator[None]:
        """At the end of training, send the best weights to the ranks that could not read them."""
        if self._trainer.args.load_best_model_at_end:
            have_best, self._has_best = world.all_gather_object(self._has_best), False
            if have_best[0] and not all(have_best):
                model = self._trainer.model
                for value in (*(each for each in model.parameters() if each.requires_grad), *model.buffers()):
                    dist.broadcast(value.detach(), src=0)
                world.print_once(
                    "LoCo: some nodes cannot see the best checkpoint, so the first one sent them its weights."
                )
        yield

    @contextmanager
    def _loading_sharded(self, folder: Path) -> Iterator[None]:
        with ExitStack() as stack:
            _use_saved_fsdp_format(self._trainer, folder, stack)
            fix_adapter_names_under_fsdp1(self._trainer.model, stack)
            with finding_unloaded(self._trainer) as unloaded:
                yield
        # A rank sees only the weights of which it holds a shard.
        refuse_unloaded(self._trainer, folder, max(world.all_gather_object(unloaded), key=len))

    @contextmanager
    def _loading_whole(self, folder: Path) -> Iterator[None]:
        with finding_unloaded(self._trainer) as unloaded, converting_weights(self._trainer, folder):
            yield
        refuse_unloaded(self._trainer, folder, unloaded)


@contextmanager
def _failing_together() -> Iterator[None]:
    """Raise an error on all ranks if the body raises one on any. The body must not communicate."""
    try:
        yield
    except Exception as error:
        world.all_gather_object(str(error) or repr(error))
        raise
    for rank, problem in enumerate(world.all_gather_object(None)):
        if problem is not None:
            raise LoCoError(f"Rank {rank} could not load the checkpoint. {problem}")


def _has_weights(folder: Path) -> bool:
    adapters = (ADAPTER_SAFE_WEIGHTS_NAME, ADAPTER_WEIGHTS_NAME)
    return bool(saved_names(folder)) or any((folder / name).is_file() for name in adapters)


def _use_saved_fsdp_format(trainer: Any, folder: Path, undo: ExitStack) -> None:
    """Set FSDP's state dict type to that of the checkpoint until `undo` is closed. All ranks must call it.

    Accelerate looks only for the files of the configured type.
    """
    paths = {"FULL_STATE_DICT": f"{FSDP_MODEL_NAME}.bin", "SHARDED_STATE_DICT": f"{FSDP_MODEL_NAME}_0"}
    found = [kind for kind, name in paths.items() if (folder / name).exists()]
    is_plain_model = _has_weights(folder) and not any(folder.glob(f"{FSDP_MODEL_NAME}*"))
    found, is_plain_model = world.all_gather_object((found, is_plain_model))[0]
    if is_plain_model:
        raise LoCoError(
            f"FSDP cannot resume from {folder}, which was saved with `save_only_model` or without FSDP. Resume "
            "from a whole checkpoint of an FSDP run, or load this one with from_pretrained and start a new run."
        )
    plugin = trainer.accelerator.state.fsdp_plugin
    if found and str(plugin.state_dict_type).rpartition(".")[2] not in found:
        for name in ("state_dict_type", "state_dict_config", "optim_state_dict_config"):
            override(undo, plugin, name, None)
        plugin.set_state_dict_type(found[0])


def _check_optimizer_state(folder: Path) -> None:
    """Warn if the optimizer will start afresh, and raise an error if it would on some ranks only."""
    present = world.all_gather_object(any(folder.glob("*optimizer*")) and (folder / SCHEDULER_NAME).is_file())
    if not any(present):
        world.warn(
            f"LoCo: {folder} holds no optimizer state, as when it was saved with `save_only_model`. The optimizer "
            "and the learning-rate schedule, with its warm-up, start afresh, so this run will differ from an "
            "unbroken one. Turn `save_only_model` off to get checkpoints that resume exactly."
        )
    elif not all(present):
        raise LoCoError(
            f"Rank {present.index(False)} finds no optimizer state in {folder}, but rank {present.index(True)} "
            "does, so they would train different models. Copy the whole checkpoint to every node."
        )
