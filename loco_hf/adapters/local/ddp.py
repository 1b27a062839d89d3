"""Local steps under DDP."""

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
from loco_hf.comm.reducer import Reduction
from loco_hf.errors import LoCoError
from loco_hf.rounds.replica_group import ReplicaGroup
from loco_hf.rounds.shards import Bucket


class LocalDDP(Wrapper):
    """Gives DDP the replica group as its process group, so that its gradients and broadcasts stay there."""

    def __init__(self, adapter: DDPAdapter) -> None:
        self._ddp, self._names = adapter.wrapper_and_names
        ddp: Any = self._ddp
        require(ddp, "_update_process_group")
        require(ddp.reducer, "_push_all_rebuilt_params")
        require(ddp.module, "_non_persistent_buffers_set")
        if ddp.process_group.size() != dist.get_world_size():
            raise LoCoError("local_steps needs DDP over all ranks, and this one has a group of its own.")
        self.group, self.roots = ReplicaGroup(adapter.exchange, ddp.process_group), [ddp]
        self.sizes = [each.numel() for each in self._names]
        # Newer torches have renamed it, and warn of the old name.
        self._syncs_buffers = vars(ddp).get("forward_sync_buffers", vars(ddp).get("broadcast_buffers", True))
        self._bucket = functools.cache(functools.partial(Bucket, self.group.reducer))

    def weights(self) -> dict[str, Tensor]:
        """Return the parameters that DDP averages, which every rank holds in full."""
        return {name: each.detach() for each, name in self._names.items()}

    def buffers(self) -> dict[str, Tensor]:
        """Return the persistent buffers that DDP would broadcast in each forward pass."""
        ddp = self._ddp
        return {
            plain_name(path, name): buffer.detach()
            for path, module in (ddp.module.named_modules() if self._syncs_buffers else ())
            for name, buffer in module.named_buffers(recurse=False)
            if name not in module._non_persistent_buffers_set
            and f"{path}.{name}".lstrip(".") not in ddp.parameters_to_ignore
            and buffer.device == self.group.device
        }

    def frozen(self) -> dict[str, Tensor]:
        """Return the frozen parameters that DDP would keep equal, if they are plain tensors."""
        ddp = self._ddp
        return {
            plain_name(path, name): each.data
            for path, module in ddp.module.named_modules()
            for name, each in module.named_parameters(recurse=False)
            if each not in self._names
            and f"{path}.{name}".lstrip(".") not in ddp.parameters_to_ignore
            and type(each.data) is Tensor
            and each.device == self.group.device
        }

    def confine_to_group(self, undo: ExitStack) -> None:
        """Take over DDP's communication hook, and swap its process group for the replica group's."""
        ddp = self._ddp
        background = Background(self.group.device, use_thread=self.group.link.uses_send_recv)
        undo.callback(background.close)
        override(
            undo,
            PermanentHook.on(ddp) or PermanentHook(ddp),
            "reduce",
            functools.partial(self._reduce, background),
        )
        # Each group has ordered its buckets for itself. This has the next forward pass agree on one order again.
        undo.callback(ddp.reducer._push_all_rebuilt_params)
        undo.callback(ddp._update_process_group, ddp.process_group)
        ddp._update_process_group(self.group.process_group)

    def check_unchanged(self) -> None:
        """Raise `LoCoError` if the model is being run under DDP's `join()`."""
        if self._ddp._join_config.enable:
            raise LoCoError(
                "local_steps cannot be used under DDP's join(), since a rank that has joined would miss the rounds. "
                "Give all ranks the same number of batches, or leave local_steps unset."
            )

    def _reduce(self, background: Background, bucket: dist.GradBucket) -> Future[Tensor]:
        """Average a bucket over the replica group.

        torch's all-reduce would add in an order that depends on DDP's buckets, which differ after a resume.
        """
        self.reduces += 1
        buffer = bucket.buffer()
        if self.group.replicas is None:
            return background.pass_through(buffer)
        own_bucket = self._bucket(tuple((self._names[each], each.numel()) for each in bucket.parameters()))
        job = Reduction(own_bucket.layout, replicate=True)
        return background.submit(
            buffer, lambda: own_bucket.all_gather(self.group.reducer.sum_in_node(job, buffer), buffer)
        )
