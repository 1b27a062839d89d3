"""gloo's real collectives, ordered as torch runs them on NCCL, and held to NCCL's rules.

A blocking one runs on the current stream. Any other runs on its group's own stream, after what the current one has
queued; `wait()` makes the then current stream wait for it, and until then its tensors are kept alive.
"""

from collections import defaultdict

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from loco_hf.adapters.private import after_backward, in_backward
from tests.streams.simulator.memory import Finding, extent, has_memory
from tests.streams.simulator.operations import tensors_in
from tests.streams.simulator.places import here, is_within

_INTEGERS = (torch.bool, torch.uint8, torch.int8, torch.int32, torch.int64)
_NCCL_DTYPES = (*_INTEGERS, torch.float16, torch.bfloat16, torch.float32, torch.float64)


class Collectives:
    def __init__(self, timeline, memory, host, findings):
        self._timeline, self._memory, self._host, self._findings = timeline, memory, host, findings
        self._streams = defaultdict(timeline.new_stream)
        self._in_flight = {}

    def launched(self, name, given, result):
        """`given` has the arguments by name. The first is the output, or for `send` the input."""
        first, *others = map(tensors_in, given.values())
        inputs = [tensor for each in others for tensor in each]
        reads, writes = (first, []) if name == "send" else (inputs, first)
        group = dist.ProcessGroup.unbox(given["process_group"])
        if problem := _refusal(name, reads, writes, group.rank()):
            self._findings.add(Finding(f"NCCL takes no {problem}", here(), here()))
        # What C++ starts, as in DDP's reducer, it also waits for out of our sight.
        if not given.get("async_op", True) or not is_within("distributed_c10d.py"):
            self._memory.kernel(reads, writes)
            return
        stream = self._streams[group]
        stream.wait_stream(self._timeline.current())
        self._memory.kernel(reads, writes, stream=stream)
        work = dist.Work.unbox(result[-1] if isinstance(result, tuple) else result)
        self._in_flight[work] = stream.record_event(), reads + writes

    def install(self, patch):
        original_wait = dist.Work.wait

        def wait(work, *args, **kwargs):
            if work in self._in_flight:
                self._in_flight.pop(work)[0].wait()
            with self._host.paused():
                return original_wait(work, *args, **kwargs)

        patch.setattr(dist.Work, "wait", wait)
        _show_ddp_waits(patch)


def _show_ddp_waits(patch):
    """DDP waits for a hook's futures in C++: at the end of backward, or on a rank that has joined, after the last."""
    register, shadow = (
        DistributedDataParallel.register_comm_hook,
        DistributedDataParallel._match_all_reduce_for_bwd_pass,
    )
    futures = []

    def wait_for_all():
        while futures:
            futures.pop(0).wait()

    def register_comm_hook(ddp, state, hook):
        def noting(state, bucket):
            futures.append(hook(state, bucket))
            if in_backward():
                after_backward(wait_for_all)
            return futures[-1]

        register(ddp, state, noting)
        ddp._comm_hooks[-1] = hook, state

    def match_all_reduce(ddp):
        shadow(ddp)
        wait_for_all()

    def set_work(reducer, work, *args):
        # The count of ranks that have not joined, which the reducer waits for before it reads it.
        work.wait()
        original_set_work(reducer, work, *args)

    original_set_work = dist.Reducer._set_forward_pass_work_handle
    patch.setattr(dist.Reducer, "_set_forward_pass_work_handle", set_work)
    patch.setattr(DistributedDataParallel, "register_comm_hook", register_comm_hook)
    patch.setattr(DistributedDataParallel, "_match_all_reduce_for_bwd_pass", match_all_reduce)


def _refusal(name, reads, writes, rank):
    for tensor in reads + writes:
        if tensor.dtype not in _NCCL_DTYPES:
            return str(tensor.dtype)
        if not tensor.is_contiguous():
            return "tensor with gaps"
    for source in filter(has_memory, reads):
        for out in filter(has_memory, writes):
            if _overlap(source, out) and not _is_in_place(name, source, out, rank):
                return "input that overlaps the output"
    return None


def _overlap(one, other):
    (start, end), (first, last) = extent(one), extent(other)
    return one.untyped_storage() is other.untyped_storage() and start < last and first < end


def _is_in_place(name, source, out, rank):
    """The smaller must be this rank's part of the larger, or the two the same. An all-to-all has no such form."""
    part, whole = sorted((source, out), key=torch.numel)
    offset = 0 if part.numel() == whole.numel() else rank * part.nbytes
    return "alltoall" not in name and part.data_ptr() == whole.data_ptr() + offset
