"""DeepSpeed ZeRO-1, 2 and 3: the call that averages a bucket. Streams and accumulation stay DeepSpeed's."""

import functools
import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any

import torch
import torch.distributed as dist
from deepspeed import DeepSpeedEngine
from torch import Tensor

from loco_hf.adapters.base import (
    Adapter,
    FolderHook,
    StepHook,
    check_dtypes,
    plain_name,
    refuse_second_hook,
    refuse_weight_bits,
)
from loco_hf.adapters.private import override, require
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout, Piece, merged, put, take
from loco_hf.comm.reducer import Reducer, Reduction
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError

_require = functools.partial(require, tested="deepspeed 0.20.3")
# Buckets fill in the order of backward, so a model with unused parameters keeps making new ones.
MAX_LAYOUTS = 1024


class DeepSpeedAdapter(Adapter):
    @staticmethod
    def serves(model: Any) -> bool:
        return isinstance(model, DeepSpeedEngine)

    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None:
        refuse_weight_bits(config, "DeepSpeed gathers the weights itself. Use FSDP2")
        _check_settings(model)
        self._engine, self._zero = model, model.optimizer
        _require(self._zero, "loss_scale", "overflow", "torch_autocast_gradscaler", "sequence_parallel_size")
        _require(self._zero, "ipg_buckets", "is_gradient_accumulation_boundary", _Stage.EPILOGUE)
        check_dtypes(self._zero.ipg_buckets)
        stage = int(model.zero_optimization_stage())
        self.name = f"DeepSpeed ZeRO-{stage}"
        self.exchange = Exchange(config, node_names, torch.device(model.device))
        self._stage = (_Stage3 if stage == 3 else _Stage1And2)(model, self.exchange)

    def find_optimizer(self, given: Any) -> Any:
        return self._zero

    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        # With unmanaged accumulation, no backward pass knows that it is the last.
        managed = self._engine.managed_gradient_accumulation()
        self.exchange.accumulating = lambda: managed and not optimizer.is_gradient_accumulation_boundary()
        self._stage.attach(undo)

    def watch_steps(self, optimizer: Any, check: StepHook, after: StepHook, undo: ExitStack) -> None:
        stock = optimizer.step

        def step(*args: Any, **kwargs: Any) -> Any:
            check()
            result = stock(*args, **kwargs)
            # With hysteresis a step is skipped at an unchanged loss scale, so the scale does not tell.
            (self.exchange.compressor.clear if optimizer.overflow else after)()
            return result

        override(undo, optimizer, "step", step)

    def watch_checkpoints(self, save: FolderHook, load: FolderHook, undo: ExitStack) -> None:
        engine = self._engine
        stock_save, stock_load = engine.save_checkpoint, engine.load_checkpoint

        def save_checkpoint(save_dir: Any, tag: Any = None, *args: Any, **kwargs: Any) -> Any:
            tag = f"global_step{engine.global_steps}" if tag is None else tag
            # First, since DeepSpeed ends by naming this checkpoint the latest. It refuses an empty name itself.
            if save_dir:
                save(os.path.join(save_dir, str(tag)))
            return stock_save(save_dir, tag, *args, **kwargs)

        def load_checkpoint(*args: Any, **kwargs: Any) -> Any:
            path, client_state = stock_load(*args, **kwargs)
            if path is not None:
                load(os.path.dirname(path))
            return path, client_state

        override(undo, engine, "save_checkpoint", save_checkpoint)
        override(undo, engine, "load_checkpoint", load_checkpoint)

    def loss_scale_reader(self, scaler: Any) -> Callable[[], Tensor | None]:
        zero, device = self._zero, self.exchange.device
        if zero.torch_autocast_gradscaler:
            return super().loss_scale_reader(zero.torch_autocast_gradscaler)
        return lambda: None if zero.loss_scale == 1 else torch.full((), float(zero.loss_scale), device=device)

    def has_gradients_under_way(self) -> bool:
        return bool(self._stage.held)


