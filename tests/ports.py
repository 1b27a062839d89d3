"""Ports for the servers that tests start.

A port that was only seen to be free may be gone before the server listens, since the ranks of the other running
test take ports all the time. So a socket stays bound to it without listening. Linux then gives the port to nobody
who asks for a free one, and still lets a server have it that sets SO_REUSEADDR, as torch's store does.
"""

import atexit
import socket
from contextlib import ExitStack, contextmanager

_until_exit = ExitStack()
atexit.register(_until_exit.close)


@contextmanager
def holding_port():
    """Yield a port that is kept for a server until the block ends."""
    # The store listens on every address, so the port must be free on all of them.
    family = socket.AF_INET6 if socket.has_dualstack_ipv6() else socket.AF_INET
    with socket.socket(family) as holder:
        if family == socket.AF_INET6:
            holder.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("", 0))
        yield holder.getsockname()[1]


def reserve_port():
    """Return a port that is kept for a server until this process ends."""
    return _until_exit.enter_context(holding_port())
