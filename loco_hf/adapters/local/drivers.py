"""Hooks that fit Accelerate and the Trainer to local steps.

They give all ranks one model before an evaluation or a save, and keep a step from waiting for other replica groups.
"""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.local.training import LocalSteps
from loco_hf.adapters.private import override, require, surround
from loco_hf.comm import world

Gather = Callable[..., Any]
"""A replacement for `accelerator.gather`. It takes the original function, and the value to gather."""


def hook_accelerator(local: LocalSteps, accelerator: Any, undo: ExitStack) -> None:
    """Have the accelerator synchronize the model before it saves or ends, until `undo` is closed.

    It also tells `local` of the schedulers, and of the data loader that is being iterated.
    """
    require(accelerator, "_schedulers", "_dataloaders")
    local.schedulers = lambda: list(accelerator._schedulers)
    state = accelerator.gradient_state
    local.shared_loader = lambda: id(state.active_dataloader) if state.in_dataloader else None
    local.may_be_uneven = lambda: not accelerator.even_batches
    for name in ("save_state", "save_model"):
        surround(undo, accelerator, name, before=functools.partial(local.synchronize_if_all_come, name))
    at_the_end = functools.partial(local.synchronize_after_uneven_steps, may_be_alone=True)
    surround(undo, accelerator, "end_training", before=at_the_end)
    # Under DDP the first rank usually calls `get_state_dict` alone.
    if local.wrapper.is_sharded:
        surround(undo, accelerator, "get_state_dict", before=local.synchronize)
    if any(type(loader).__name__ == "DataLoaderDispatcher" for loader in accelerator._dataloaders):
        world.warn(
            "Accelerate sends each batch from the first rank to all others, so every local step waits for the link. "
            "Set dispatch_batches=False in its DataLoaderConfiguration, or in the Trainer's `accelerator_config`."
        )


def hook_trainer(local: LocalSteps, trainer: Any, undo: ExitStack) -> None:
    """Have the Trainer synchronize before it evaluates or saves, and count tokens inside the replica group.

    The hooks stay until `undo` is closed.
    """
    require(trainer, "get_batch_samples", "store_flos", "_save_checkpoint", "_load_best_model")
    local.schedulers = lambda: [trainer.lr_scheduler]
    count_labels = functools.partial(_gather_count, functools.partial(_count_in_group, local))
    _replace_gather(undo, trainer, "get_batch_samples", local, count_labels)
    warn_once = functools.partial(_warn_and_gather, functools.cache(world.warn), type(trainer).__name__)
    _replace_gather(undo, trainer, "training_step", local, warn_once)
    seen = _TokensSeen(trainer)
    if hasattr(trainer, "_track_num_input_tokens"):
        _replace_gather(
            undo, trainer, "_track_num_input_tokens", local, functools.partial(_gather_count, seen.add)
        )
    elif trainer.args.include_num_input_tokens_seen not in ("no", False):
        world.warn(
            "This release of Transformers sums `include_num_input_tokens_seen` over all ranks in every step, so each "
            "local step waits for the link. Turn it off, or upgrade."
        )
    # Before each log, each checkpoint and the end, the Trainer sums this over all ranks anyway.
    surround(undo, trainer, "store_flos", before=seen.report)
    for name in ("evaluate", "predict", "_save_checkpoint", "_load_best_model"):
        surround(undo, trainer, name, before=local.synchronize)
    surround(undo, trainer, "save_model", before=functools.partial(local.synchronize_if_all_come, "save"))
    surround(undo, trainer, "evaluate", before=seen.report)
    every, interval = trainer.state.logging_steps, local.state.interval
    if trainer.args.logging_strategy == "steps" and every % interval:
        world.print_once(
            f"LoCo: each log waits for all nodes to average the loss. Make logging_steps a multiple of {interval}, "
            "so that this falls on a round, where they wait anyway."
        )


def _replace_gather(undo: ExitStack, trainer: Any, method: str, local: LocalSteps, gather: Gather) -> None:
    """Use `gather` in place of the accelerator's while the Trainer's `method` runs in a local step."""
    original, accelerator = getattr(trainer, method), trainer.accelerator

    @functools.wraps(original)
    def within(*args: Any, **kwargs: Any) -> Any:
        with ExitStack() as during:
            if local.is_local:
                override(during, accelerator, "gather", functools.partial(gather, accelerator.gather))
            return original(*args, **kwargs)

    override(undo, trainer, method, within)


def _gather_count(count: Callable[[Tensor], Tensor], original: Callable[[Any], Any], tensor: Any) -> Any:
    """Pass a single integer to `count`, and anything else to the original gather."""
    is_count = torch.is_tensor(tensor) and tensor.numel() == 1 and not tensor.is_floating_point()
    return count(tensor) if is_count else original(tensor)


def _warn_and_gather(
    warn: Callable[[str], None], name: str, original: Callable[[Any], Any], tensor: Any
) -> Any:
    """Gather from all ranks after all, since what a subclass gathers may be part of its loss, as rewards are."""
    warn(
        f"{name} gathers figures from all ranks in its training step, so each local step still waits for the slowest "
        "node and for the link's latency."
    )
    return original(tensor)


def _count_in_group(local: LocalSteps, tokens: Tensor) -> Tensor:
    """Count this replica group's labels, and answer as if every group had as many.

    The Trainer divides each loss by the labels of all ranks. With this answer, it takes the mean over the group's own.
    """
    # A group's batch may have no label at all, where the whole world's seldom does.
    return local.group.all_reduce(tokens.clone()).clamp(min=1).reshape(1).repeat(local.group.num_groups)


class _TokensSeen:
    """Collects `num_input_tokens_seen` on each rank, and sums it only when it is about to be shown or saved."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._unreported: Tensor | None = None

    def add(self, tokens: Tensor) -> Tensor:
        """Keep this rank's count for later, and give the Trainer a zero to add now."""
        self._unreported = tokens.clone() if self._unreported is None else self._unreported + tokens
        return torch.zeros(1, dtype=torch.int64)

    def report(self) -> None:
        """Add the counts of all ranks to the Trainer's state."""
        if (tokens := self._unreported) is not None:
            self._unreported = None
            tokens = tokens.clone()
            dist.all_reduce(tokens)
            self._trainer.state.num_input_tokens_seen += int(tokens)
