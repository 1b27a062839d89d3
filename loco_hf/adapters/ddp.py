"""DDP: each bucket's all-reduce, compressed in both directions."""

import functools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import accumulate
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from loco_hf.adapters.base import (
    Adapter,
    check_dtypes,
    plain_name,
    refuse_second_hook,
    refuse_weight_bits,
    submodules,
)
from loco_hf.adapters.private import override, require
from loco_hf.comm.background import Background
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError


class DDPAdapter(Adapter):
    name = "DDP"

    @staticmethod
    def serves(model: Any) -> bool:
        return bool(submodules(model, DistributedDataParallel))

    def __init__(self, model: Any, config: LoCoConfig, node_names: Sequence[str]) -> None:
        refuse_weight_bits(config, "DDP sends no weights. Use FSDP2")
        (_, ddp), *others = submodules(model, DistributedDataParallel)
        if others:
            raise LoCoError("The model holds several DDP wrappers. Install one LoCoPlugin on each.")
        self._ddp = ddp
        self._switch = _find_switch(ddp)
        named = [(plain_name(name), parameter) for name, parameter in ddp.module.named_parameters()]
        trainable = [(name, parameter) for name, parameter in named if parameter.requires_grad]
        check_dtypes(parameter.dtype for _, parameter in trainable)
        _check_plain(ddp, [parameter for _, parameter in trainable])
        self._names = {id(parameter): name for name, parameter in named}

        self.exchange = Exchange(config, node_names, trainable[0][1].device)
        self._reducer = self.exchange.reducer(ddp.process_group)
        self._background = Background(self.exchange.device)
        # DDP rebuilds its buckets once, so this stays small.
        self._layout = functools.cache(self._make_layout)
        everything = self._make_layout(tuple((name, parameter.numel()) for name, parameter in trainable))
        self._reducer.prepare(everything, replicate=True)
        self._unsent: set[int] = set()

    def attach(self, optimizer: Any, undo: ExitStack) -> None:
        switch = self._switch
        if switch is None:
            switch = _Switch(self._ddp.process_group)
            self._ddp.register_comm_hook(switch, _loco_hook)
        undo.callback(self._background.close)
        override(undo, switch, "reduce", self._reduce)

    def has_gradients_under_way(self) -> bool:
        return bool(self._unsent)

    def _reduce(self, bucket: dist.GradBucket) -> Future[Tensor]:
        buffer, parameters = bucket.buffer(), bucket.parameters()
        # `.grad` keeps the sum until the last micro-batch, unless DDP may leave a parameter out of that one.
        may_skip = self._ddp.find_unused_parameters or self._ddp.static_graph
        if not may_skip and self.exchange.should_hold(self._reducer):
            self._unsent.update(map(id, parameters))
            return self._background.submit(lambda: None, buffer)
        self._unsent.difference_update(map(id, parameters))
        layout = self._layout(tuple((self._names[id(each)], each.numel()) for each in parameters))
        job = Reduction(layout, replicate=True)
        return self._background.submit(lambda: self._reducer.reduce(job, buffer, buffer), buffer)

    def _make_layout(self, sizes: tuple[tuple[str, int], ...]) -> Layout:
        starts = accumulate((size for _, size in sizes), initial=0)
        return self._reducer.deal(
            (name, start, size) for (name, size), start in zip(sizes, starts, strict=False)
        )


class _Switch:
    """DDP cannot give a hook back, so after `remove()` ours stays and does the stock all-reduce."""

    reduce: Callable[[dist.GradBucket], Future[Tensor]] | None = None

    def __init__(self, group: dist.ProcessGroup) -> None:
        self.group = group


def _loco_hook(state: _Switch, bucket: dist.GradBucket) -> Future[Tensor]:
    if state.reduce is not None:
        return state.reduce(bucket)
    buffer = bucket.buffer().mul_(1 / state.group.size())
    work = dist.all_reduce(buffer, group=state.group, async_op=True)
    future: Future[Tensor] = work.get_future().then(lambda done: done.value()[0])
    return future


def _find_switch(ddp: Any) -> _Switch | None:
    """The switch left by an earlier install, if any. Any other hook is refused."""
    require(ddp, "_comm_hooks", "_get_ddp_logging_data", "_use_python_reducer", "_delay_all_reduce_params")
    if ddp._use_python_reducer:
        raise LoCoError(
            "DDP's Python reducer calls no bucket hook. Unset torch._dynamo.config.optimize_ddp='python_reducer'."
        )
    if ddp._delay_all_reduce_params:
        raise LoCoError("DDP reduces `delay_all_reduce_named_params` past its hook. Leave that argument out.")
    for hook, state in ddp._comm_hooks:
        if isinstance(state, _Switch) and state.reduce is None:
            return state
        raise refuse_second_hook("DDP", hook)
    if builtin := ddp._get_ddp_logging_data().get("comm_hook"):
        raise refuse_second_hook("DDP", builtin)
    return None


def _check_plain(ddp: Any, parameters: list[Any]) -> None:
    for path, module in ddp.module.named_modules():
        if getattr(module, "sparse", False) is True and any(p.requires_grad for p in module.parameters()):
            raise LoCoError(
                f"LoCo cannot compress the sparse gradient of {path}. Build it with sparse=False."
            )
    if len({parameter.device for parameter in parameters}) > 1:
        raise LoCoError("The DDP model is spread over several devices. Give each process one device.")
    if any(hasattr(parameter, "to_local") for parameter in parameters):
        raise LoCoError("LoCo cannot serve DDP over sharded parameters. Use FSDP2 with a 2-D mesh instead.")
