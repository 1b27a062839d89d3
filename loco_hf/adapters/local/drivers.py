"""Accelerate and the Trainer under local steps: one model where they look at it, and no waiting in a step."""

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
"""Takes the accelerator's own gather, and what to gather."""


def serve_accelerator(local: LocalSteps, accelerator: Any, undo: ExitStack) -> None:
    require(accelerator, "_schedulers", "_dataloaders")
    local.schedulers = lambda: list(accelerator._schedulers)
    state = accelerator.gradient_state
    local.shared_loader = lambda: id(state.active_dataloader) if state.in_dataloader else None
    # Under DDP the first rank may call `get_state_dict` alone.
    for name in ("save_state", "save_model", "end_training", *["get_state_dict"] * local.wrapper.is_sharded):
        surround(undo, accelerator, name, before=local.synchronize)
    if any(type(loader).__name__ == "DataLoaderDispatcher" for loader in accelerator._dataloaders):
        world.warn(
            "Accelerate sends each batch from the first rank to all others, so every local step waits for the link. "
            "Set dispatch_batches=False in its DataLoaderConfiguration, or in the Trainer's `accelerator_config`."
        )


def serve_trainer(local: LocalSteps, trainer: Any, undo: ExitStack) -> None:
    require(trainer, "get_batch_samples", "store_flos", "_save_checkpoint", "_load_best_model")
    local.schedulers = lambda: [trainer.lr_scheduler]
    _gather_within(
        undo, trainer, "get_batch_samples", local, _counts_by(functools.partial(_count_in_node, local))
    )
    _gather_within(undo, trainer, "training_step", local, _warning_once(type(trainer).__name__))
    seen = _TokensSeen(trainer)
    if hasattr(trainer, "_track_num_input_tokens"):
        _gather_within(undo, trainer, "_track_num_input_tokens", local, _counts_by(seen.add))
    elif trainer.args.include_num_input_tokens_seen not in ("no", False):
        world.warn(
            "This release of Transformers sums `include_num_input_tokens_seen` over all ranks in every step, so each "
            "local step waits for the link. Turn it off, or upgrade."
        )
    # Before each log, each checkpoint and the end, the Trainer sums this over all ranks anyway.
    surround(undo, trainer, "store_flos", before=seen.report)
    for name in ("evaluate", "predict", "save_model", "_save_checkpoint", "_load_best_model"):
        surround(undo, trainer, name, before=local.synchronize)
    surround(undo, trainer, "evaluate", before=seen.report)
    every, interval = trainer.state.logging_steps, local.meetings.interval
    if trainer.args.logging_strategy == "steps" and every % interval:
        world.print_once(
            f"LoCo: each log waits for all nodes to average the loss. With logging_steps a multiple of {interval}, "
            "that falls on a round."
        )


def _gather_within(undo: ExitStack, trainer: Any, method: str, local: LocalSteps, gather: Gather) -> None:
    """While `method` runs and the nodes are apart, `gather` stands in for the accelerator's."""
    stock, accelerator = getattr(trainer, method), trainer.accelerator

    @functools.wraps(stock)
    def within(*args: Any, **kwargs: Any) -> Any:
        with ExitStack() as during:
            if local.is_apart:
                override(during, accelerator, "gather", functools.partial(gather, accelerator.gather))
            return stock(*args, **kwargs)

    override(undo, trainer, method, within)


def _counts_by(gather_count: Callable[[Tensor], Tensor]) -> Gather:
    def gather(stock: Callable[[Any], Any], tensor: Any) -> Any:
        is_count = torch.is_tensor(tensor) and tensor.numel() == 1 and not tensor.is_floating_point()
        return gather_count(tensor) if is_count else stock(tensor)

    return gather


def _warning_once(trainer_name: str) -> Gather:
    """What a subclass gathers may be part of its loss, as rewards are, so it is left to cross."""
    warn = functools.cache(world.warn)

    def gather(stock: Callable[[Any], Any], tensor: Any) -> Any:
        warn(
            f"{trainer_name} gathers figures from all ranks in its training step, so each local step still waits for "
            "the slowest node and for the link's latency."
        )
        return stock(tensor)

    return gather


def _count_in_node(local: LocalSteps, tokens: Tensor) -> Tensor:
    """The Trainer divides each loss by all ranks' tokens. Told that all nodes have ours, it takes the node's mean."""
    # A node's batch may have no label at all, where the whole world's seldom does.
    return local.node.total(tokens.clone()).clamp(min=1).reshape(1).repeat(local.node.count)


class _TokensSeen:
    """`num_input_tokens_seen`, summed over the ranks only when it is about to be shown or saved."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._unreported: Tensor | None = None

    def add(self, tokens: Tensor) -> Tensor:
        self._unreported = tokens.clone() if self._unreported is None else self._unreported + tokens
        return torch.zeros(1, dtype=torch.int64)

    def report(self) -> None:
        if (tokens := self._unreported) is not None:
            self._unreported = None
            tokens = tokens.clone()
            dist.all_reduce(tokens)
            self._trainer.state.num_input_tokens_seen += int(tokens)