@dataclass(frozen=True, eq=False)
class _Parameter:
    name: str
    size: int
    cuts: dict[int, tuple[int, int]]
    """For each rank that owns a part of it, where that part starts and ends."""
    reducer: Reducer | None
    """None if no other rank has the parameter, as with experts that are not replicated."""
    factor: float
    """What turns the mean over its group into the gradient that DeepSpeed expects."""


class _Stage(ABC):
    """What the stages share. A bucket is whole parameters end to end, and is averaged in place."""

    EPILOGUE = "independent_gradient_partition_epilogue"

    def __init__(self, engine: Any, exchange: Exchange, hook: str) -> None:
        self._zero, self._exchange = engine.optimizer, exchange
        _require(self._zero, hook)
        if hook in vars(self._zero):
            raise refuse_second_hook("DeepSpeed", vars(self._zero)[hook])
        self._names = {id(param): plain_name(name) for name, param in engine.module.named_parameters()}
        self._parameters: dict[Tensor, _Parameter] = {}
        self._layout = functools.lru_cache(MAX_LAYOUTS)(_layout_of)
        # Summed by parameter, since one micro-batch's buckets need not be the next one's.
        self.held: dict[_Parameter, Tensor] = {}

    def attach(self, undo: ExitStack) -> None:
        stock = getattr(self._zero, self.EPILOGUE)

        def epilogue() -> None:
            # What only earlier micro-batches used has to travel too. A zero gradient takes it along.
            if self.held and not self._exchange.accumulating():
                queued = set(self._queued())
                for param, each in self._parameters.items():
                    if each in self.held and param not in queued:
                        self._queue_zero_gradient(param)
            stock()

        override(undo, self._zero, self.EPILOGUE, epilogue)
        undo.callback(self.held.clear)

    @abstractmethod
    def _queued(self) -> list[Tensor]:
        """The parameters in buckets that are not reduced yet."""

    @abstractmethod
    def _queue_zero_gradient(self, param: Any) -> None: ...

    def _add(self, param: Tensor, size: int, starts: dict[int, int], group: Any, divisor: float) -> None:
        """`starts` has each owner's offset in the parameter; DeepSpeed divides the group's sum by `divisor`."""
        group = group or dist.group.WORLD
        cuts = dict(zip(starts, zip(starts.values(), [*starts.values(), size][1:], strict=True), strict=True))
        name = self._names.get(id(param), f"unnamed.{len(self._parameters)}")
        reducer = self._exchange.reducer(group) if group.size() > 1 else None
        each = self._parameters[param] = _Parameter(name, size, cuts, reducer, group.size() / divisor)
        if reducer:
            reducer.prepare(_layout_of((each,)))

    def _average(self, params: Sequence[Tensor], flat: Tensor) -> None:
        """Leave the mean in the parts of `flat` that this rank owns. Experts have groups of their own."""
        parameters = [self._parameters[param] for param in params]
        parts: dict[tuple[Reducer | None, float], dict[_Parameter, int]] = {}
        for each, start in zip(parameters, _starts(parameters), strict=True):
            parts.setdefault((each.reducer, each.factor), {})[each] = start
        for (reducer, factor), starts in parts.items():
            runs = merged((start, each.size) for each, start in starts.items())
            values = take(flat, runs)
            if reducer is None:
                values.mul_(factor)
            else:
                self._reduce(reducer, tuple(starts), values, factor)
            if len(runs) > 1:
                put(flat, runs, values)

    def _reduce(
        self, reducer: Reducer, parameters: tuple[_Parameter, ...], flat: Tensor, factor: float
    ) -> None:
        layout, holding = self._layout(parameters), self._exchange.should_hold(reducer)
        if not holding and self.held.keys().isdisjoint(parameters):
            reducer.reduce(Reduction(layout, factor=factor), flat, flat)
            return
        sizes: Counter[str] = Counter()
        for piece in layout.owned_by(*reducer.topology.peers):
            sizes[piece.name] += piece.size
        total = reducer.hold(layout, flat, None)
        for each, part in zip(
            parameters, total.split([sizes[each.name] for each in parameters]), strict=True
        ):
            if each in self.held:
                part.add_(self.held.pop(each))
            if holding:
                self.held[each] = part
        if holding:
            flat.zero_()
        else:
            reducer.reduce(Reduction(layout, factor=factor), None, flat, total)


