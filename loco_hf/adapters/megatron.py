"""megatron-core's DDP: each bucket group's gradient sync, and for `weight_bits` its parameter gather."""

import functools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from megatron.core.distributed import DistributedDataParallel
from megatron.core.optimizer import MegatronOptimizer
from megatron.core.utils import unwrap_model
from torch import Tensor

from loco_hf.adapters.base import (
    Adapter,
    StepHook,
    check_dtypes,
    plain_name,
    refuse_second_hook,
    refuse_weight_bits,
)
from loco_hf.adapters.private import override, require
from loco_hf.codec import DTYPES
from loco_hf.comm.background import Background
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction
from loco_hf.comm.weight_watch import WeightWatch
from loco_hf.comm.weights import NodeCopy, QuantizedGather
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError

_require = functools.partial(require, tested="megatron-core 0.16.1")


class MegatronAdapter(Adapter):
    weights: Any = None

    @staticmethod
    def serves(model: Any) -> bool:
        chunks = _chunks(model)
        return bool(chunks) and all(isinstance(chunk, DistributedDataParallel) for chunk in chunks)

    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None:
        self._chunks = _chunks(model)
        settings = self._chunks[0].ddp_config
        if settings.num_distributed_optimizer_instances > 1:
            raise LoCoError(
                "LoCo cannot serve Megatron's all-reduce across optimizer instances. Set "
                "num_distributed_optimizer_instances=1; LoCo itself reduces inside each node first."
            )
        if not settings.use_distributed_optimizer:
            refuse_weight_bits(config, "Megatron gathers no weights. Set use_distributed_optimizer=True")
        self.name = "Megatron DDP" + " (distributed optimizer)" * settings.use_distributed_optimizer
        self.exchange = Exchange(config, node_names, next(self._chunks[0].parameters()).device)
        self._background = Background(self.exchange.device)
        self._groups: list[_BucketGroup] = []
        for index, chunk in enumerate(self._chunks):
            _require(chunk, "buffers", "expert_parallel_buffers")
            _require(chunk, "bucket_groups", "expert_parallel_bucket_groups")
            prefix = f"chunk{index}" if len(self._chunks) > 1 else ""
            names = {param: plain_name(prefix, name) for name, param in chunk.module.named_parameters()}
            buffers = chunk.buffers + chunk.expert_parallel_buffers
            # With nobody to send to, as for experts that have no replica, Megatron's own path is exact.
            buckets = {
                bucket: _Bucket(bucket, buffer, names, self.exchange)
                for buffer in buffers
                if buffer.data_parallel_group.size() > 1
                for bucket in buffer.buckets
            }
            self._groups += [
                _BucketGroup(group, [buckets[bucket] for bucket in group.buckets], self._background)
                for group in chunk.bucket_groups + chunk.expert_parallel_bucket_groups
                if group.buckets[0] in buckets
            ]

    def find_optimizer(self, given: Any) -> Any:
        if not isinstance(given, MegatronOptimizer):
            refuse_weight_bits(
                self.exchange.config, "install() needs Megatron's distributed optimizer for it"
            )
            self._optimizer = super().find_optimizer(given)
            return self._optimizer
        _require(given, "prepare_grads", "step_with_ready_grads", "get_loss_scale")
        parts = getattr(given, "chained_optimizers", [given])
        if any(chunk not in self._chunks for chunk in getattr(given, "model_chunks", ())):
            raise LoCoError(
                "The optimizer trains more model chunks than install() got. Give it the whole list."
            )
        if self.exchange.config.weight_bits:
            self.weights = _Weights(self._chunks, parts, self._groups, self.exchange)
        self._optimizer = given
        return given

    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        undo.callback(self._background.close)
        for group in self._groups:
            override(undo, group.stock, "start_grad_sync", group.start_grad_sync)
            undo.callback(group.drain)
        if self.weights:
            self.weights.attach(undo)

    def watch_steps(self, optimizer: Any, check: StepHook, after: StepHook, undo: ExitStack) -> None:
        if not isinstance(optimizer, MegatronOptimizer):
            super().watch_steps(optimizer, check, after, undo)
            return
        stock = optimizer.prepare_grads

        def prepare_grads() -> Any:
            # Every rank must clear, or the errors of a weight that tensor-parallel ranks share would differ.
            if overflowed := stock():
                self.exchange.compressor.clear()
            return overflowed

        override(undo, optimizer, "prepare_grads", prepare_grads)
        _surround(undo, optimizer, "step_with_ready_grads", check, after)

    def loss_scale_reader(self, scaler: Any) -> Callable[[], Tensor | None]:
        return getattr(self._optimizer, "get_loss_scale", None) or super().loss_scale_reader(scaler)


