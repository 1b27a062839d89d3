"""Two hosts on one machine: network namespaces joined by a link whose rate and latency can be set."""

import ctypes
import dataclasses
import fcntl
import os
import shutil
import struct
import subprocess
import sys
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from benchmarks.speed import delay

INTERFACE = "link0"
CLONE_NEWNET = 0x40000000
# An idle link saves up one burst, which then passes at once. A wire cannot do that, so it is kept small.
BURST_SECONDS, MIN_BURST_BYTES = 0.001, 16384
QUEUE_MILLISECONDS = 50
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
# Jumbo frames, since each delayed packet takes some of the CPU time that the hosts train with.
DELAYED_MTU, DELAYED_QUEUE = 9000, 10000


class NoNamespaces(RuntimeError):
    """This machine or user cannot make the hosts."""


@dataclasses.dataclass(frozen=True)
class Host:
    """One end of the link. It can be pickled, and entered by any process of this user."""

    namespace: str
    address: str
    round_trip_seconds: float = 0

    def enter(self) -> None:
        """Move this thread, and all that it starts from now on, to the host. gloo then uses the link."""
        self._join()
        os.environ["GLOO_SOCKET_IFNAME"] = INTERFACE

    def shape(self, mbit: float | None) -> None:
        """Limit what this host sends to `mbit` Mbit/s, or with None lift the limit."""
        rule = "noqueue"
        if mbit is not None:
            burst = max(MIN_BURST_BYTES, round(mbit * 1e6 / 8 * BURST_SECONDS))
            rule = f"tbf rate {round(mbit * 1e6)}bit burst {burst} latency {QUEUE_MILLISECONDS}ms"
        self.run("tc", "qdisc", "replace", "dev", INTERFACE, "root", *rule.split())

    def run(self, *command: str) -> None:
        """Run a command on this host, and raise `NoNamespaces` if it fails."""
        self.call(_run, *command)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call `function` in a thread on this host, and return its result."""
        with ThreadPoolExecutor(1, initializer=self._join) as inside:
            return inside.submit(function, *args).result()

    def _join(self) -> None:
        with open(self.namespace, "rb") as handle:
            if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), CLONE_NEWNET) != 0:
                raise NoNamespaces(f"Cannot enter a network namespace: {os.strerror(ctypes.get_errno())}.")


@contextmanager
def two_hosts(
    mbit: float | None = None, round_trip_seconds: float | None = None
) -> Iterator[tuple[Host, Host]]:
    """Yield two hosts that reach only each other, at `mbit` Mbit/s each way or unshaped, with or without latency.

    The latency is fixed, since TCP remembers it: BBR keeps to the window of a shorter round trip for ten seconds.
    The namespaces lose their names at once and live on as open files, so even a kill leaves nothing behind.
    """
    if not (shutil.which("ip") and shutil.which("tc")):
        raise NoNamespaces("Network namespaces need Linux with `ip` and `tc`. Install iproute2.")
    names = [f"loco-{uuid.uuid4().hex[:12]}" for _ in range(2)]
    with ExitStack() as handles:
        hosts = []
        with ExitStack() as named:
            for number, name in enumerate(names, start=1):
                _run("ip", "netns", "add", name)
                named.callback(_run, "ip", "netns", "delete", name)
                handle = handles.enter_context(open(f"/var/run/netns/{name}", "rb"))
                namespace = f"/proc/{os.getpid()}/fd/{handle.fileno()}"
                hosts.append(Host(namespace, f"10.0.0.{number}", round_trip_seconds or 0))
            if round_trip_seconds is None:
                near, far = (("name", INTERFACE, "netns", name) for name in names)
                _run("ip", "link", "add", *near, "type", "veth", "peer", *far)
            else:
                _join_with_delay(hosts, round_trip_seconds, handles)
        for host in hosts:
            host.run("ip", "address", "add", f"{host.address}/24", "dev", INTERFACE)
            host.run("ip", "link", "set", "dev", INTERFACE, "up")
            host.run("ip", "link", "set", "dev", "lo", "up")
            if mbit is not None:
                host.shape(mbit)
        yield hosts[0], hosts[1]


def _join_with_delay(hosts: list[Host], round_trip_seconds: float, handles: ExitStack) -> None:
    ends = []
    for host in hosts:
        ends.append(host.call(_make_tun))
        handles.callback(os.close, ends[-1])
        host.run("ip", "link", "set", INTERFACE, "mtu", str(DELAYED_MTU), "txqueuelen", str(DELAYED_QUEUE))
    command = [sys.executable, "-I", delay.__file__, str(round_trip_seconds / 2), *map(str, ends)]
    relay = handles.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=ends))
    handles.callback(relay.kill)


def _make_tun() -> int:
    try:
        end = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(end, TUNSETIFF, struct.pack("16sH22x", INTERFACE.encode(), TUN_WITHOUT_HEADER))
    except OSError as error:
        raise NoNamespaces(f"A link with latency needs /dev/net/tun: {error}.") from error
    return end


def bytes_sent(interface: str = INTERFACE) -> int:
    """Return the bytes that the kernel has sent from this thread's host, with headers and acknowledgements."""
    for line in Path("/proc/thread-self/net/dev").read_text().splitlines()[2:]:
        name, counters = line.split(":")
        if name.strip() == interface:
            return int(counters.split()[8])
    raise ValueError(f"This host has no network interface named {interface!r}.")


def _run(*command: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    if done.returncode != 0:
        raise NoNamespaces(
            f"`{' '.join(command)}` failed: {done.stderr.strip()}. Making hosts needs root (in a container, "
            "the capabilities NET_ADMIN and SYS_ADMIN) and a kernel with veth and tbf."
        )
