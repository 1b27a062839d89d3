"""The checks before each optimizer step that all of its gradient has gone through LoCo."""

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.scaler import calling_scaler
from loco_hf.errors import LoCoError


class StepGuard:
    """Stops an optimizer step whose gradient is wrong, incomplete, or was not averaged by LoCo."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self._calls_at_last_step = 0
        self._calls_by_optimizer: dict[int, int] = {}
        self._stepping = 0

    def before_step(self, optimizer: int, has_gradients: bool) -> None:
        """Raise `LoCoError` if the optimizer with this index must not step.

        At the first step, it also finds a loss scaler that `install` was not given.
        """
        self._stepping = optimizer
        self._adapter.self_check.raise_if_failed()
        if not has_gradients:
            return
        if self._adapter.has_pending_gradients():
            raise LoCoError(
                "The optimizer is stepping while LoCo still holds part of the gradient, because the last backward "
                "pass was marked as not the last of its step. Run it outside `accumulating()` and with "
                "`accelerator.sync_gradients` true, or set accumulate_in_node=False."
            )
        if self._adapter.exchange.calls == self._calls_by_optimizer.get(optimizer, 0):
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

    def after_step(self) -> bool:
        """End the step, and return whether it had a new gradient.

        Several optimizers that step on the same gradient count as one step.
        """
        exchange = self._adapter.exchange
        self._calls_by_optimizer[self._stepping] = exchange.calls
        if exchange.calls == self._calls_at_last_step:
            return False
        self._calls_at_last_step = exchange.calls
        exchange.compressor.end_pass()
        return True
