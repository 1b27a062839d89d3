"""Replacing the gradient sync of each of Megatron's bucket groups."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from loco_hf.adapters.megatron import releases
from loco_hf.adapters.megatron.refusals import require_names, require_parameters
from loco_hf.adapters.refusals import check_dtypes, refuse_second_hook
from loco_hf.comm.background import Background, BackgroundWork
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction
from loco_hf.comm.work import Work


class Bucket:
    """One of Megatron's buckets, which is `megatron`, with its layout and its reducer."""

    def __init__(self, megatron: Any, buffer: Any, names: dict[Tensor, str], exchange: Exchange) -> None:
        require_names(buffer, "param_index_map")
        require_names(megatron, "params_list", "offset", "grad_data", "param_data", "gradient_scaling_factor")
        check_dtypes([megatron.grad_data.dtype])
        self.megatron, self.buffer, self.group = megatron, buffer, buffer.data_parallel_group
        self.reducer = exchange.reducer(self.group)
        self.params = {names[param]: param for param in megatron.params_list}
        for name, param in self.params.items():
            exchange.compressor.set_shape(name, param.shape)
        # The bucket's own index leaves out the padding between parameters.
        places = [
            (name, buffer.param_index_map[param][0] - megatron.offset, param.numel())
            for name, param in self.params.items()
        ]
        self.shard_size = len(megatron.grad_data) // self.group.size()
        self._replicate = not buffer.ddp_config.use_distributed_optimizer
        self.layout = (
            self.reducer.all_reduce_layout(places)
            if self._replicate
            else Layout.flat(places, self.shard_size)
        )
        self.reducer.prepare(self.layout, self._replicate)

    def own(self, flat: Tensor) -> Tensor:
        """Return this rank's shard of one of the bucket's buffers."""
        return flat.narrow(0, self.group.rank() * self.shard_size, self.shard_size)

    def own_slices(self) -> dict[str, slice]:
        """Return where each parameter lies in this rank's shard. It is empty for those that other ranks own."""
        ranges = {**dict.fromkeys(self.params, (0, 0)), **self.layout.owned_by(self.group.rank())}
        return {name: slice(start, start + size) for name, (start, size) in ranges.items()}

    def own_weights(self) -> dict[str, Tensor]:
        """Return this rank's part of each parameter's weights."""
        return {name: self.own(self.megatron.param_data)[place] for name, place in self.own_slices().items()}

    def start_reduce(self) -> Work:
        """Start the reduce-scatter, or without the distributed optimizer the all-reduce."""
        flat, factor = self.megatron.grad_data, self.megatron.gradient_scaling_factor
        if not self.buffer.ddp_config.average_in_collective:
            factor *= self.group.size()
        job = Reduction(self.layout, self._replicate, factor)
        work = self.reducer.start(job, flat, flat if self._replicate else self.own(flat))
        if self._replicate:
            # Both crossings of the link overlap backward, and only the last decode is left for `wait`.
            work.advance()
        return work


class BucketGroup:
    """Buckets that Megatron starts and waits for together. It waits on our work handles as on its own."""

    def __init__(self, megatron: Any, buckets: list[Bucket], background: Background) -> None:
        require_names(megatron, "start_grad_sync", "grad_reduce_handle")
        require_names(megatron, "param_gather_handle", "param_gather_dispatched")
        if "start_grad_sync" in vars(megatron):
            raise refuse_second_hook("Megatron's DDP", megatron.start_grad_sync)
        require_parameters(megatron, "start_grad_sync", *releases.grad_sync_parameters(megatron))
        require_parameters(megatron, "check_grads", "check_for_nan_or_inf", "check_for_large")
        require_parameters(megatron, "start_param_sync", "force_sync")
        self._params = [param for bucket in buckets for param in bucket.params.values()]
        self.megatron, self.buckets, self._background = megatron, buckets, background
        self._original_grad_sync = megatron.start_grad_sync

    def start_grad_sync(self, force_all_reduce: bool = False) -> None:
        """Start reducing the buckets, in place of Megatron's method of this name."""
        megatron, settings = self.megatron, self.megatron.ddp_config
        if megatron.grad_reduce_handle is not None:
            # Megatron ignores the second call in a first batch, and refuses it later.
            self._original_grad_sync()
        elif force_all_reduce and settings.use_distributed_optimizer:
            # This asks for whole gradients on every rank, to look at them.
            self._original_grad_sync(force_all_reduce)
            self.buckets[0].reducer.calls += 1
        else:
            releases.complete_gradients(self._params)
            if settings.check_for_nan_in_grad or settings.check_for_large_grads:
                megatron.check_grads(settings.check_for_nan_in_grad, settings.check_for_large_grads)
            megatron.grad_reduce_handle = self.start(
                [bucket.start_reduce for bucket in self.buckets], settings.overlap_grad_reduce
            )

    def start(self, starts: Sequence[Callable[[], Work]], overlap: bool) -> BackgroundWork | None:
        """Start the exchanges, and return their handle. Without `overlap`, finish them and return None."""
        work = BackgroundWork(self._background, starts, self.buckets[0].megatron.grad_data)
        if overlap:
            return work
        work.wait()
        return None

    def drain(self) -> None:
        """Wait for our exchanges. Their handles stay in place, since Megatron expects to find them."""
        for handle in (self.megatron.grad_reduce_handle, self.megatron.param_gather_handle):
            if isinstance(handle, BackgroundWork):
                handle.wait()
