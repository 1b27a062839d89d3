"""What the plugin asks of each wrapper's adapter."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from loco_hf.adapters import optimizers, versions
from loco_hf.adapters.private import require
from loco_hf.codec import DTYPES
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.weight_feed import WeightFeed
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.self_check.schedule import SelfCheck

_WRAPPER_NAMES = {"_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module"}

StepHook = Callable[[], None]
StepCheck = Callable[[int, bool], None]
"""Takes which of the optimizers is stepping, and whether it has gradients to apply."""
FolderHook = Callable[[str], None]


class Adapter(ABC):
    """Turns one wrapper's buffers into layouts.

    The constructor checks the setup and changes nothing, so that all ranks can agree on a refusal before
    any of them attaches.
    """

    name: str
    """The wrapper, as the opening line and checkpoints call it."""
    exchange: Exchange
    weights: WeightFeed | None = None
    holds_sums = False
    """Whether summing micro-batches inside the node takes memory of our own."""

    @abstractmethod
    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None: ...

    @functools.cached_property
    def self_check(self) -> SelfCheck:
        return SelfCheck(self.exchange, versions.installed())

    @staticmethod
    @abstractmethod
    def serves(model: Any) -> bool: ...

    @abstractmethod
    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        """Take over the wrapper's communication until `undo` is closed."""

    def find_optimizer(self, given: Any) -> Any:
        """What the methods below take as `optimizer`. Here, the list of torch optimizers to follow."""
        return optimizers.find_optimizers(given)

    def bytes_to_come(self, optimizer: Any) -> int:
        """A low estimate of what training without LoCo has yet to allocate on the device, activations aside."""
        return optimizers.bytes_to_come(optimizer, self.exchange.device, with_gradients=True)

    def bytes_gathered_between_nodes(self) -> float:
        """By a step of one micro-batch, at their whole size. Only gathers that `weight_bits` could serve count."""
        return 0

    def unserved(self, model: Any, optimizer: Any) -> list[str]:
        """The parameters that are trained although the wrapper does not average their gradients."""
        return []

    def match_reference(self, reference: Any) -> None:
        """Have a model whose outputs the loss compares with this one's compute with weights rounded alike."""
        if self.exchange.config.weight_bits == 8:
            raise refuse_reference()

    def watch_steps(self, optimizer: Any, check: StepCheck, after: StepHook, undo: ExitStack) -> None:
        """Call `check` once a step's gradients are complete, and `after` once its weights are."""

        def before_step() -> None:
            if self.weights:
                self.weights.before_step()

        def ready(index: int) -> None:
            check(index, optimizers.changes_weights(optimizer[index]))

        stepped: set[int] = set()

        def after_step(index: int) -> None:
            if self.weights:
                self.weights.after_step()
                stepped.add(index)
                if len(stepped) == len(optimizer):
                    stepped.clear()
                    self.weights.send_ahead()
            after()

        for index, each in enumerate(optimizer):
            hooks = functools.partial(ready, index), functools.partial(after_step, index)
            optimizers.surround_step(each, before_step, *hooks, undo)

    def watch_rejoins(self, catch_up: Callable[[Callable[[int], int]], None], undo: ExitStack) -> None:
        """Call `catch_up` when ranks that sat steps out are back, with a function that gives a count's maximum."""
        return None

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


def trained_outside(
    model: nn.Module, followed: list[torch.optim.Optimizer], served: Iterable[Tensor]
) -> list[str]:
    """The names of the model's parameters that an optimizer trains, but for those `served`."""
    trained = {
        id(each)
        for optimizer in followed
        for each in optimizers.parameters_of(optimizer)
        if each.requires_grad
    }
    trained -= set(map(id, served))
    return [plain_name(name) for name, parameter in model.named_parameters() if id(parameter) in trained]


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


def refuse_reference() -> LoCoError:
    return LoCoError(
        "weight_bits=8 rounds the model's weights, and the loss compares the model with a reference that cannot be "
        "rounded alike, so it would take rounding for learning. Shard the reference with FSDP2 as the model is, "
        "and do not precompute its log-probabilities; or use weight_bits=4, which starts from exact weights."
    )


def refuse_second_hook(wrapper: str, hook: Any) -> LoCoError:
    name = hook if isinstance(hook, str) else getattr(hook, "__qualname__", type(hook).__name__)
    if getattr(hook, "__module__", "").startswith("loco_hf."):
        return LoCoError("LoCo is already installed on this model. Call remove() on that plugin first.")
    return LoCoError(
        f"{wrapper} already has a communication hook ({name}), and takes only one. Do not register it, or do "
        "not use LoCo."
    )
