"""What the plugin asks of each wrapper's adapter."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from loco_hf.adapters.private import require
from loco_hf.codec import DTYPES
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.weight_watch import WeightWatch
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError

_WRAPPER_NAMES = {"_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module"}

StepHook = Callable[[], None]
FolderHook = Callable[[str], None]


class Adapter(ABC):
    """Turns one wrapper's buffers into layouts.

    The constructor checks the setup and changes nothing, so that all ranks can agree on a refusal before
    any of them attaches.
    """

    name: str
    """The wrapper, as the opening line and checkpoints call it."""
    exchange: Exchange
    weights: WeightWatch | None = None

    @abstractmethod
    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None: ...

    @staticmethod
    @abstractmethod
    def serves(model: Any) -> bool: ...

    @abstractmethod
    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        """Take over the wrapper's communication until `undo` is closed."""

    def find_optimizer(self, given: Any) -> Any:
        """The optimizer whose steps to follow."""
        while isinstance(getattr(given, "optimizer", None), torch.optim.Optimizer):
            given = given.optimizer
        if not isinstance(given, torch.optim.Optimizer):
            raise LoCoError(
                f"LoCo follows the optimizer's steps, but was given {type(given).__name__} for it. "
                "Call install(model, optimizer) with the torch optimizer that trains the model."
            )
        return given

    def watch_steps(self, optimizer: Any, check: StepHook, after: StepHook, undo: ExitStack) -> None:
        """Call `check` once a step's gradients are complete, and `after` once its weights are."""
        has_closure = False

        def before_step(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            nonlocal has_closure
            has_closure = any(map(callable, (*args[1:], *kwargs.values())))
            if self.weights:
                self.weights.before_step()
            if not has_closure and _changes_weights(optimizer):
                check()

        def after_step(*_: Any) -> None:
            if has_closure:
                check()
            if self.weights:
                self.weights.after_step()
            after()

        undo.callback(optimizer.register_step_pre_hook(before_step).remove)
        undo.callback(optimizer.register_step_post_hook(after_step).remove)

    def watch_checkpoints(self, save: FolderHook, load: FolderHook, undo: ExitStack) -> None:
        """Call `save` and `load` with the folder, if the wrapper has checkpoint methods of its own."""
        return None

    def loss_scale_reader(self, scaler: Any) -> Callable[[], Tensor | None]:
        """A function that gives the loss scale without waiting for the device, as `get_scale` would."""
        if scaler is None or not scaler.is_enabled():
            return lambda: None
        require(scaler, "_scale")
        return lambda: scaler._scale

    def has_gradients_under_way(self) -> bool:
        """Whether part of a gradient has not reached `.grad` yet."""
        return False


def _changes_weights(optimizer: torch.optim.Optimizer) -> bool:
    """False for the step with a zero learning rate by which torch builds optimizer state to load into."""
    groups = optimizer.param_groups
    if not any(parameter.grad is not None for group in groups for parameter in group["params"]):
        return False
    if optimizer.state:
        return True
    return any(group.get("lr") is None or group["lr"] != 0 for group in groups)


def plain_name(*paths: str) -> str:
    """A parameter's name without what compiling, checkpointing or sharding has put in it."""
    return ".".join(part for path in paths for part in path.split(".") if part and part not in _WRAPPER_NAMES)


def submodules(model: Any, kind: type) -> list[tuple[str, Any]]:
    modules = model.named_modules() if isinstance(model, nn.Module) else ()
    return [(path, module) for path, module in modules if isinstance(module, kind)]


def check_dtypes(dtypes: Iterable[torch.dtype]) -> None:
    for dtype in dtypes:
        if dtype not in DTYPES:
            raise LoCoError(f"LoCo cannot compress {dtype} gradients. Train in bf16, fp16 or fp32.")


def refuse_weight_bits(config: LoCoConfig, reason: str) -> None:
    if config.weight_bits is not None:
        raise LoCoError(f"weight_bits={config.weight_bits} cannot be served: {reason}, or unset weight_bits.")


def refuse_second_hook(wrapper: str, hook: Any) -> LoCoError:
    name = hook if isinstance(hook, str) else getattr(hook, "__qualname__", type(hook).__name__)
    if getattr(hook, "__module__", "").startswith("loco_hf."):
        return LoCoError("LoCo is already installed on this model. Call remove() on that plugin first.")
    return LoCoError(
        f"{wrapper} already has a communication hook ({name}), and takes only one. Do not register it, or do "
        "not use LoCo."
    )