class _Bucket:
    def __init__(self, stock: Any, buffer: Any, names: dict[Tensor, str], exchange: Exchange) -> None:
        _require(buffer, "param_index_map")
        _require(stock, "params_list", "offset", "grad_data", "param_data", "gradient_scaling_factor")
        check_dtypes([stock.grad_data.dtype])
        self.stock, self.buffer, self.group = stock, buffer, buffer.data_parallel_group
        self.reducer = exchange.reducer(self.group)
        self.params = {names[param]: param for param in stock.params_list}
        # The bucket's own index leaves out the padding between parameters.
        places = [
            (name, buffer.param_index_map[param][0] - stock.offset, param.numel())
            for name, param in self.params.items()
        ]
        self.width = len(stock.grad_data) // self.group.size()
        self._replicate = not buffer.ddp_config.use_distributed_optimizer
        self.layout = self.reducer.deal(places) if self._replicate else Layout.chunked(places, self.width)
        self.reducer.prepare(self.layout, self._replicate)

    def own(self, flat: Tensor) -> Tensor:
        return flat.narrow(0, self.group.rank() * self.width, self.width)

    def own_runs(self) -> dict[str, slice]:
        """Where each parameter lies in this rank's shard; empty for those that other ranks own."""
        runs = dict.fromkeys(self.params, slice(0, 0))
        for piece in self.layout.owned_by(self.group.rank()):
            runs[piece.name] = slice(piece.target, piece.target + piece.size)
        return runs

    def own_weights(self) -> dict[str, Tensor]:
        return {name: self.own(self.stock.param_data)[run] for name, run in self.own_runs().items()}

    def reduce(self) -> None:
        flat, factor = self.stock.grad_data, self.stock.gradient_scaling_factor
        if not self.buffer.ddp_config.average_in_collective:
            factor *= self.group.size()
        job = Reduction(self.layout, self._replicate, factor)
        self.reducer.reduce(job, flat, flat if self._replicate else self.own(flat))


class _BucketGroup:
    """Buckets that Megatron starts and waits for together. It waits on our futures as on its own handles."""

    def __init__(self, stock: Any, buckets: list[_Bucket], background: Background) -> None:
        _require(stock, "start_grad_sync", "check_grads", "is_first_batch", "grad_reduce_handle")
        _require(stock, "start_param_sync", "param_gather_handle", "param_gather_dispatched")
        if "start_grad_sync" in vars(stock):
            raise refuse_second_hook("Megatron's DDP", stock.start_grad_sync)
        self.stock, self.buckets, self._background = stock, buckets, background
        self._stock_grad_sync = stock.start_grad_sync

    def start_grad_sync(self, force_all_reduce: bool = False) -> None:
        stock, settings = self.stock, self.stock.ddp_config
        if stock.grad_reduce_handle is not None:
            # Megatron ignores the second call in a first batch, and refuses it later.
            self._stock_grad_sync(force_all_reduce)
        elif force_all_reduce and settings.use_distributed_optimizer:
            # This asks for whole gradients on every rank, to look at them.
            self._stock_grad_sync(force_all_reduce)
            self.buckets[0].reducer.calls += 1
        else:
            if settings.check_for_nan_in_grad or settings.check_for_large_grads:
                stock.check_grads(settings.check_for_nan_in_grad, settings.check_for_large_grads)
            stock.grad_reduce_handle = self.run(self._reduce, settings.overlap_grad_reduce)

    def run(self, job: Callable[[], None], overlap: bool) -> Any:
        """Start `job`, and return what to wait for. Without `overlap` it is done on return."""
        future = self._background.submit(job, self.buckets[0].stock.grad_data)
        if overlap:
            return future
        future.wait()
        return None

    def drain(self) -> None:
        """Wait for our jobs. The handles stay, since Megatron expects to find them."""
        for handle in (self.stock.grad_reduce_handle, self.stock.param_gather_handle):
            if isinstance(handle, torch.futures.Future):
                handle.wait()

    def _reduce(self) -> None:
        for bucket in self.buckets:
            bucket.reduce()


