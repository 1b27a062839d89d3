"""Hooking a DeepSpeed engine's gradients, weights, steps and checkpoints."""

import functools
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from deepspeed import DeepSpeedEngine
from torch import Tensor

from loco_hf.adapters import optimizers
from loco_hf.adapters.base import Adapter, FolderHook, StepCheck
from loco_hf.adapters.deepspeed import releases
from loco_hf.adapters.deepspeed.gradients.partitioned import Stage3
from loco_hf.adapters.deepspeed.gradients.replicated import Stage1And2
from loco_hf.adapters.deepspeed.refusals import check_settings, require_names
from loco_hf.adapters.deepspeed.samples import GradientSamples
from loco_hf.adapters.deepspeed.weights.partitioned import PartitionedWeights
from loco_hf.adapters.deepspeed.weights.replicated import ReplicatedWeights
from loco_hf.adapters.deepspeed.weights.traffic import (
    count_gather_after_step,
    count_zero3_gathers,
    gathered_bytes,
)
from loco_hf.adapters.private import override
from loco_hf.adapters.refusals import check_dtypes
from loco_hf.comm.exchange import Exchange
from loco_hf.config import LoCoConfig


class DeepSpeedAdapter(Adapter):
    """Connects a DeepSpeed engine to LoCo, by replacing methods on its ZeRO optimizer."""

    weights: Any = None
    how_to_mark_last_pass = "Call `set_gradient_accumulation_boundary(True)` before that backward pass"

    @staticmethod
    def matches(model: Any) -> bool:
        """Return whether the model is a DeepSpeed engine."""
        return isinstance(model, DeepSpeedEngine)

    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None:
        check_settings(model)
        self._engine, self._zero = model, model.optimizer
        require_names(
            self._zero, "loss_scale", "overflow", "torch_autocast_gradscaler", "sequence_parallel_size"
        )
        require_names(self._zero, "ipg_buckets", "is_gradient_accumulation_boundary")
        check_dtypes(self._zero.ipg_buckets)
        stage = int(model.zero_optimization_stage())
        self.name = f"DeepSpeed ZeRO-{stage}"
        self.exchange = Exchange(config, node_names, torch.device(model.device))
        # ZeRO-1 keeps whole gradients until a step's last micro-batch.
        reduces_each = stage > 1 or self._zero.overlap_comm
        self.keeps_sums = reduces_each and releases.manages_accumulation(model)
        self.self_check.likely_cause = releases.known_faults()
        self._samples = GradientSamples(model, self.self_check)
        self._stage = (Stage3 if stage == 3 else Stage1And2)(model, self.exchange, self._samples)
        if config.weight_bits:
            kind = PartitionedWeights if stage == 3 else ReplicatedWeights
            self.weights = kind(model, self.exchange, self.self_check)

    def find_optimizer(self, given: Any) -> Any:
        """Return the engine's ZeRO optimizer, whatever was given."""
        return self._zero

    def bytes_still_needed(self, optimizer: Any) -> int:
        """Return the size of the optimizer state that is not yet allocated. ZeRO has its gradient buffers already."""
        inner = [optimizer.optimizer] if isinstance(optimizer.optimizer, torch.optim.Optimizer) else []
        return optimizers.bytes_still_needed(inner, self.exchange.device, with_gradients=False)

    def bytes_gathered_between_nodes(self) -> float:
        """Estimate the full size of the weights that a step of one micro-batch gathers across nodes."""
        zero, spans = self._zero, functools.cache(self.exchange.spans_nodes)
        if not isinstance(self._stage, Stage3):
            buffers = zip(zero.bit16_groups_flat, zero.real_dp_process_group, strict=True)
            return sum(flat.nbytes for flat, group in buffers if spans(group or dist.group.WORLD))
        params = [param for param in self._engine.module.parameters() if hasattr(param, "ds_tensor")]
        # Backward gathers again what it needs later than `stage3_max_reuse_distance` after forward.
        released = max(1, sum(param.ds_numel for param in params if not param.ds_persist))
        again = max(0, 1 - self._engine.zero_max_reuse_distance() / 2 / released)
        return sum(
            gathered_bytes(param) * (1 if param.ds_persist else 1 + again)
            for param in params
            if spans(param.ds_process_group)
        )

    def match_reference(self, reference: Any) -> None:
        """With `weight_bits=8`, also gather the reference model's weights in 8 bits."""
        if self.exchange.config.weight_bits == 8:
            self.weights.round_alike(reference)

    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        """Take over ZeRO's reduces, and with `weight_bits` its gathers, until `undo` is closed."""
        # With unmanaged accumulation, no backward pass knows that it is the last.
        managed = releases.manages_accumulation(self._engine)
        self.exchange.accumulating = lambda: managed and not releases.is_last_micro_batch(optimizer)
        self._stage.attach(undo)
        if isinstance(self._stage, Stage3):
            count_zero3_gathers(self._engine.module.parameters(), self.exchange, undo)
        if self.weights:
            self.weights.attach(undo)

    def hook_steps(self, model: Any, optimizer: Any, check: StepCheck, undo: ExitStack) -> None:
        """Report each step, also one that overflows, and call `check` before it."""
        original, steps = optimizer.step, self.exchange.steps

        def step(*args: Any, **kwargs: Any) -> Any:
            self._stage.before_step()
            self._samples.before_step()
            check(0, True)
            steps.before_step()
            # In 0.18.9 the flat weights require a gradient, and autograd would refuse gloo's gather into them.
            with torch.no_grad():
                result = original(*args, **kwargs)
            if not optimizer.overflow and not isinstance(self._stage, Stage3):
                count_gather_after_step(optimizer, self.exchange)
            # With hysteresis a step is skipped at an unchanged loss scale, so the scale does not tell.
            steps.after_step(0, skipped=bool(optimizer.overflow))
            return result

        override(undo, optimizer, "step", step)

    def hook_checkpoints(self, save: FolderHook, load: FolderHook, undo: ExitStack) -> None:
        """Call `save` and `load` from the engine's `save_checkpoint` and `load_checkpoint`."""
        engine = self._engine
        original_save, original_load = engine.save_checkpoint, engine.load_checkpoint

        def save_checkpoint(save_dir: Any, tag: Any = None, *args: Any, **kwargs: Any) -> Any:
            tag = f"global_step{engine.global_steps}" if tag is None else tag
            # First, since DeepSpeed ends by naming this checkpoint the latest. It refuses an empty name itself.
            if save_dir:
                save(os.path.join(save_dir, str(tag)))
            return original_save(save_dir, tag, *args, **kwargs)

        def load_checkpoint(*args: Any, **kwargs: Any) -> Any:
            path, client_state = original_load(*args, **kwargs)
            if path is not None:
                load(os.path.dirname(path))
            return path, client_state

        override(undo, engine, "save_checkpoint", save_checkpoint)
        override(undo, engine, "load_checkpoint", load_checkpoint)

    def loss_scale_reader(self, scaler: Any) -> Callable[[], Tensor | None]:
        """Return a function that reads DeepSpeed's own loss scale."""
        zero, device = self._zero, self.exchange.device
        if zero.torch_autocast_gradscaler:
            return super().loss_scale_reader(zero.torch_autocast_gradscaler)
        return lambda: None if zero.loss_scale == 1 else torch.full((), float(zero.loss_scale), device=device)

    def has_pending_gradients(self) -> bool:
        """Return whether a gradient is still in flight, or summed inside the node."""
        return self._stage.deferred.has_pending_gradients()
