"""Running ranks on two hosts, and counting in the kernel what crosses the link between them."""

import functools
import os
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
import torch.distributed as dist

from benchmarks.speed.network import NoNamespaces, bytes_sent, two_hosts
from tests.workers import ON_GPU, run_ranks


@contextmanager
def hosts_or_skip(**link):
    """Two hosts. Where there can be none the test is skipped, but in CI it fails."""
    if ON_GPU:
        pytest.skip("NCCL would bypass the link between namespaces")
    with ExitStack() as stack:
        try:
            hosts = stack.enter_context(two_hosts(**link))
        except NoNamespaces as error:
            (pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip)(str(error))
        yield hosts


def run_on_two_hosts(function, *args, per_host=1, **kwargs):
    """`run_ranks` with `per_host` ranks on each host."""
    with hosts_or_skip() as hosts:
        enter = functools.partial(_enter, hosts, per_host)
        return run_ranks(function, *args, world=2 * per_host, per_node=per_host, enter=enter, **kwargs)


def bytes_across(action):
    """On every rank: call `action()`, and return the bytes that this rank's host sent meanwhile."""
    dist.barrier()
    before = bytes_sent()
    # No rank of this host may start sending before all have read the counter.
    dist.barrier()
    action()
    dist.barrier()
    after = bytes_sent()
    dist.barrier()
    return after - before


def bits_per_value(sent, values):
    """A host's bytes as bits a value, without the factor (N-1)/N, which is a half."""
    return 8 * sent / values * 2


def _enter(hosts, per_host, rank):
    hosts[rank // per_host].enter()
    # The link loses nothing, but TCP's loss probes take a peer that waits for a core for a lost packet, and send
    # 64 kB again. This turns them off on this host alone; some containers do not allow it.
    with suppress(OSError):
        Path("/proc/sys/net/ipv4/tcp_early_retrans").write_text("0")
    os.environ["MASTER_ADDR"] = hosts[0].address
