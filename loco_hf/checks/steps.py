"""The checks before each optimizer step that all of its gradient has gone through LoCo."""

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.scaler import calling_scaler
from loco_hf.errors import LoCoError


def check_step(adapter: Adapter, optimizer: int, has_gradients: bool) -> None:
    """Raise `LoCoError` if the gradient of the optimizer with this index is wrong, incomplete, or not averaged.

    At the first step, it also finds a loss scaler that `install` was not given.
    """
    compressor, steps = adapter.exchange.compressor, adapter.exchange.steps
    # First, since the self-check would take an incomplete gradient for a wrong one.
    if has_gradients and adapter.has_pending_gradients():
        raise LoCoError(
            "The optimizer is stepping while LoCo still holds part of the gradient, because the last backward "
            f"pass was marked as not the last of its step. {adapter.how_to_mark_last_pass}, or set "
            "accumulate_in_node=False."
        )
    adapter.self_check.raise_if_failed()
    if not has_gradients:
        return
    if not steps.has_new_gradient(optimizer):
        raise LoCoError(
            f"The optimizer is stepping, but {adapter.name} has not called LoCo's hook since the last "
            "step, so the gradients were not averaged by it. Run the last backward pass of each step through "
            "the wrapped model and outside no_sync(), and do not wrap the model again after install()."
        )
    if not steps.has_updated and compressor.read_loss_scale() is None and (scaler := calling_scaler()):
        compressor.read_loss_scale = adapter.loss_scale_reader(scaler)
        # The error so far has the loss scale in it.
        compressor.clear()
