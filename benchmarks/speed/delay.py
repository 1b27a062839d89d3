"""A link's latency: passes packets between two TUN devices, each after a delay. Not every kernel has `netem`.

It runs as a script, in a process of its own that imports nothing heavy, and ends when its input closes.
"""

import contextlib
import mmap
import os
import select
import struct
import sys
import time
from collections import deque

SECONDS = struct.Struct("d")
MAX_PACKET = 1 << 16


def relay(ends: list[int], settings: list[int]) -> None:
    """Each of `settings` is a file with the delay of what one end sends, which may change at any time."""
    delays = [mmap.mmap(file, SECONDS.size) for file in settings]
    queues: list[deque[tuple[float, bytes]]] = [deque(), deque()]
    while True:
        due = min((queue[0][0] for queue in queues if queue), default=None)
        wait = None if due is None else max(0.0, due - time.monotonic())
        ready = select.select([sys.stdin, *ends], [], [], wait)[0]
        if sys.stdin in ready:
            return
        for end, other, queue, delay in zip(ends, reversed(ends), queues, delays, strict=True):
            with contextlib.suppress(BlockingIOError):
                while end in ready:
                    packet = os.read(end, MAX_PACKET)
                    queue.append((time.monotonic() + SECONDS.unpack(delay)[0], packet))
            while queue and queue[0][0] <= time.monotonic():
                # A device that is not up yet refuses packets.
                with contextlib.suppress(OSError):
                    os.write(other, queue.popleft()[1])


if __name__ == "__main__":
    # A wire does not wait for a core.
    with contextlib.suppress(PermissionError):
        os.nice(-10)
    files = list(map(int, sys.argv[1:]))
    relay(files[:2], files[2:])
