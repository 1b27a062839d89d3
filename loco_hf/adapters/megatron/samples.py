"""Showing the self-check each parameter's `main_grad` and weights. Their addresses say which part a rank owns."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from loco_hf.adapters.megatron import releases
from loco_hf.adapters.megatron.gradients import Bucket, BucketGroup
from loco_hf.adapters.megatron.refusals import require_names
from loco_hf.adapters.private import surround
from loco_hf.self_check.schedule import SelfCheck
from loco_hf.self_check.windows import ParameterInfo


class GradientSamples:
    """Passes Megatron's gradients to the self-check.

    A pass ends when every bucket group has finished, before Megatron scales the gradients or adds other ranks'.
    """

    def __init__(self, chunk: Any, groups: list[BucketGroup], check: SelfCheck) -> None:
        require_names(chunk, "dp_cp_group", "tp_group", "pp_group")
        self._groups, self._check = groups, check
        check.add_groups([chunk.dp_cp_group, chunk.tp_group, chunk.pp_group])
        self._divisor = 1 if chunk.config.calculate_per_token_loss else chunk.dp_cp_group.size()
        self._started: set[BucketGroup] = set()
        self._finished: set[BucketGroup] = set()
        for group in groups:
            require_names(group.megatron, "finish_grad_sync")
            for bucket in group.buckets:
                copies = 1 if bucket.buffer.ddp_config.use_distributed_optimizer else bucket.group.size()
                for name, param in bucket.params.items():
                    check.trained[name] = ParameterInfo(param.numel(), (bucket.group,), copies)

    def attach(self, undo: ExitStack) -> None:
        """Sample each bucket group's gradients before and after their sync, until `undo` is closed."""
        for group in self._groups:
            surround(undo, group.megatron, "start_grad_sync", functools.partial(self._before_reduce, group))
            surround(undo, group.megatron, "finish_grad_sync", after=functools.partial(self._finish, group))

    @torch.no_grad()
    def _before_reduce(self, group: BucketGroup) -> None:
        self._started.add(group)
        # A first batch starts each exchange twice, and the second call finds it in flight.
        if (sample := self._check.gradients) is not None and group.megatron.grad_reduce_handle is None:
            for bucket in group.buckets:
                releases.complete_gradients(list(bucket.params.values()))
                for name, param in bucket.params.items():
                    sample.record_local(name, releases.gradient_in_bucket(param).view(-1), replace=True)

    @torch.no_grad()
    def _finish(self, group: BucketGroup) -> None:
        # Newer releases allow a second call in a step, which does nothing.
        if group not in self._started:
            return
        self._started.remove(group)
        if (sample := self._check.gradients) is not None:
            for bucket in group.buckets:
                for name, param in bucket.params.items():
                    own = _own_part(bucket, bucket.megatron.grad_data, releases.gradient_in_bucket(param))
                    sample.record_result(name, *own, self._divisor)
        self._finished.add(group)
        if len(self._finished) == len(self._groups):
            self._finished.clear()
            self._check.end_pass()


def add_gathered(bucket: Bucket, check: SelfCheck) -> None:
    """Tell the self-check that the bucket's weights are gathered by LoCo."""
    check.gathered.update(
        {name: ParameterInfo(param.numel(), (bucket.group,)) for name, param in bucket.params.items()}
    )


def own_weights(bucket: Bucket) -> Iterator[tuple[str, Tensor, Tensor, int]]:
    """Yield each parameter's name and values, this rank's part of them, and that part's offset."""
    for name, param in bucket.params.items():
        yield name, param.detach().view(-1), *_own_part(bucket, bucket.megatron.param_data, param.detach())


def _own_part(bucket: Bucket, buffer: Tensor, view: Any) -> tuple[Tensor, int]:
    if not bucket.buffer.ddp_config.use_distributed_optimizer:
        return view.view(-1), 0
    shard = buffer.chunk(bucket.group.size())[bucket.group.rank()]
    start = (shard.data_ptr() - view.data_ptr()) // view.element_size()
    return view.view(-1)[max(0, start) : max(0, start + len(shard))], max(0, start)
