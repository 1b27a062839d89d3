"""Replacing the all-reduce of each DDP bucket by a compressed one."""

import functools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.ddp.hook import PermanentHook
from loco_hf.adapters.ddp.refusals import check_hook_is_free, check_plain
from loco_hf.adapters.ddp.samples import GradientSamples, in_memory_order
from loco_hf.adapters.models import plain_name, submodules, trained_outside
from loco_hf.adapters.private import override, require, surround
from loco_hf.adapters.refusals import check_dtypes, refuse_second_hook, refuse_weight_bits
from loco_hf.adapters.steps import before_backward, discard_if_empty
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.pipeline import Pipeline
from loco_hf.comm.reducer import Reduction
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError


class DDPAdapter(Adapter):
    """Connects DDP to LoCo through a communication hook."""

    name = "DDP"

    @staticmethod
    def matches(model: Any) -> bool:
        """Return whether the model has a DDP wrapper."""
        return bool(submodules(model, DistributedDataParallel))

    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None:
        refuse_weight_bits(config, "DDP sends no weights. Use FSDP2")
        (_, ddp), *others = submodules(model, DistributedDataParallel)
        if others:
            raise LoCoError("The model holds several DDP wrappers. Install one LoCoPlugin on each.")
        self._ddp, self._hook = ddp, PermanentHook.on(ddp)
        if self._hook is not None and self._hook.reduce is not None:
            raise refuse_second_hook("DDP", self._hook)
        check_hook_is_free(ddp, has_ours=self._hook is not None)
        check_plain(ddp, [parameter for parameter in ddp.parameters() if parameter.requires_grad])
        require(ddp, "_join_config", "_sync_final_model")
        require(ddp.reducer, "_get_zeros_like_grad_buckets")
        # What trained when the model was wrapped, whatever has been frozen, unfrozen or added since.
        reduced = {
            each for bucket in ddp.reducer._get_zeros_like_grad_buckets() for each in bucket.parameters()
        }
        self._names = {
            each: plain_name(name) for name, each in ddp.module.named_parameters() if each in reduced
        }
        trainable = [(name, parameter) for parameter, name in self._names.items()]
        check_dtypes(parameter.dtype for _, parameter in trainable)

        self.exchange = Exchange(config, node_names, trainable[0][1].device)
        for name, parameter in trainable:
            self.exchange.compressor.set_shape(name, in_memory_order(parameter, parameter).shape)
        self._group = ddp.process_group
        self._reducer = self.exchange.reducer(self._group)
        self._pipeline = Pipeline(self.exchange.device)
        # DDP rebuilds its buckets once, so this stays small.
        self._layout = functools.cache(self._make_layout)
        everything = self._make_layout(tuple((name, parameter.numel()) for name, parameter in trainable))
        self._reducer.prepare(everything, replicate=True)
        self._unsent: set[int] = set()
        self._samples = GradientSamples(ddp, self._names, self.self_check)

    @property
    def wrapper_and_names(self) -> tuple[Any, dict[Tensor, str]]:
        """The DDP wrapper, and the name of each parameter that it averages."""
        return self._ddp, self._names

    def not_averaged(self, model: Any, optimizer: Any) -> list[str]:
        """Return the names of the trained parameters that DDP neither averages nor was told to ignore."""
        # What DDP was told to ignore is the user's to average.
        ignored = [
            each
            for name, each in self._ddp.module.named_parameters()
            if name in self._ddp.parameters_to_ignore
        ]
        return trained_outside(model, optimizer, [*self._names, *ignored])

    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        """Send DDP's buckets through LoCo until `undo` is closed."""
        self._hook = self._hook or PermanentHook(self._ddp)
        undo.callback(self._pipeline.close)
        override(undo, self._hook, "reduce", self._reduce)
        self._samples.attach(undo)
        before_backward(self._names, self._look_for_discarded_gradient, undo)

    def hook_rejoin(self, catch_up: Callable[[Callable[[int], int]], None], undo: ExitStack) -> None:
        """Call `catch_up` when DDP's `join()` ends."""

        def max_over_ranks(count: int) -> int:
            counts = torch.full((1,), count, device=self.exchange.device)
            dist.all_reduce(counts, dist.ReduceOp.MAX, group=self._ddp.process_group)
            return int(counts)

        surround(undo, self._ddp, "_sync_final_model", after=lambda: catch_up(max_over_ranks))

    def has_pending_gradients(self) -> bool:
        """Return whether `.grad` has micro-batches that were never all-reduced."""
        return bool(self._unsent)

    def _reduce(self, bucket: dist.GradBucket) -> Future[Tensor]:
        """Start one bucket's all-reduce, unless this micro-batch can stay in `.grad`."""
        assert self._hook is not None
        ddp, buffer, parameters = self._ddp, bucket.buffer(), bucket.parameters()
        if ddp.process_group is not self._group:
            raise LoCoError(
                "DDP's process group was replaced after install(). Call remove() before, and install() after."
            )
        # A rank that has run out of data under `join()` cannot know which of the others' micro-batches end a step.
        may_join = ddp._join_config.enable
        # Under DDP, each rank's own `.grad` sums the micro-batches, and only the last one is all-reduced. That is
        # wrong if DDP may leave a parameter out of the last one.
        may_skip = ddp.find_unused_parameters or ddp.static_graph
        sizes = tuple((self._names[each], each.numel()) for each in parameters)
        job = Reduction(self._layout(sizes), replicate=True)
        if not may_join and not may_skip and self.exchange.should_sum_in_node(self._reducer):
            self._unsent.update(map(id, parameters))
            self._reducer.count_baseline_bytes(job, buffer)
            return self._pipeline.pass_through(buffer)
        self._unsent.difference_update(map(id, parameters))
        active_ranks = self._hook.active_ranks
        self._samples.before_reduce(bucket, active_ranks, may_join or not self.exchange.accumulating())

        def count_active_ranks_only() -> None:
            if active_ranks is not None:
                buffer.mul_(ddp.process_group.size() / active_ranks)

        # DDP may leave out a bucket of unused parameters, and then any other may be the last.
        is_last = bucket.is_last() or getattr(ddp, "skip_all_reduce_unused_params", False)
        return self._pipeline.all_reduce(self._reducer, job, buffer, count_active_ranks_only, is_last)

    def _look_for_discarded_gradient(self) -> None:
        if self.exchange.steps.awaits_step(self._names.values()):
            discard_if_empty(self.exchange.compressor, (each.grad for each in self._names))

    def _make_layout(self, sizes: tuple[tuple[str, int], ...]) -> Layout:
        starts = accumulate((size for _, size in sizes), initial=0)
        return self._reducer.all_reduce_layout(
            (name, start, size) for (name, size), start in zip(sizes, starts, strict=False)
        )
