"""Hooking megatron-core's model chunks and their optimizer."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from megatron.core.distributed import DistributedDataParallel
from megatron.core.optimizer import MegatronOptimizer
from torch import Tensor

from loco_hf.adapters import optimizers
from loco_hf.adapters.base import Adapter, StepCheck
from loco_hf.adapters.megatron.gradients import Bucket, BucketGroup
from loco_hf.adapters.megatron.refusals import check_optimizer, check_settings, require_names
from loco_hf.adapters.megatron.samples import GradientSamples
from loco_hf.adapters.megatron.weights import Weights
from loco_hf.adapters.models import plain_name
from loco_hf.adapters.private import override, surround
from loco_hf.adapters.refusals import refuse_weight_bits
from loco_hf.comm.exchange import Exchange
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError


class MegatronAdapter(Adapter):
    """Connects megatron-core to LoCo, by replacing the gradient and parameter syncs of each bucket group."""

    weights: Any = None

    @staticmethod
    def matches(model: Any) -> bool:
        """Return whether the model, or each in a list of model chunks, is in Megatron's DDP."""
        chunks = _chunks(model)
        return bool(chunks) and all(isinstance(chunk, DistributedDataParallel) for chunk in chunks)

    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None:
        self._chunks = _chunks(model)
        settings = self._chunks[0].ddp_config
        check_settings(settings, self._chunks[0].config, config)
        self.name = "Megatron DDP" + " (distributed optimizer)" * settings.use_distributed_optimizer
        self.exchange = Exchange(config, node_names, next(self._chunks[0].parameters()).device)
        self._background = self.exchange.background(dist.group.WORLD)
        self._groups: list[BucketGroup] = []
        for index, chunk in enumerate(self._chunks):
            require_names(chunk, "buffers", "expert_parallel_buffers")
            require_names(chunk, "bucket_groups", "expert_parallel_bucket_groups")
            prefix = f"chunk{index}" if len(self._chunks) > 1 else ""
            names = {param: plain_name(prefix, name) for name, param in chunk.module.named_parameters()}
            buffers = chunk.buffers + chunk.expert_parallel_buffers
            # With nobody to send to, as for experts that have no replica, Megatron's own path is exact.
            buckets = {
                bucket: Bucket(bucket, buffer, names, self.exchange)
                for buffer in buffers
                if buffer.data_parallel_group.size() > 1
                for bucket in buffer.buckets
            }
            self._groups += [
                BucketGroup(group, [buckets[bucket] for bucket in group.buckets], self._background)
                for group in chunk.bucket_groups + chunk.expert_parallel_bucket_groups
                if group.buckets[0] in buckets
            ]
        self._samples = GradientSamples(self._chunks[0], self._groups, self.self_check)

    def find_optimizer(self, given: Any) -> Any:
        """Return Megatron's optimizer, or else the torch optimizers. With `weight_bits`, also plan its gathers."""
        if isinstance(given, list | tuple) and any(isinstance(each, MegatronOptimizer) for each in given):
            raise LoCoError("Give install() Megatron's optimizers as one ChainedOptimizer, not as a list.")
        if not isinstance(given, MegatronOptimizer):
            refuse_weight_bits(
                self.exchange.config, "install() needs Megatron's distributed optimizer for it"
            )
            self._optimizer = super().find_optimizer(given)
            return self._optimizer
        check_optimizer(given)
        if any(chunk not in self._chunks for chunk in getattr(given, "model_chunks", ())):
            raise LoCoError(
                "The optimizer trains more model chunks than install() got. Give it the whole list."
            )
        if self.exchange.config.weight_bits:
            self.weights = Weights(
                self._chunks, _unchained(given), self._groups, self.exchange, self.self_check
            )
        self._optimizer = given
        return given

    def bytes_still_needed(self, optimizer: Any) -> int:
        """Return the size of the optimizer state that is not yet allocated. The gradient buffers exist already."""
        inner = (getattr(part, "optimizer", part) for part in _unchained(optimizer))
        found = [each for each in inner if isinstance(each, torch.optim.Optimizer)]
        return optimizers.bytes_still_needed(found, self.exchange.device, with_gradients=False)

    def bytes_gathered_between_nodes(self) -> float:
        """Return the full size of the weights that the distributed optimizer gathers across nodes in a step."""
        return sum(size for group, size in self._weight_gathers() if self.exchange.spans_nodes(group))

    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        """Take over the bucket groups' syncs until `undo` is closed."""
        undo.callback(self._background.close)
        for group in self._groups:
            override(undo, group.megatron, "start_grad_sync", group.start_grad_sync)
            undo.callback(group.drain)
        self._samples.attach(undo)
        if self.weights:
            self.weights.attach(undo)

    def hook_steps(self, model: Any, optimizer: Any, check: StepCheck, undo: ExitStack) -> None:
        """Report each step, also one that Megatron skips, and call `check` before it."""
        steps = self.exchange.steps
        if not isinstance(optimizer, MegatronOptimizer):
            super().hook_steps(model, optimizer, check, undo)
            return
        original_prepare, original_step = optimizer.prepare_grads, optimizer.step

        def prepare_grads() -> Any:
            # Every rank must clear, or the errors of a weight that tensor-parallel ranks share would differ.
            if overflowed := original_prepare():
                steps.after_step(0, skipped=True)
            return overflowed

        def step() -> Any:
            result = original_step()
            # A gradient above `grad_norm_skip_threshold` is dropped, so its error must not reach later steps.
            if not result[0]:
                steps.after_step(0, skipped=True)
            return result

        def after_step() -> None:
            for group, size in self._weight_gathers():
                self.exchange.count_collective(group, size, compressed=self.weights is not None)
            steps.after_step(0)

        override(undo, optimizer, "step", step)
        override(undo, optimizer, "prepare_grads", prepare_grads)
        surround(undo, optimizer, "step_with_ready_grads", lambda: check(0, True), after_step)
        for chunk in self._chunks:
            surround(undo, chunk, "zero_grad_buffer", before=lambda: steps.drop([0]))

    def loss_scale_reader(self, scaler: Any) -> Callable[[], Tensor | None]:
        """Return a function that reads the loss scale of Megatron's optimizer."""
        return getattr(self._optimizer, "get_loss_scale", None) or super().loss_scale_reader(scaler)

    def _weight_gathers(self) -> list[tuple[Any, int]]:
        """Return the process group and the bytes of each gather that the distributed optimizer makes in a step."""
        buckets = [bucket for group in self._groups for bucket in group.buckets]
        return [
            (each.group, each.megatron.param_data.nbytes)
            for each in buckets
            if each.megatron.param_data is not None
        ]


def _unchained(optimizer: Any) -> list[Any]:
    """Return the single optimizers in a list or chain. A chain may hold further chains, as with Muon."""
    parts = optimizer if isinstance(optimizer, list) else getattr(optimizer, "chained_optimizers", None)
    return [optimizer] if parts is None else [each for part in parts for each in _unchained(part)]


def _chunks(model: Any) -> list[Any]:
    return list(model) if isinstance(model, list | tuple) else [model]
