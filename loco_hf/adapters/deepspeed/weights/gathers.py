"""Replacing the gathers of one ZeRO-3 model. Those for computing get decoded weights, and all others exact ones."""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from deepspeed.runtime.zero.partition_parameters import ZeroParamStatus
from torch import Tensor, nn

from loco_hf.adapters.deepspeed.refusals import require_method, require_names
from loco_hf.adapters.deepspeed.releases import UserGathers
from loco_hf.adapters.deepspeed.weights.sources import CopiedSource, RoundedSource, shard_of
from loco_hf.adapters.deepspeed.weights.traffic import gathered_bytes, listed_params
from loco_hf.adapters.outermost import Outermost
from loco_hf.adapters.private import in_backward, override
from loco_hf.comm import streams
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.work import Work, returns_work
from loco_hf.errors import LoCoError


class Gathers:
    """Overrides the `all_gather`, `all_gather_coalesced` and `partition` methods that ZeRO puts on each parameter.

    `offload` is ZeRO's `parameter_offload` object. The parameters in `compressed` are gathered through `source`,
    and those of them that are not `roundable` arrive exact all the same.
    """

    def __init__(
        self,
        offload: Any,
        compressed: Mapping[Any, str],
        roundable: Collection[Any],
        source: CopiedSource | RoundedSource,
        exchange: Exchange,
        on_arrival: Callable[[Any], None] = lambda _: None,
    ) -> None:
        """Check ZeRO's private names, and change nothing yet."""
        require_names(offload, "module", "partition_all_parameters")
        self._offload, self._compressed, self._roundable = offload, compressed, roundable
        self._source, self._exchange, self._on_arrival = source, exchange, on_arrival
        self._params = [param for param in offload.module.parameters() if hasattr(param, "ds_tensor")]
        require_method(self._params[0], "all_gather_coalesced", "params")
        require_method(self._params[0], "all_gather", "param_list")
        require_method(self._params[0], "partition", "param_list", "hierarchy", "has_been_updated")
        self.held_by_user = UserGathers()
        self._last_rounded: set[Any] = set()
        self._outermost = Outermost(self._follow)
        # ZeRO gathers on a stream that does not wait for the one that writes the weights.
        self._stream_order = streams.StreamOrder(exchange.device)
        self.before_forward: Callable[[], None] = lambda: None

    def attach(self, undo: ExitStack) -> None:
        """Take over the gathers until `undo` is closed."""
        # Weights that are gathered now came the other way, and would be used as they are.
        self._offload.partition_all_parameters()
        for param in self._params:
            override(
                undo,
                param,
                "all_gather_coalesced",
                functools.partial(self._fetch, param.all_gather_coalesced),
            )
            override(undo, param, "all_gather", functools.partial(self._gather, param, param.all_gather))
            override(undo, param, "partition", functools.partial(self._partition, param, param.partition))
        undo.callback(self._offload.partition_all_parameters)
        modules = self._offload.module.modules()
        self._outermost.attach(
            (module for module in modules if any(param in self._compressed for param in module.parameters())),
            undo,
        )

    def holds_rounded(self, param: Any) -> bool:
        """Return whether a parameter is gathered now, with rounded values."""
        return param in self._last_rounded and param.ds_status == ZeroParamStatus.AVAILABLE

    def start_afresh(self) -> None:
        """Record that any weight may have changed, and that no module is running."""
        self._outermost.forget()
        self._source.invalidate(self._compressed)

    def gather_exactly(self, params: Iterable[Any]) -> None:
        """Gather those of `params` that are partitioned, with one message for each dtype. ZeRO's own takes one each."""
        by_dtype: dict[torch.dtype, list[Any]] = {}
        for param in params:
            if param.ds_status == ZeroParamStatus.NOT_AVAILABLE:
                by_dtype.setdefault(param.ds_tensor.dtype, []).append(param)
        self._stream_order.enter()
        for each in by_dtype.values():
            group, shard = each[0].ds_process_group, shard_of(each, self._exchange.device)
            rows = shard.new_empty(group.size(), len(shard))
            self._exchange.weight_link(group).all_gather_uncompressed(shard, rows)
            self._exchange.count_collective(group, rows.nbytes)
            _unshard(each, rows)
            self._last_rounded.difference_update(each)

    def _fetch(self, original: Any, params: Iterable[Any], *args: Any, **kwargs: Any) -> Any:
        """Gather the parameters of a module that is about to run. ZeRO's order of `params` differs by rank."""
        by_dtype: dict[torch.dtype, list[Any]] = {}
        exact: list[Any] = []
        for param in sorted(params, key=lambda param: param.ds_id):
            is_ours = param in self._compressed and param not in self.held_by_user
            (by_dtype.setdefault(param.ds_tensor.dtype, []) if is_ours else exact).append(param)
        self._last_rounded.difference_update(exact)
        self._stream_order.enter()
        exact_handle = original(exact, *args, **kwargs) if exact else None
        return _Handle(exact_handle, [self._start(each) for each in by_dtype.values()])

    @returns_work
    def _start(self, params: list[Any]) -> Iterator[None]:
        for param in params:
            if param.ds_status != ZeroParamStatus.NOT_AVAILABLE:
                raise RuntimeError(f"{self._compressed[param]} is gathered already: {param.ds_summary()}")
        # What an evaluation gathers may stay for training, which can do nothing with an inference tensor.
        with torch.inference_mode(False), torch.no_grad():
            transfer = self._source.start(params)
        for param in params:
            param.ds_status = ZeroParamStatus.INFLIGHT
        size = sum(map(gathered_bytes, params))
        self._exchange.count_collective(params[0].ds_process_group, size, compressed=True)
        yield

        # ZeRO's order of waiting differs by rank, so from here on nothing may involve another rank.
        rows = transfer.wait()
        streams.record_on_current(rows)
        _unshard(params, rows)
        for param in params:
            if param in self._roundable:
                self._last_rounded.add(param)
            self._on_arrival(param)

    def _gather(self, param: Any, original: Any, *args: Any, **kwargs: Any) -> Any:
        """Gather for `GatheredParameters` or a checkpoint, or for a parameter that is used outside its module."""
        self.held_by_user.on_gather(kwargs)
        computing = not args and not kwargs and (self._outermost.is_running or in_backward())
        if computing and param in self._compressed and param not in self.held_by_user:
            if param.ds_status == ZeroParamStatus.NOT_AVAILABLE:
                self._stream_order.enter()
                self._start([param]).wait()
            return None
        for each in listed_params(param, args, kwargs):
            if self.holds_rounded(each):
                streams.record_on_current(each.data)
                each.ds_status = ZeroParamStatus.NOT_AVAILABLE
            self._last_rounded.discard(each)
        return original(*args, **kwargs)

    def _partition(self, param: Any, original: Any, *args: Any, **kwargs: Any) -> None:
        self.held_by_user.on_partition(kwargs)
        if args[2] if len(args) > 2 else kwargs.get("has_been_updated"):
            params = listed_params(param, args, kwargs)
            for each in filter(self.holds_rounded, params):
                raise LoCoError(
                    f"With weight_bits, {self._compressed[each]} holds rounded values, which must not replace its "
                    "exact ones. Edit it inside deepspeed.zero.GatheredParameters(..., modifier_rank=0)."
                )
            self._stream_order.enter()
            self._source.invalidate(params)
        original(*args, **kwargs)

    def _follow(self, outermost: nn.Module | None) -> None:
        if outermost is not None:
            self.before_forward()
        self._stream_order.enter()
        self._source.set_forward_pass(outermost)


def _unshard(params: list[Any], rows: Tensor) -> None:
    """Give the parameters their values from `rows`, which has each rank's parts of them end to end."""
    with torch.inference_mode(False), torch.no_grad():
        parts = rows.split([param.partition_numel() for param in params], dim=1)
        for param, part in zip(params, parts, strict=True):
            param.data = part.contiguous().view(-1)[: param.ds_numel].view(param.ds_shape)
            param.ds_status = ZeroParamStatus.AVAILABLE


class _Handle:
    """Joins ZeRO's handle for the exact parameters and ours for the compressed ones.

    ZeRO waits for it once for each parameter. In older releases, a second wait on ZeRO's own handle would mark a
    parameter as gathered after it has been released.
    """

    def __init__(self, exact: Any, compressed: list[Work]) -> None:
        self._exact, self._compressed = exact, compressed

    def wait(self, handle_dependency: bool = True) -> None:
        if self._exact is not None:
            self._exact.wait(handle_dependency)
            self._exact = None
        for work in self._compressed:
            work.wait()