class _Stage1And2(_Stage):
    HOOK = "gradient_reduction_w_predivide"

    def __init__(self, engine: Any, exchange: Exchange) -> None:
        super().__init__(engine, exchange, self.HOOK)
        zero = self._zero
        _require(zero, "bit16_groups", "real_dp_process_group", "param_to_partition_ids", "grad_start_offset")
        _require(zero, "gradient_average", "reduce_scatter", "get_param_id", "process_gradients")
        _require(zero, "_add_full_reduction_to_compact_grad_partition")
        ranks = dist.get_world_size(zero.dp_process_group)
        divisor = ranks / zero.sequence_parallel_size if zero.gradient_average else 1
        self._group_index: dict[Tensor, int] = {}
        for index, params in enumerate(zero.bit16_groups):
            for param in filter(torch.numel, params):
                key, offsets = zero.get_param_id(param), zero.grad_start_offset[index]
                owners = sorted(zero.param_to_partition_ids[index][key])
                starts = {owner: int(offsets[owner][key]) for owner in owners}
                self._add(param, param.numel(), starts, zero.real_dp_process_group[index], divisor)
                self._group_index[param] = index

    def attach(self, undo: ExitStack) -> None:
        super().attach(undo)
        # On this branch `average_tensor` orders its streams, hands the whole bucket to one method, and adds
        # what that returns to its fp32 accumulators.
        override(undo, self._zero, "reduce_scatter", False)
        override(undo, self._zero, self.HOOK, self._hook)

    @torch.no_grad()
    def _hook(self, bucket: Tensor, dtype: torch.dtype) -> Tensor:
        flat = bucket.to(dtype)
        self._average(self._params_in(self._zero.ipg_buckets[dtype]), flat)
        if flat is not bucket:
            bucket.copy_(flat)
        return flat

    def _params_in(self, bucket: Any) -> list[Tensor]:
        return [self._zero.bit16_groups[group][index] for group, index, _ in bucket.params]

    def _queued(self) -> list[Tensor]:
        return [param for bucket in self._zero.ipg_buckets.values() for param in self._params_in(bucket)]

    def _queue_zero_gradient(self, param: Any) -> None:
        param.grad = torch.zeros_like(param)
        self._zero.process_gradients(param, self._group_index[param])


