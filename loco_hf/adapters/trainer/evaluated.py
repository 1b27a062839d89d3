"""Having a Trainer wrap its model in DDP although `evaluate()` came before `train()`.

Accelerate marks a model that it has prepared for evaluation, and never wraps one with that mark. Each process would
then train alone, with LoCo or without.
"""

from transformers import Trainer

_MARK = "_is_accelerate_prepared"


def wrap_after_evaluation(trainer: Trainer) -> None:
    """Undo what an evaluation has done to prepare the model, if that would keep `train()` from wrapping it."""
    model, accelerator = trainer.model, trainer.accelerator
    wants_ddp = accelerator.distributed_type.value.startswith("MULTI_")
    if not wants_ddp or trainer.model_wrapped is not model or not vars(model).pop(_MARK, False):
        return
    accelerator._models[:] = [each for each in accelerator._models if each is not model]
    # Mixed precision would wrap it a second time.
    if (forward := vars(model).pop("_original_forward", None)) is not None:
        model.forward = forward