class _Weights:
    """`weight_bits`. The model holds rounded weights between steps, and exact ones for whatever saves them."""

    def __init__(
        self, chunks: list[Any], optimizers: list[Any], groups: list[_BucketGroup], exchange: Exchange
    ) -> None:
        self._modules = unwrap_model(chunks)
        self._owners = []
        for optimizer in optimizers:
            buffers = getattr(optimizer, "buffers", ())
            if own := [group for group in groups if group.buckets[0].buffer in buffers]:
                self._owners.append(_Owner(optimizer, own, exchange))
        self._gathers = [gather for owner in self._owners for gather in owner.gathers]
        if len(self._gathers) != len(groups):
            refuse_weight_bits(exchange.config, "give install() the distributed optimizer of the whole model")

    def attach(self, undo: ExitStack) -> None:
        for owner in self._owners:
            owner.attach(self.make_exact, undo)
        for module in self._modules:
            undo.callback(module.register_state_dict_pre_hook(self._refuse_rounded).remove)
            undo.callback(module.register_load_state_dict_pre_hook(self._before_load).remove)
            if hasattr(module, "sharded_state_dict"):
                _surround(undo, module, "sharded_state_dict", before=self.make_exact)
        undo.callback(self.make_exact)

    def make_exact(self) -> None:
        """All ranks must call it."""
        for gather in self._gathers:
            gather.make_exact()

    def _before_load(self, *_: Any) -> None:
        for gather in self._gathers:
            gather.restore_own()

    def _refuse_rounded(self, *_: Any) -> None:
        # One rank alone may be asking, so gathering here could hang.
        if any(gather.rounded for gather in self._gathers):
            raise LoCoError(
                "With weight_bits, the model holds rounded weights between steps. Before state_dict(), call "
                "loco.save(folder) or model.start_param_sync(force_sync=True) on all ranks."
            )


class _Owner:
    """One distributed optimizer, and the gathers of the weights that it updates."""

    COLLECTIVE = (
        "sharded_state_dict",
        "get_parameter_state_dp_zero",
        "load_state_dict",
        "reload_model_params",
    )

    def __init__(self, optimizer: Any, groups: list[_BucketGroup], exchange: Exchange) -> None:
        _require(optimizer, "_copy_main_params_to_model_params", *self.COLLECTIVE)
        config, buckets = exchange.config, [bucket for group in groups for bucket in group.buckets]
        if optimizer.config.use_precision_aware_optimizer:
            refuse_weight_bits(
                config, "the master weights are hidden. Turn off use_precision_aware_optimizer"
            )
        if optimizer.config.reuse_grad_buf_for_mxfp8_param_ag or any(
            bucket.buffer.param_dtype not in DTYPES for bucket in buckets
        ):
            refuse_weight_bits(config, "the weights are gathered in fp8 already. Turn off fp8_param_gather")
        self._optimizer = optimizer
        self._changes = _Changes(buckets, exchange) if config.weight_bits == 4 else None
        self.gathers = [_Gather(group, exchange, self._changes) for group in groups]

    def attach(self, make_exact: StepHook, undo: ExitStack) -> None:
        for gather in self.gathers:
            override(undo, gather.group.stock, "start_param_sync", gather.start_param_sync)
        for name in self.COLLECTIVE:
            _surround(undo, self._optimizer, name, before=make_exact)
        _surround(undo, self._optimizer, "step_with_ready_grads", before=self._before_step)
        _surround(undo, self._optimizer, "_copy_main_params_to_model_params", self._restore, self._written)

    def _restore(self) -> None:
        for gather in self.gathers:
            gather.restore_own()

    def _before_step(self) -> None:
        # The master of an fp32 weight is the model's own buffer.
        self._restore()
        if self._changes:
            self._changes.before_step()

    def _written(self) -> None:
        if self._changes:
            self._changes.written()
        for gather in self.gathers:
            gather.due = True


class _Changes:
    """Which weights only the optimizer has moved. An edit may be to the model, or to the masters, or to both."""

    def __init__(self, buckets: list[_Bucket], exchange: Exchange) -> None:
        watched = [pair for bucket in buckets for pair in bucket.own_weights().items()]
        masters = [(n, getattr(param, "main_param", None)) for b in buckets for n, param in b.params.items()]
        watched += [
            (name, own if master is None else master)
            for (name, master), (_, own) in zip(masters, watched, strict=True)
        ]
        names, tensors = [name for name, _ in watched], [tensor for _, tensor in watched]
        parts = exchange.weight_link(buckets[0].group), names, lambda: tensors, exchange.device
        # The second sees only edits between a step and its overlapped gather. After one of those the model and
        # the masters may disagree, so that the next step is a jump too.
        self._any, self._late = WeightWatch(*parts), WeightWatch(*parts)
        self._late.take(names)
        self._full_again: set[str] = set()
        self._stepping = self._unchecked = False

    def before_step(self) -> None:
        self._any.before_step()
        self._stepping = True

    def written(self) -> None:
        if self._stepping:
            self._any.after_step()
        self._late.after_step()
        self._stepping, self._unchecked = False, True

    def take(self, names: list[str]) -> tuple[set[str], set[str]]:
        """Of `names`, those to send in full and those to send as a difference."""
        if self._unchecked:
            self._any.agree()
            self._late.agree()
            self._unchecked = False
        edited, moved = self._any.take(names)
        edited |= self._full_again.intersection(names)
        self._full_again = self._full_again.difference(names) | self._late.take(names)[0]
        return edited, moved - edited


