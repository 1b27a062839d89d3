"""The ports that the other tests give to their servers cannot be taken from them."""

import errno
import os
import socket
from datetime import timedelta

import pytest
import torch.distributed as dist

from tests.ports import reserve_port
from tests.workers import run_ranks


def serve_on_a_port_that_others_cannot_take(port=None):
    port = port or int(os.environ["MASTER_PORT"])
    for address in ("127.0.0.1", "127.0.0.2"):
        with socket.socket() as other, pytest.raises(OSError) as refusal:
            other.bind((address, port))
        assert refusal.value.errno == errno.EADDRINUSE
    timeout = timedelta(seconds=30)
    server = dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False, timeout=timeout)
    server.set("key", "value")
    assert dist.TCPStore("127.0.0.1", port, timeout=timeout).get("key") == b"value"


def test_a_reserved_port_is_kept_for_the_store():
    serve_on_a_port_that_others_cannot_take(reserve_port())


def test_the_port_that_ranks_are_given_is_kept_for_the_store():
    run_ranks(serve_on_a_port_that_others_cannot_take, world=1, join=False)
