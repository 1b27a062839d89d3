"""Who is taken for dead, and who is not. `test_kills.py` freezes a node under torchrun."""

import os
import signal
import time

import pytest
import torch
import torch.distributed as dist

from benchmarks.speed.network import bytes_sent
from loco_hf import LoCoConfig, LoCoPlugin, recover
from loco_hf.elastic import heartbeat
from tests.links import hosts_or_skip
from tests.workers import run_ranks

TIMEOUT = 3


def one_is_silent(how):
    heartbeat.start(TIMEOUT)
    if dist.get_rank() == 1 and how == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if dist.get_rank() == 1 and how == "finished":
        heartbeat.stop()
        return "finished"
    if dist.get_rank() == 1 and how == "interrupted":
        try:
            raise KeyboardInterrupt
        except KeyboardInterrupt:
            return heartbeat.stop()
    # As in a collective of NCCL, which does not notice that its peer has died.
    time.sleep(3 * TIMEOUT)
    return "went on"


@pytest.mark.parametrize("how", ["killed", "interrupted"])
def test_a_worker_exits_when_another_falls_silent(how):
    results = run_ranks(one_is_silent, how, may_die=(0, 1))
    assert results == [None, None] and "no sign of life from rank 1" in results.output[0]


def test_a_worker_that_has_finished_is_not_taken_for_dead():
    assert run_ranks(one_is_silent, "finished") == ["went on", "finished"]


def over_a_slow_link(hosts, folder):
    host = hosts[rank := int(os.environ["RANK"])]
    host.enter()
    # The heartbeats share the link with the round.
    dist.init_process_group("gloo", f"tcp://{hosts[0].address}:29500", rank=rank, world_size=2)
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1500, 1500))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    config = LoCoConfig(local_steps=1, outer_step="mean", elastic=True, elastic_timeout=TIMEOUT)
    loco = LoCoPlugin(config).install(model, optimizer)
    recover(loco, folder=folder / str(rank))
    host.shape(mbit=1)
    before = bytes_sent()
    model(torch.randn(4, 1500)).square().mean().backward()
    optimizer.step()
    loco.remove()
    return 8e-6 * (bytes_sent() - before)


def test_a_round_that_fills_the_link_for_several_timeouts_is_not_taken_for_silence(tmp_path):
    with hosts_or_skip() as hosts:
        megabits = run_ranks(over_a_slow_link, hosts, tmp_path, per_node=1, join=False)
    assert min(megabits) > 3 * TIMEOUT
