"""Real kills under torchrun's agents. A node kills itself at a chosen point, with all of its processes."""

import itertools
import os
import signal
import time
import zlib

import psutil
import pytest
import torch.distributed as dist
from torch.distributed.elastic.agent.server import SimpleElasticAgent
from transformers import TrainerCallback

from benchmarks.elastic.cluster import Cluster, own_folder, record
from loco_hf import recover
from loco_hf.elastic import snapshot, transfer
from loco_hf.rounds.round import Round
from tests.elastic.programs import ELASTIC, INTERVAL, build
from tests.training import weights
from tests.workers import ON_GPU

pytestmark = [pytest.mark.slow, pytest.mark.skipif(ON_GPU, reason="the nodes would share their GPUs")]

STEPS, FATAL_STEP, WAITING_STEP = 40, 12, 26
# Where a node may die, and in which call of that function.
POINTS = {
    "prepare": (Round, "prepare", 3),
    "perform": (Round, "_take_outer_step", 3),
    "commit": (Round, "_count", 3),
    "write": (snapshot, "_write", 4),
    "transfer": (transfer, "_exchange", 3),
    "start": (dist, "init_process_group", 1),
}


def die(number=signal.SIGKILL):
    record("death")
    agent = psutil.Process(os.getppid())
    for each in sorted((agent, *agent.children()), key=lambda each: each.pid == os.getpid()):
        each.send_signal(number)


def die_in(owner, name, fatal_call):
    original, calls = getattr(owner, name), []

    def counted(*args, **kwargs):
        calls.append(None)
        if len(calls) == fatal_call:
            die()
        return original(*args, **kwargs)

    setattr(owner, name, counted)


class Steps(TrainerCallback):
    def __init__(self, fate):
        self.fate = fate

    def on_step_begin(self, args, state, control, **_):
        record("step", step=state.global_step, size=dist.get_world_size())
        if state.global_step == FATAL_STEP + 2 and self.fate in ("step", "freeze"):
            die(signal.SIGKILL if self.fate == "step" else signal.SIGSTOP)
        # The run must not end before the test has had all of its nodes in it.
        while state.global_step == WAITING_STEP and not (own_folder().parent / "may_end").exists():
            time.sleep(0.05)


def worker(fate=None, kind="ddp"):
    transfer.CHUNK_BYTES = 1 << 16
    if fate in POINTS:
        die_in(*POINTS[fate])
    dist.init_process_group("gloo")
    trainer = build(own_folder(), kind, {**ELASTIC, "elastic_timeout": 5}, seed=os.getpid(), max_steps=STEPS)
    trainer.add_callback(Steps(fate))
    trainer.train(resume_from_checkpoint=recover(trainer))
    record(
        "end",
        step=trainer.state.global_step,
        weights=zlib.crc32(weights(trainer.model).numpy().tobytes()),
        local_rank=trainer.args.local_process_index,
    )


def is_waiting(cluster, name, size):
    last = cluster.events(name, "step")[-1:]
    return last and (last[0]["step"], last[0]["size"]) == (WAITING_STEP, size)


def finish(cluster, names, per_node=1):
    """Wait until these nodes train together, let them end, and check that they have one model."""
    cluster.wait_for(lambda: all(is_waiting(cluster, name, len(names) * per_node) for name in names))
    (cluster.root / "may_end").touch()
    cluster.wait_for(lambda: all(len(cluster.events(name, "end")) == per_node for name in names))
    ends = {
        (end["step"], end["local_rank"], end["weights"])
        for name in names
        for end in cluster.events(name, "end")
    }
    assert len(ends) == per_node and {step for step, *_ in ends} == {STEPS}


def most_steps_repeated(cluster, name):
    """The most steps that the node had begun before a restart, and took again."""
    begun = cluster.events(name, "step")
    by_worker = {
        each["pid"]: [event["step"] for event in begun if event["pid"] == each["pid"]] for each in begun
    }
    return max(before[-1] + 1 - after[0] for before, after in itertools.pairwise(by_worker.values()))


