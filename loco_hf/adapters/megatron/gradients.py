"""Each bucket group's gradient sync."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from loco_hf.adapters.megatron.refusals import require_names
from loco_hf.adapters.refusals import check_dtypes, refuse_second_hook
from loco_hf.comm.background import Background, Pending
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction
from loco_hf.comm.stages import Finish


class Bucket:
    def __init__(self, stock: Any, buffer: Any, names: dict[Tensor, str], exchange: Exchange) -> None:
        require_names(buffer, "param_index_map")
        require_names(stock, "params_list", "offset", "grad_data", "param_data", "gradient_scaling_factor")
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
        self.layout = (
            self.reducer.all_reduce_layout(places) if self._replicate else Layout.flat(places, self.width)
        )
        self.reducer.prepare(self.layout, self._replicate)

    def own(self, flat: Tensor) -> Tensor:
        return flat.narrow(0, self.group.rank() * self.width, self.width)

    def own_runs(self) -> dict[str, slice]:
        """Where each parameter lies in this rank's shard; empty for those that other ranks own."""
        runs = {**dict.fromkeys(self.params, (0, 0)), **self.layout.owned_by(self.group.rank())}
        return {name: slice(start, start + size) for name, (start, size) in runs.items()}

    def own_weights(self) -> dict[str, Tensor]:
        return {name: self.own(self.stock.param_data)[run] for name, run in self.own_runs().items()}

    def start_reduce(self) -> Finish:
        flat, factor = self.stock.grad_data, self.stock.gradient_scaling_factor
        if not self.buffer.ddp_config.average_in_collective:
            factor *= self.group.size()
        job = Reduction(self.layout, self._replicate, factor)
        return self.reducer.start(job, flat, flat if self._replicate else self.own(flat))


class BucketGroup:
    """Buckets that Megatron starts and waits for together. It waits on ours as on its own handles."""

    def __init__(self, stock: Any, buckets: list[Bucket], background: Background) -> None:
        require_names(stock, "start_grad_sync", "check_grads", "grad_reduce_handle")
        require_names(stock, "start_param_sync", "param_gather_handle", "param_gather_dispatched")
        if "start_grad_sync" in vars(stock):
            raise refuse_second_hook("Megatron's DDP", stock.start_grad_sync)
        self.stock, self.buckets, self._background = stock, buckets, background
        self._stock_grad_sync = stock.start_grad_sync

    def start_grad_sync(self, force_all_reduce: bool = False) -> None:
        stock, settings = self.stock, self.stock.ddp_config
        if stock.grad_reduce_handle is not None:
            # Megatron ignores the second call in a first batch, and refuses it later.
            self._stock_grad_sync()
        elif force_all_reduce and settings.use_distributed_optimizer:
            # This asks for whole gradients on every rank, to look at them.
            self._stock_grad_sync(force_all_reduce)
            self.buckets[0].reducer.calls += 1
        else:
            if settings.check_for_nan_in_grad or settings.check_for_large_grads:
                stock.check_grads(settings.check_for_nan_in_grad, settings.check_for_large_grads)
            stock.grad_reduce_handle = self.run(
                [bucket.start_reduce for bucket in self.buckets], settings.overlap_grad_reduce
            )

    def run(self, starts: Sequence[Callable[[], Finish]], overlap: bool) -> Pending | None:
        """Start the exchanges, and return what to wait for. Without `overlap` they are done on return."""
        pending = Pending(self._background, starts, self.buckets[0].stock.grad_data)
        if overlap:
            return pending
        pending.wait()
        return None

    def drain(self) -> None:
        """Wait for our jobs. The handles stay, since Megatron expects to find them."""
        for handle in (self.stock.grad_reduce_handle, self.stock.param_gather_handle):
            if isinstance(handle, Pending):
                handle.wait()
