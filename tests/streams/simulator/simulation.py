"""`simulated_gpu()`: gives the CPU streams, so that LoCo and the wrappers take their GPU branches, and watches them.

It finds races (see `memory`), use after free, collectives that NCCL would refuse, and LoCo's waits for the device.
It judges by the order that CUDA promises, so a fault shows on every run, and not only on an unlucky one.
"""

import contextlib
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import pytest
import torch

from loco_hf.comm import link, streams
from tests.streams.simulator import kernels
from tests.streams.simulator.collectives import Collectives
from tests.streams.simulator.host import Host
from tests.streams.simulator.memory import Memory
from tests.streams.simulator.operations import Operations
from tests.streams.simulator.places import here
from tests.streams.simulator.timeline import Future, Timeline


@dataclass
class Report:
    findings: set = field(default_factory=set)
    waits: dict = field(default_factory=lambda: defaultdict(Counter))
    """For each phase, how often LoCo's code made the host wait, by place."""
    phase: str = "setup"
    """Set by the test as it goes."""
    busy_streams: int = 0

    def note_wait(self):
        if (place := here()).is_loco:
            self.waits[self.phase][str(place)] += 1


@contextlib.contextmanager
def simulated_gpu():
    """Build the model inside it. `torch.cpu` then has working streams and events."""
    report = Report()
    timeline = Timeline(report.note_wait)
    memory = Memory(timeline, report.findings)
    host = Host(timeline, memory)
    collectives = Collectives(timeline, memory, host, report.findings)
    with pytest.MonkeyPatch.context() as patch:
        _give_streams(patch, timeline)
        _give_allocator(patch, memory)
        host.install(patch)
        collectives.install(patch)
        kernels.install(patch, memory, host)
        with Operations(memory, host, collectives):
            yield report
    report.busy_streams = sum(stream in stream.clock for stream in timeline.streams)


def _give_streams(patch, timeline):
    patch.setattr(streams, "current", timeline.current)
    patch.setattr(streams, "side", timeline.new_stream)
    patch.setattr(streams, "future", lambda _: Future(timeline))
    patch.setattr(link, "SEND_RECV_BACKENDS", ())
    patch.setattr(torch.cpu, "Stream", timeline.new_stream)
    patch.setattr(torch.cpu, "Event", timeline.new_event)
    patch.setattr(torch.cpu, "stream", timeline.use)
    for module in (torch.cpu, torch.accelerator):
        patch.setattr(module, "current_stream", timeline.current)
        patch.setattr(module, "synchronize", timeline.synchronize)


def _give_allocator(patch, memory):
    original_resize = torch.UntypedStorage.resize_

    def resize_(storage, size):
        original_resize(storage, size)
        memory.resized(storage)
        return storage

    patch.setattr(torch.UntypedStorage, "resize_", resize_)
    patch.setattr(torch.Tensor, "record_stream", lambda tensor, stream: memory.record_stream(tensor, stream))
    # FSDP1 leaves CPU tensors out.
    for name, module in list(sys.modules.items()):
        if name.startswith("torch.distributed.fsdp") and hasattr(module, "_no_dispatch_record_stream"):
            patch.setattr(module, "_no_dispatch_record_stream", memory.record_stream)
