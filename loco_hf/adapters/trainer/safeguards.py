"""The safeguards that keep a Trainer from losing work or leaking a secret, and how a Trainer gets them.

They do not depend on compression, so a run on one process or without LoCo can have them too.
"""

import functools
from collections.abc import Callable
from typing import Any

from transformers import Trainer

from loco_hf.adapters.trainer.evaluated import wrap_after_evaluation
from loco_hf.adapters.trainer.final_model import warn_of_unsaved_model
from loco_hf.adapters.trainer.loading import guard_loading
from loco_hf.adapters.trainer.preemption import save_between_steps
from loco_hf.adapters.trainer.restarts import checkpoint_to_resume, stop_at_max_steps
from loco_hf.adapters.trainer.secrets import hide_secrets

_PROTECTED = "_loco_protected"
_selectors: set[Callable[[Trainer], bool]] = set()


def protect_checkpoints(trainer: Trainer, gathers_final_model: bool = False) -> bool:
    """Give `trainer` all safeguards for the rest of its life, and return whether they are new to it.

    Args:
        trainer: A Trainer that has been built.
        gathers_final_model: The caller switches FSDP to a full state dict before `save_model()`, so a sharded
            one needs no warning.
    """
    # These two look at what may have been replaced since an earlier call.
    hide_secrets(trainer.args)
    save_between_steps(trainer)
    if getattr(trainer, _PROTECTED, False):
        return False
    guard_loading(trainer)
    stop_at_max_steps(trainer)
    warn_of_unsaved_model(trainer, gathers_final_model)
    setattr(trainer, _PROTECTED, True)
    return True


def protect_trainers(selects: Callable[[Trainer], bool]) -> None:
    """Protect each Trainer that `selects` accepts, as soon as its `train()` or `save_model()` is called.

    This wraps the two methods on the class. A callback that is given to `add_callback` has no earlier event
    than `on_train_begin`, and by then the Trainer has loaded its checkpoint and logged its arguments.
    """
    if not _selectors:
        _wrap_trainer_class()
    _selectors.add(selects)


def _wrap_trainer_class() -> None:
    train, save_model = Trainer.train, Trainer.save_model

    @functools.wraps(train)
    def protected_train(self: Trainer, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        if _protect_if_selected(self):
            wrap_after_evaluation(self)
            if resume_from_checkpoint is True:
                resume_from_checkpoint = checkpoint_to_resume(str(self.args.output_dir))
        return train(self, resume_from_checkpoint, *args, **kwargs)

    @functools.wraps(save_model)
    def protected_save_model(self: Trainer, *args: Any, **kwargs: Any) -> Any:
        _protect_if_selected(self)
        return save_model(self, *args, **kwargs)

    for name, method in (("train", protected_train), ("save_model", protected_save_model)):
        setattr(Trainer, name, method)


def _protect_if_selected(trainer: Trainer) -> bool:
    if selected := any(selects(trainer) for selects in _selectors):
        protect_checkpoints(trainer)
    return selected
