"""The communication hook that stays on a DDP model for good, since DDP cannot unregister one."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future

from loco_hf.adapters.private import in_backward

_hooks: weakref.WeakKeyDictionary[Any, weakref.ref["PermanentHook"]] = weakref.WeakKeyDictionary()


class PermanentHook:
    """Calls `reduce` for each bucket while LoCo is installed, and otherwise all-reduces as DDP would."""

    reduce: Callable[[dist.GradBucket], Future[Tensor]] | None = None
    """LoCo's exchange, while it is installed."""

    def __init__(self, ddp: Any) -> None:
        self._ddp = weakref.proxy(ddp)
        self.active_ranks: Tensor | None = None
        """What to divide this pass's sum by, where ranks that have joined do not count."""
        ddp.register_comm_hook(self, _loco_hook)
        # This list goes into copies and pickles of the model, which have no hook. DDP's reducer keeps us alive.
        ddp._comm_hooks.remove((_loco_hook, self))
        _hooks[ddp] = weakref.ref(self)

    @staticmethod
    def on(ddp: Any) -> "PermanentHook | None":
        """Return the hook that an earlier install left on `ddp`, or None."""
        return _hooks[ddp]() if ddp in _hooks else None

    def __call__(self, bucket: dist.GradBucket) -> Future[Tensor]:
        """Start one bucket's all-reduce."""
        ddp, buffer = self._ddp, bucket.buffer()
        if bucket.index() == 0:
            self.active_ranks = None
            if ddp._join_config.enable and not ddp._divide_by_initial_world_size:
                # DDP has this count too, but tells no hook. A rank that has joined calls us outside backward.
                self.active_ranks = torch.full((), float(in_backward()), device=buffer.device)
                dist.all_reduce(self.active_ranks, group=ddp.process_group)
        if self.reduce is not None:
            return self.reduce(bucket)
        buffer.mul_(1 / (ddp.process_group.size() if self.active_ranks is None else self.active_ranks))
        work = dist.all_reduce(buffer, group=ddp.process_group, async_op=True)
        future: Future[Tensor] = work.get_future().then(lambda done: done.value()[0])
        return future


def _loco_hook(state: PermanentHook, bucket: dist.GradBucket) -> Future[Tensor]:
    return state(bucket)
