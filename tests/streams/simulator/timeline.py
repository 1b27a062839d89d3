"""Streams, events and futures. Work really runs at once; these record what CUDA would promise about its order.

A clock says, for each stream, how many of its kernels are known to have ended.
"""

import contextlib

import torch


def _advance(clock, other):
    for stream, count in other.items():
        if clock.get(stream, 0) < count:
            clock[stream] = count


class Timeline:
    """One device. `on_host_wait` is called whenever the host waits for it."""

    def __init__(self, on_host_wait):
        self._on_host_wait = on_host_wait
        self.host_clock, self.streams = {}, []
        self.default = Stream(self)
        self.entered = [self.default]

    def current(self, device=None):
        return self.entered[-1]

    def new_stream(self, *_, **__):
        return Stream(self)

    def new_event(self, *_, **__):
        return Event(self)

    def use(self, stream):
        return contextlib.nullcontext() if stream is None else stream

    def synchronize(self, device=None):
        self.host_waits_for({stream: stream.clock.get(stream, 0) for stream in self.streams})

    def host_waits_for(self, clock):
        """All that is queued from now on, on any stream, comes after `clock`."""
        _advance(self.host_clock, clock)
        for stream in self.streams:
            _advance(stream.clock, clock)
        self._on_host_wait()


class Stream:
    def __init__(self, timeline):
        self._timeline, self.clock = timeline, dict(timeline.host_clock)
        timeline.streams.append(self)

    def launch(self):
        """Queue a kernel, and return its number."""
        number = self.clock[self] = self.clock.get(self, 0) + 1
        return number

    def is_after(self, other, number):
        return self.clock.get(other, 0) >= number

    def wait_stream(self, other):
        _advance(self.clock, other.clock)

    def wait_event(self, event):
        _advance(self.clock, event.clock)

    def record_event(self, event=None):
        event = event or Event(self._timeline)
        event.record(self)
        return event

    def synchronize(self):
        self._timeline.host_waits_for(self.clock)

    def __enter__(self):
        self._timeline.entered.append(self)

    def __exit__(self, *_):
        self._timeline.entered.pop()


class Event:
    def __init__(self, timeline):
        self._timeline, self.clock = timeline, {}

    def record(self, stream=None):
        self.clock = dict((stream or self._timeline.current()).clock)

    def wait(self, stream=None):
        (stream or self._timeline.current()).wait_event(self)

    def query(self):
        """The device is as late as it may be."""
        return all(self._timeline.host_clock.get(stream, 0) >= count for stream, count in self.clock.items())

    def synchronize(self):
        self._timeline.host_waits_for(self.clock)


class Future(torch.futures.Future):
    """As `Future(devices=[...])`: the stream that waits comes after the one that set the result, and keeps it."""

    def __init__(self, timeline):
        super().__init__()
        self._timeline, self._ready = timeline, timeline.new_event()

    def set_result(self, result):
        self._ready.record()
        super().set_result(result)

    def wait(self):
        result = super().wait()
        self._ready.wait()
        result.record_stream(self._timeline.current())
        return result
