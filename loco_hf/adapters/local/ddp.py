"""DDP between rounds. It is given the node as its process group, so its broadcasts stay there too."""

import functools
from contextlib import ExitStack
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.futures import Future

from loco_hf.adapters.ddp.adapter import DDPAdapter
from loco_hf.adapters.ddp.hook import PermanentHook
from loco_hf.adapters.local.wrapper import Wrapper
from loco_hf.adapters.models import plain_name
from loco_hf.adapters.private import override, require
from loco_hf.comm.background import Background
from loco_hf.errors import LoCoError
from loco_hf.rounds.node import Node
from loco_hf.rounds.shares import Bucket


class LocalDDP(Wrapper):
    def __init__(self, adapter: DDPAdapter) -> None:
        self._ddp, self._names = adapter.served
        ddp: Any = self._ddp
        require(ddp, "_update_process_group")
        require(ddp.reducer, "_push_all_rebuilt_params")
        require(ddp.module, "_non_persistent_buffers_set")
        if ddp.process_group.size() != dist.get_world_size():
            raise LoCoError("local_steps needs DDP over all ranks, and this one has a group of its own.")
        self.node, self.roots = Node(adapter.exchange, ddp.process_group), [ddp]
        self.sizes = [each.numel() for each in self._names]
        # Newer torches have renamed it, and warn of the old name.
        self._syncs_buffers = vars(ddp).get("forward_sync_buffers", vars(ddp).get("broadcast_buffers", True))
        self._bucket = functools.cache(functools.partial(Bucket, self.node.reducer))

    def weights(self) -> dict[str, Tensor]:
        return {name: each.detach() for each, name in self._names.items()}

    def buffers(self) -> dict[str, Tensor]:
        ddp = self._ddp
        return {
            plain_name(path, name): buffer.detach()
            for path, module in (ddp.module.named_modules() if self._syncs_buffers else ())
            for name, buffer in module.named_buffers(recurse=False)
            if name not in module._non_persistent_buffers_set
            and f"{path}.{name}".lstrip(".") not in ddp.parameters_to_ignore
            and buffer.device == self.node.device
        }

    def keep_in_node(self, undo: ExitStack) -> None:
        ddp = self._ddp
        background = Background(self.node.device)
        undo.callback(background.close)
        override(
            undo,
            PermanentHook.on(ddp) or PermanentHook(ddp),
            "reduce",
            functools.partial(self._reduce, background),
        )
        # Each node has ordered its buckets for itself. This has the next forward pass agree on one order again.
        undo.callback(ddp.reducer._push_all_rebuilt_params)
        undo.callback(ddp._update_process_group, ddp.process_group)
        ddp._update_process_group(self.node.group)

    def check_unchanged(self) -> None:
        if self._ddp._join_config.enable:
            raise LoCoError(
                "local_steps cannot be used under DDP's join(), since a rank that has joined would miss the rounds. "
                "Give all ranks of a node the same number of batches, or leave local_steps unset."
            )

    def _reduce(self, background: Background, bucket: dist.GradBucket) -> Future[Tensor]:
        """Not torch's all-reduce, whose order of adding follows DDP's buckets, which differ after a resume."""
        self.reduces += 1
        buffer = bucket.buffer()
        if self.node.copies is None:
            return background.pass_through(buffer)
        ours = self._bucket(tuple((self._names[each], each.numel()) for each in bucket.parameters()))
        return background.submit(
            lambda: ours.spread(self.node.reducer.hold(ours.layout, buffer, None), buffer), buffer
        )
