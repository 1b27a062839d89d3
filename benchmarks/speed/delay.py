"""Give a link latency by passing each packet between two TUN devices after a delay. Not every kernel has `netem`.

It runs as a script, in a process of its own that imports nothing heavy, and ends when its input closes.
"""

import contextlib
import os
import select
import sys
import time
from collections import deque

MAX_PACKET = 1 << 16


def relay(seconds: float, ends: list[int]) -> None:
    """Pass packets both ways between the file descriptors `ends`, each `seconds` late, until stdin closes."""
    queues: list[deque[tuple[float, bytes]]] = [deque(), deque()]
    while True:
        due = min((queue[0][0] for queue in queues if queue), default=None)
        wait = None if due is None else max(0.0, due - time.monotonic())
        ready = select.select([sys.stdin, *ends], [], [], wait)[0]
        if sys.stdin in ready:
            return
        for end, other, queue in zip(ends, reversed(ends), queues, strict=True):
            with contextlib.suppress(BlockingIOError):
                while end in ready:
                    packet = os.read(end, MAX_PACKET)
                    queue.append((time.monotonic() + seconds, packet))
            while queue and queue[0][0] <= time.monotonic():
                # A device that is not up yet refuses packets.
                with contextlib.suppress(OSError):
                    os.write(other, queue.popleft()[1])


if __name__ == "__main__":
    # A real link does not wait for a free core, so this process comes first.
    with contextlib.suppress(PermissionError):
        os.nice(-10)
    relay(float(sys.argv[1]), list(map(int, sys.argv[2:])))