class _Gather:
    """One bucket group's parameter gather. Only what the optimizer has just written is compressed."""

    def __init__(self, group: _BucketGroup, exchange: Exchange, changes: _Changes | None) -> None:
        self.group, self._stock_sync = group, group.stock.start_param_sync
        self.shards = [_Shard(bucket, exchange, changes) for bucket in group.buckets]
        self.due = self.rounded = False

    def start_param_sync(self, force_sync: bool = False) -> None:
        stock = self.group.stock
        if force_sync:
            self._gather_exact()
        elif stock.param_gather_handle is not None or not (self.due or self.rounded):
            self._stock_sync()
        else:
            if self.due:
                job = functools.partial(self._gather, in_full=not self.rounded)
                stock.param_gather_handle = self.group.run(job, stock.ddp_config.overlap_param_gather)
            self.due, self.rounded, stock.param_gather_dispatched = False, True, True

    def make_exact(self) -> None:
        if self.due or self.rounded:
            self._gather_exact()

    def restore_own(self) -> None:
        self.group.drain()
        for shard in self.shards:
            shard.restore()

    def _gather(self, in_full: bool) -> None:
        for shard in self.shards:
            shard.gather(in_full)

    def _gather_exact(self) -> None:
        if self.group.stock.param_gather_handle is not None:
            # With a gather under way, Megatron only waits for it.
            self._stock_sync(force_sync=True)
        self.restore_own()
        self._stock_sync(force_sync=True)
        self.due = self.rounded = False


class _Shard:
    """This rank's part of a bucket's weights. Decoding overwrites it, so its exact values are kept aside."""

    def __init__(self, bucket: _Bucket, exchange: Exchange, changes: _Changes | None) -> None:
        self._all, self._changes, self._backend = (
            bucket.stock.param_data,
            changes,
            exchange.compressor.backend,
        )
        self._own = bucket.own(self._all)
        self._exact = torch.empty_like(self._own)
        self._runs, self._pieces = list(bucket.own_runs().values()), bucket.own_weights()
        self._decoded = torch.zeros(len(self._runs), dtype=torch.int64, device=exchange.device)
        self._overwritten = False
        kind = NodeCopy if exchange.config.weight_bits == 4 else QuantizedGather
        link = exchange.weight_link(bucket.group)
        self._route = kind(link, bucket.layout, self._backend, exchange.config.block_size)

    def gather(self, in_full: bool) -> None:
        """`in_full` is for the first gather after an exact one, which a resumed run makes without a copy."""
        self._exact.copy_(self._own)
        if isinstance(self._route, NodeCopy):
            assert self._changes is not None
            edited, moved = self._changes.take(list(self._pieces))
            if in_full:
                edited, moved = set(self._pieces), set()
            self._route.gather(self._exact, self._all, edited, moved)
        else:
            self._route.gather(self._exact, self._all)
        self._decoded.copy_(self._hashes())
        self._overwritten = True

    def restore(self) -> None:
        """Put the exact values back, except in parameters that were edited since."""
        if not self._overwritten:
            return
        self._overwritten = False
        for run, edited in zip(self._runs, (self._hashes() != self._decoded).tolist(), strict=True):
            if edited:
                self._exact[run] = self._own[run]
        self._own.copy_(self._exact)

    def _hashes(self) -> Tensor:
        return self._backend.fingerprint(list(self._pieces.values()))


def _chunks(model: Any) -> list[Any]:
    return list(model) if isinstance(model, list | tuple) else [model]


def _surround(
    undo: ExitStack, owner: Any, name: str, before: StepHook, after: StepHook | None = None
) -> None:
    stock = getattr(owner, name)

    @functools.wraps(stock)
    def surrounded(*args: Any, **kwargs: Any) -> Any:
        before()
        result = stock(*args, **kwargs)
        if after:
            after()
        return result

    override(undo, owner, name, surrounded)