@pytest.mark.parametrize("fate", ["step", "prepare", "perform", "commit", "write", "freeze"])
def test_the_first_node_is_killed_and_later_a_new_one_joins_with_nothing(tmp_path, fate):
    with Cluster(tmp_path, worker) as cluster:
        for name in "abc":
            cluster.add(name, fate if name == "a" else None)
        cluster.wait_for(lambda: cluster.events("a", "death") and is_waiting(cluster, "b", 2))
        cluster.add("d")
        finish(cluster, "bcd")
        for name in "bc":
            assert most_steps_repeated(cluster, name) <= INTERVAL
            assert cluster.log(name).count("LoCo: lost the node") == 1
        assert cluster.events("d", "step")[0]["step"] == WAITING_STEP - WAITING_STEP % INTERVAL
        assert ("no sign of life" in cluster.log("b") + cluster.log("c")) or fate != "freeze"


def test_two_nodes_are_killed_at_once_with_the_model_sharded_inside_each(tmp_path):
    with Cluster(tmp_path, worker, per_node=2) as cluster:
        for name in "abc":
            cluster.add(name, None, "hsdp")
        cluster.wait_for(lambda: all(is_waiting(cluster, name, 6) for name in "abc"))
        cluster.kill("a", "c")
        cluster.add("d", None, "hsdp")
        finish(cluster, "bd", per_node=2)
        assert {each["step"] for each in cluster.events("d", "step")} == set(range(24, STEPS))
        assert cluster.log("b").count("LoCo: lost the node") == 2


@pytest.mark.parametrize("victim", ["sender", "receiver", "starter"])
def test_a_node_is_killed_while_a_new_one_joins(tmp_path, victim):
    with Cluster(tmp_path, worker) as cluster:
        cluster.add("a", "transfer" if victim == "sender" else None)
        cluster.add("b")
        cluster.wait_for(lambda: is_waiting(cluster, "b", 2))
        cluster.add("c", {"receiver": "transfer", "starter": "start"}.get(victim))
        dead = "a" if victim == "sender" else "c"
        death = cluster.wait_for(lambda: cluster.events(dead, "death"))[0]
        cluster.wait_for(lambda: cluster.events("b", "step")[-1]["time"] > death["time"])
        finish(cluster, "abc".replace(dead, ""))
        assert most_steps_repeated(cluster, "b") <= INTERVAL


def die_after_the_rendezvous():
    SimpleElasticAgent._assign_worker_ranks = lambda *_: os.kill(os.getpid(), signal.SIGKILL)


def test_a_node_that_dies_while_torchrun_restarts_costs_a_new_launch_and_no_more_steps(tmp_path):
    with Cluster(tmp_path, worker) as cluster:
        for name in "ab":
            cluster.add(name)
        cluster.wait_for(lambda: is_waiting(cluster, "b", 2))
        cluster.add("c", in_agent=die_after_the_rendezvous)
        cluster.wait_for(lambda: len({each["pid"] for each in cluster.events("b", "step")}) > 1)
        assert "torchrun failed" in cluster.log("b")
        finish(cluster, "ab")
        assert most_steps_repeated(cluster, "b") <= INTERVAL


def test_two_new_nodes_alone_do_not_begin_the_run_again(tmp_path):
    with Cluster(tmp_path, worker) as cluster:
        for name in "ab":
            cluster.add(name)
        cluster.wait_for(lambda: is_waiting(cluster, "b", 2))
        cluster.kill("a", "b")
        for name in "cd":
            cluster.add(name)
        cluster.wait_for(lambda: "none of these nodes has its state" in cluster.log("d"))
        assert not cluster.events("d", "step")
        cluster.add("b")
        finish(cluster, "bcd")
        assert min(each["step"] for each in cluster.events("d", "step")) >= WAITING_STEP - 2 * INTERVAL
