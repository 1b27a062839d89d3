"""Runs with kills at random moments, each beside an undisturbed run on as much data."""

import itertools
import random
import time
from unittest import mock

from benchmarks.elastic import script
from benchmarks.elastic.cluster import Cluster
from loco_hf.elastic import contents

STEPS, NODES = 480, 3
# The second kill, and each replacement, comes up to this long after the event before it.
LONGEST_DELAY_SECONDS = 20


def without_state(*arguments):
    """The control, which goes on from the right step, but with the weights and the optimizer of a new start."""
    with mock.patch.object(contents, "restore", lambda local, state, *_, **__: _restore_counts(local, state)):
        script.main(*arguments)


def _restore_counts(local, state):
    local.state.counts = type(local.state.counts)(**state["counts"])
    local.state.restart()


def measure(root, seed, worker=script.main):
    """Kill two of the first three nodes at random and replace each. Return figures of that run and its baseline."""
    draw = random.Random(seed)
    with Cluster(root / f"{worker.__name__}-{seed}", worker) as cluster:
        for name in "abc":
            cluster.add(name, STEPS, seed)
        first, second = draw.sample("abc", 2)
        step = draw.randrange(1, STEPS)
        cluster.wait_for(lambda: len(cluster.events(first, "step")) >= step)
        began, killed = time.monotonic(), 0
        replaced, later, replaced_later = (draw.uniform(0, LONGEST_DELAY_SECONDS) for _ in range(3))
        for at, name in sorted([(0, first), (replaced, "d"), (later, second), (later + replaced_later, "e")]):
            cluster.wait_for(lambda at=at: time.monotonic() - began >= at or _ends(cluster))
            if _ends(cluster):
                break
            if name in cluster.nodes:
                cluster.kill(name)
                killed += 1
            else:
                cluster.add(name, STEPS, seed)
        end = _finish(cluster)
        steps = sorted(
            (each for name in "abcde" for each in cluster.events(name, "step")), key=lambda each: each["time"]
        )
        batches = sum({each["step"]: each["size"] for each in steps}.values())
        figures = {
            "kills": killed,
            "starts": max(len(cluster.events(name, "recovered")) for name in cluster.nodes),
            "launches": 1 + max(cluster.log(name).count("torchrun failed") for name in "abc"),
            "most_repeated": _most_repeated([each["step"] for each in steps]),
            "last_step": end["step"],
            "loss": end["loss"],
        }
    baseline_steps = round(batches / NODES)
    with Cluster(root / f"{worker.__name__}-{seed}-undisturbed", script.main) as cluster:
        for name in "abc":
            cluster.add(name, baseline_steps, seed)
        return {**figures, "baseline_steps": baseline_steps, "baseline_loss": _finish(cluster)["loss"]}


def _ends(cluster):
    return [end for name in cluster.nodes for end in cluster.events(name, "end")]


def _finish(cluster):
    """Wait until all nodes of the last start have ended, and check that they have one model."""
    ends = cluster.wait_for(lambda: (ends := _ends(cluster)) and len(ends) >= ends[0]["size"] and ends, 300)
    if len({(each["step"], each["weights"]) for each in ends}) > 1:
        raise RuntimeError(f"The nodes ended with different models: {ends}")
    return ends[0]


def _most_repeated(steps):
    """Return how far any node has gone back behind the furthest step that any had taken."""
    return max(
        furthest + 1 - step
        for furthest, step in zip(itertools.accumulate(steps, max), steps[1:], strict=False)
    )