class _Stage3(_Stage):
    HOOK = "_DeepSpeedZeroOptimizer_Stage3__avg_scatter_grads"

    def __init__(self, engine: Any, exchange: Exchange) -> None:
        super().__init__(engine, exchange, self.HOOK)
        zero = self._zero
        _require(zero, "fp16_groups", "_get_param_partition_group", "_gradient_averaging_world_size")
        _require(zero, "_grad_accumulation_dtype", "reduce_ready_partitions_and_remove_grads")
        for param in chain.from_iterable(zero.fp16_groups):
            group, size = zero._get_param_partition_group(param), param.ds_numel
            ranks = dist.get_world_size(group)
            starts = {owner: min(size, owner * -(-size // ranks)) for owner in range(ranks)}
            divisor = zero._gradient_averaging_world_size([param], ranks) / zero.sequence_parallel_size
            self._add(param, size, starts, group, divisor)

    def attach(self, undo: ExitStack) -> None:
        super().attach(undo)
        stock = self._zero.zero_grad

        def zero_grad(*args: Any, **kwargs: Any) -> None:
            self.held.clear()
            stock(*args, **kwargs)

        override(undo, self._zero, "zero_grad", zero_grad)
        override(undo, self._zero, self.HOOK, self._hook)

    def _hook(self, params: list[Any], dtype: torch.dtype) -> list[Tensor]:
        gradients = [param.grad.reshape(-1) for param in params]
        flat = (gradients[0] if len(gradients) == 1 else torch.cat(gradients)).to(dtype)
        self._average(params, flat)
        rank = dist.get_rank(self._zero._get_param_partition_group(params[0]))
        return [
            whole[slice(*self._parameters[param].cuts[rank])].to(self._zero._grad_accumulation_dtype(param))
            for param, whole in zip(params, flat.split([len(each) for each in gradients]), strict=True)
        ]

    def _queued(self) -> list[Tensor]:
        return [param for bucket in self._zero.ipg_buckets.values() for param in bucket.params]

    def _queue_zero_gradient(self, param: Any) -> None:
        # A partitioned parameter is empty, and torch takes a gradient of no other shape directly.
        param.grad = torch.empty_like(param)
        param.grad.data = param.grad.new_zeros(param.ds_shape)
        self._zero.reduce_ready_partitions_and_remove_grads(param)


def _starts(parameters: Sequence[_Parameter]) -> list[int]:
    return [0, *accumulate(each.size for each in parameters)][:-1]


def _layout_of(parameters: tuple[_Parameter, ...]) -> Layout:
    return Layout(
        Piece(each.name, owner, start + first, last - first, start + first)
        for each, start in zip(parameters, _starts(parameters), strict=True)
        for owner, (first, last) in each.cuts.items()
    )


def _check_settings(engine: Any) -> None:
    _require(engine, "_config", "managed_gradient_accumulation", "is_deepcompile_enabled", "autotp_size")
    zero, settings = engine.optimizer, engine._config.zero_config
    stage, kind = int(settings.stage), type(zero).__name__

    def refuse_if(condition: Any, cause: str, remedy: str) -> None:
        if condition:
            raise LoCoError(f"LoCo cannot serve this DeepSpeed config: {cause}. {remedy}.")

    def refuse_bypass(condition: Any, remedy: str) -> None:
        refuse_if(condition, "its gradients would bypass LoCo's hook", remedy)

    refuse_bypass(stage == 0, "Set `zero_optimization.stage` to 1, 2 or 3")
    refuse_if(kind == "DeepSpeedZeRoOffload", "the engine is for inference", "Give it an `optimizer`")
    refuse_bypass(kind == "BF16_Optimizer", "Remove `data_types.grad_accum_dtype`, or use ZeRO stage 2")
    refuse_bypass(engine.is_deepcompile_enabled(), "Set `compile.deepcompile` to false")
    refuse_bypass(settings.zenflow, "Remove `zero_optimization.zenflow`")
    refuse_bypass(settings.reflow, "Remove `zero_optimization.reflow`")
    refuse_bypass(engine.super_offload(), "Remove `zero_optimization.offload_optimizer.super_offload`")
    known = kind in ("DeepSpeedZeroOptimizer", "DeepSpeedZeroOptimizer_Stage3")
    refuse_if(not known, f"it does not know {kind}", "Use a plain ZeRO stage")
    refuse_if(
        any(getattr(param, "use_muon", False) for param in engine.module.parameters()),
        "Muon needs whole matrices, and LoCo gives each rank its own part",
        "Choose another `optimizer.type`",
    )
    refuse_bypass(
        stage < 3 and not zero.contiguous_gradients, "Set `zero_optimization.contiguous_gradients` to true"
    )
    refuse_bypass(stage == 3 and not zero.reduce_scatter, "Set `zero_optimization.reduce_scatter` to true")
    refuse_if(
        settings.zero_quantized_gradients,
        "ZeRO++ quantizes the gradients too",
        "Set `zero_optimization.zero_quantized_gradients` to false",
    )
    # Copies of a weight are cut at different places on different ranks, and so would be rounded differently.
    drift = "weights that model-parallel ranks share would drift apart"
    refuse_if(engine.pipeline_parallelism, drift, "Train without `PipelineModule`, or use megatron-core")
    refuse_if(
        engine.autotp_size() > 1 or (zero.model_parallel_group and zero.model_parallel_group.size() > 1),
        drift,
        "Remove `tensor_parallel.autotp_size` and any model-parallel `mpu`, or use megatron-core",
    )
