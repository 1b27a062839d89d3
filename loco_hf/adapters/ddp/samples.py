"""Showing the self-check each parameter's `.grad`, before DDP's all-reduce and after it."""

from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.adapters.private import after_backward, in_backward, require, surround
from loco_hf.self_check.schedule import SelfCheck
from loco_hf.self_check.windows import ParameterInfo


class GradientSamples:
    """Passes DDP's gradients to the self-check, and tells it when a backward pass ends."""

    def __init__(self, ddp: Any, names: dict[Tensor, str], check: SelfCheck) -> None:
        require(ddp, "_match_all_reduce_for_bwd_pass", "_match_unused_params_allreduce")
        self._ddp, self._names, self._check = ddp, names, check
        group = ddp.process_group
        check.trained.update(
            {name: ParameterInfo(each.numel(), (group,), group.size()) for each, name in names.items()}
        )
        check.add_groups([group])
        self._reduced: list[Tensor] = []
        self._active_ranks: Tensor | None = None
        self._last_of_step = self._pending = False

    def attach(self, undo: ExitStack) -> None:
        """Let a rank that has joined take part in the self-check.

        Such a rank answers each of the others' collectives, and the self-check's come after DDP's last one.
        """
        last = "unused_params_allreduce" if self._ddp.find_unused_parameters else "all_reduce_for_bwd_pass"
        surround(undo, self._ddp, f"_match_{last}", after=self._end_joined_pass)

    @torch.no_grad()
    def before_reduce(self, bucket: dist.GradBucket, active_ranks: Tensor | None, last_of_step: bool) -> None:
        """Sample this rank's own gradients in the bucket, and after the last bucket arrange to sample the means."""
        self._pending, self._active_ranks, self._last_of_step = True, active_ranks, last_of_step
        if not in_backward():
            return
        if (sample := self._check.gradients) is not None:
            for each in bucket.parameters():
                sample.record_local(self._names[each], _flat_gradient(each), replace=True)
                self._reduced.append(each)
        if bucket.is_last() or getattr(self._ddp, "skip_all_reduce_unused_params", False):
            # Twice, since DDP queues its own callback only after this hook has returned.
            after_backward(lambda: after_backward(self._end_pass))

    @torch.no_grad()
    def _end_pass(self) -> None:
        if not self._pending:
            return
        if (sample := self._check.gradients) is not None:
            ranks = self._ddp.process_group.size()
            for each in self._reduced:
                # DDP leaves None where no rank has used the parameter.
                if (gradient := _flat_gradient(each)) is not None:
                    sample.record_result(self._names[each], gradient, 0, ranks)
            if self._active_ranks is not None:
                sample.rescale(self._active_ranks / ranks)
        self._reduced, self._pending = [], False
        self._check.end_pass(self._last_of_step)

    def _end_joined_pass(self) -> None:
        self._end_pass()
        self._check.raise_if_failed()


def in_memory_order(tensor: Tensor, parameter: Tensor) -> Tensor:
    """Permute `tensor` to the order in which DDP sends the parameter. For channels-last that is not row by row."""
    return tensor.permute(sorted(range(parameter.dim()), key=parameter.stride, reverse=True))


def _flat_gradient(parameter: Tensor) -> Tensor | None:
    return None if parameter.grad is None else in_memory_order(parameter.grad, parameter).reshape(-1)
