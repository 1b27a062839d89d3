"""The gathers of one ZeRO-3 model. Those for computing get decoded weights, and all others exact ones."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from deepspeed.runtime.zero import partition_parameters
from deepspeed.runtime.zero.partition_parameters import MultipleAllGatherHandles, ZeroParamStatus
from torch import nn

from loco_hf.adapters.deepspeed.refusals import require_names
from loco_hf.adapters.deepspeed.weights.sources import CopiedSource, RoundedSource, Rows
from loco_hf.adapters.outermost import Outermost
from loco_hf.adapters.private import in_backward, override
from loco_hf.comm import streams
from loco_hf.errors import LoCoError


class Gathers:
    """ZeRO puts its methods on each parameter, and calls those of the first in a list."""

    def __init__(
        self,
        offload: Any,
        served: Mapping[Any, str],
        roundable: Collection[Any],
        source: CopiedSource | RoundedSource,
        device: torch.device,
        on_arrival: Callable[[Any], None] = lambda _: None,
    ) -> None:
        """`offload` is ZeRO's keeper of the model. A served parameter that is not `roundable` arrives exact."""
        require_names(partition_parameters, "DS_Z3_GATHERED_PARAM_CONTEXT_DEPTH_ATTR")
        require_names(offload, "module", "partition_all_parameters")
        self._offload, self._served, self._roundable = offload, served, roundable
        self._source, self._on_arrival = source, on_arrival
        self._params = [param for param in offload.module.parameters() if hasattr(param, "ds_tensor")]
        require_names(self._params[0], "all_gather", "all_gather_coalesced", "partition")
        self._last_rounded: set[Any] = set()
        self._outermost = Outermost(self._follow)
        # ZeRO gathers on a stream that does not wait for the one that writes the weights.
        self._turns = streams.StreamOrder(device)
        self.before_forward: Callable[[], None] = lambda: None

    def attach(self, undo: ExitStack) -> None:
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
            (module for module in modules if any(param in self._served for param in module.parameters())),
            undo,
        )

    def holds_rounded(self, param: Any) -> bool:
        return param in self._last_rounded and param.ds_status == ZeroParamStatus.AVAILABLE

    def start_afresh(self) -> None:
        """For when any weight may have changed, and no module runs. An interrupt may have cut one short."""
        self._outermost.forget()
        self._source.doubt(self._served)

    def _fetch(self, stock: Any, params: Iterable[Any], *args: Any, **kwargs: Any) -> Any:
        """ZeRO's gather for a module that is about to run. Its order of `params` differs by rank."""
        by_dtype: dict[torch.dtype, list[Any]] = {}
        exact: list[Any] = []
        for param in sorted(params, key=lambda param: param.ds_id):
            is_ours = param in self._served and not is_held_by_user(param)
            (by_dtype.setdefault(param.ds_tensor.dtype, []) if is_ours else exact).append(param)
        self._last_rounded.difference_update(exact)
        self._turns.take()
        handles = [stock(exact, *args, **kwargs)] if exact else []
        return MultipleAllGatherHandles([*handles, *map(self._start, by_dtype.values())])

    def _start(self, params: list[Any]) -> "_Handle":
        for param in params:
            if param.ds_status != ZeroParamStatus.NOT_AVAILABLE:
                raise RuntimeError(f"{self._served[param]} is gathered already: {param.ds_summary()}")
        # What an evaluation gathers may stay for training, which can do nothing with an inference tensor.
        with torch.inference_mode(False), torch.no_grad():
            rows = self._source.start(params)
        for param in params:
            param.ds_status = ZeroParamStatus.INFLIGHT
        return _Handle(functools.partial(self._finish, params, rows))

    def _finish(self, params: list[Any], wait: Rows) -> None:
        """ZeRO's order of waiting differs by rank, so nothing here may involve another."""
        rows = wait()
        streams.record_on_current(rows)
        with torch.inference_mode(False), torch.no_grad():
            chunks = rows.split([param.partition_numel() for param in params], dim=1)
            for param, chunk in zip(params, chunks, strict=True):
                param.data = chunk.contiguous().view(-1)[: param.ds_numel].view(param.ds_shape)
                param.ds_status = ZeroParamStatus.AVAILABLE
                if param in self._roundable:
                    self._last_rounded.add(param)
                self._on_arrival(param)

    def _gather(self, param: Any, stock: Any, param_list: Any = None, *args: Any, **kwargs: Any) -> Any:
        """The gather of `GatheredParameters` and of checkpoints, and of a parameter used outside its module."""
        computing = (
            param_list is None and not args and not kwargs and (self._outermost.is_running or in_backward())
        )
        if computing and param in self._served and not is_held_by_user(param):
            if param.ds_status == ZeroParamStatus.NOT_AVAILABLE:
                self._turns.take()
                self._start([param]).wait()
            return None
        for each in [param] if param_list is None else param_list:
            if self.holds_rounded(each):
                streams.record_on_current(each.data)
                each.ds_status = ZeroParamStatus.NOT_AVAILABLE
            self._last_rounded.discard(each)
        return stock(param_list, *args, **kwargs)

    def _partition(
        self,
        param: Any,
        stock: Any,
        param_list: Any = None,
        hierarchy: int = 0,
        has_been_updated: bool = False,
        **kwargs: Any,
    ) -> None:
        if has_been_updated:
            params = [param] if param_list is None else param_list
            for each in filter(self.holds_rounded, params):
                raise LoCoError(
                    f"With weight_bits, {self._served[each]} holds rounded values, which must not replace its "
                    "exact ones. Edit it inside deepspeed.zero.GatheredParameters(..., modifier_rank=0)."
                )
            self._turns.take()
            self._source.doubt(params)
        stock(param_list, hierarchy, has_been_updated, **kwargs)

    def _follow(self, outermost: nn.Module | None) -> None:
        if outermost is not None:
            self.before_forward()
        self._turns.take()
        self._source.follow(outermost)


class _Handle:
    """ZeRO waits for it once for each of its parameters."""

    def __init__(self, finish: Callable[[], None]) -> None:
        self._unfinished = [finish]

    def wait(self, handle_dependency: bool = True) -> None:
        if self._unfinished:
            self._unfinished.pop()()


def is_held_by_user(param: Any) -> bool:
    """Inside `GatheredParameters`, whose end may write the parameter back."""
    return bool(getattr(param, partition_parameters.DS_Z3_GATHERED_PARAM_CONTEXT_DEPTH_ATTR, 0))
