"""The recommendation, against a brute-force search that shares only `predict` with the planner."""

import dataclasses
import functools
import itertools
import math
import random

import pytest

from loco_hf import LoCoConfig
from loco_hf.runs.cost import RUNTIMES, SHARDINGS, Cluster, Job, predict, search
from loco_hf.runs.cost.advice import advice_as_given, verdict
from loco_hf.runs.cost.plan import Plan
from loco_hf.runs.cost.search import Limits
from tests.runs.cost.measured import recorded_loss

SETTINGS = [{}, {"weight_bits": 8}, {"weight_bits": 4}, {"bits": 2}, {"bits": 1}, {"local_steps": 16}]
CONFIGS = [None, *(LoCoConfig(**each) for each in SETTINGS)]
measured = functools.cache(recorded_loss)


def draw(seed):
    pick = random.Random(seed).choice
    size, accumulation = pick([0.135e9, 1e9, 3e9, 8e9, 13e9, 34e9, 70e9]), pick([1, 1, 2, 3, 4])
    job = Job(
        size,
        accumulation * size * pick([0.2, 1, 4]) * 1.6e-10,
        sharding=pick(["full", "no-reshard", "optimizer", "ddp"]),
        trainable=pick([None, None, size / 400]),
        accumulation=accumulation,
        sync_each_batch=pick([False, True]),
        gradient_bits=pick([16, 16, 32]),
        optimizer_bytes=pick([8.0, 8.0, 0.0]),
        tokens=4096,
    )
    cluster = Cluster(
        pick([1, 2, 3, 4, 5, 8]),
        pick([1, 2, 4, 8, 8]),
        pick([0.1, 1, 10, 25, 100, 800]) * 1e9 / 8,
        pick([2e9, 20e9, 200e9]),
        pick([24e9, 40e9, 80e9, 141e9]),
        pick([0, 0, 1e-3, 0.04]),
    )
    return job, cluster, RUNTIMES[pick(["gpu", "gpu", "gpu", "cpu"])]


def every_setup(job, cluster, runtime):
    """Tokens a second and the rise in loss (None without LoCo) of all that fits, by what it is."""
    found, batch = {}, cluster.nodes * job.accumulation
    for nodes, sharding, config, syncs in itertools.product(
        range(1, cluster.nodes + 1), SHARDINGS, CONFIGS, (False, True)
    ):
        part = dataclasses.replace(cluster, nodes=nodes)
        loss = measured(config, sharding)
        if config and (loss is None or part.size == 1):
            continue
        if config and config.local_steps and (nodes == 1 or job.trainable):
            continue  # It was measured on several nodes, and without LoRA.
        if (sharding == "hsdp" and 1 in (nodes, part.ranks_per_node)) or (
            part.size == 1 and sharding != "ddp"
        ):
            continue  # There is nothing to shard over, so the wrapper is another one.
        for accumulation in range(1, batch // nodes + 1):
            seconds = job.compute_seconds / job.accumulation * accumulation
            changes = {"sharding": sharding, "accumulation": accumulation, "sync_each_batch": syncs}
            cost = predict(
                dataclasses.replace(job, compute_seconds=seconds, **changes), part, runtime, config
            )
            if cost.total_memory <= cluster.gpu_memory:
                speed = part.size * accumulation * job.tokens / cost.step_seconds
                found[nodes, sharding, accumulation, syncs, config] = speed, loss and loss[0]
    return found


def key_of(setup):
    job = setup.job
    return setup.cluster.nodes, job.sharding, job.accumulation, job.sync_each_batch, setup.config


@pytest.mark.parametrize("seeds", [range(120), pytest.param(range(120, 1500), marks=pytest.mark.slow)])
def test_no_setup_that_fits_and_has_a_measured_loss_beats_the_recommended_one(seeds):
    seen = set()
    for seed in seeds:
        job, cluster, runtime = draw(seed)
        setups = every_setup(job, cluster, runtime)
        for limits in (Limits(math.inf, 0), Limits(0.5, 0), Limits()):
            plan = Plan(job, cluster, runtime, limits)
            allowed = {
                key: speed for key, (speed, loss) in setups.items() if (loss or 0) <= limits.max_loss_percent
            }
            best = plan.recommended
            if not allowed:
                assert best is None and "does not fit on this cluster" in verdict(plan), seed
                seen.add("nothing fits")
                continue
            assert allowed[key_of(best)] == pytest.approx(best.throughput), seed
            for (_, sharding, _, _, config), speed in allowed.items():
                # Only a setup that adds LoCo or DeepSpeed may be faster, and by less than the minimum gain.
                adds = (config and not best.config) or (sharding == "optimizer" != best.job.sharding)
                margin = limits.min_gain_percent / 100 if adds else 0
                assert speed <= best.throughput * (1 + margin + 1e-9), seed
            without = max(speed for key, speed in allowed.items() if key[-1] is None)
            assert plan.fastest(with_loco=False).throughput == pytest.approx(without), seed
            assert not best.config or best.throughput > without * (1 + limits.min_gain_percent / 100), seed
            seen |= {best.mode, best.job.sharding, "fewer nodes" * (best.cluster.nodes < cluster.nodes)}
    assert seen >= {*SHARDINGS, "stock", "default", "weight_bits=4", "local_steps=16"}
    assert seen >= {"fewer nodes", "nothing fits"}


def test_the_words_agree_with_the_choice():
    for seed in range(60):
        plan = Plan(*draw(seed))
        if best := plan.recommended:
            text = verdict(plan)
            assert text.startswith("LoCo should help" if best.config else "Leave LoCo off"), seed
            assert ("Train on only" in text) == (best.cluster.nodes < plan.cluster.nodes), seed
            assert ("batch is smaller" in text) == (best.global_batch < plan.baseline.global_batch), seed
            assert not best.config or str(best.loss) in text, seed


def test_what_is_advised_for_the_job_as_given_fits_and_has_a_measured_loss():
    advised, held_back = set(), 0
    for size, sharding, nodes, rate, memory in itertools.product(
        (1e9, 13e9, 70e9), SHARDINGS, (2, 4), (1e8, 1e10, 1e12), (24e9, 44e9, 80e9)
    ):
        plan = Plan(
            Job(size, size / 7e9, sharding), Cluster(nodes, 8, rate, gpu_memory=memory), RUNTIMES["gpu"]
        )
        best = plan.best_as_given
        advised.add(best and best.mode)
        held_back += "would need" in advice_as_given(plan)
        if best is None:
            assert plan.baseline.cost.total_memory > memory
        else:
            assert best.cost.total_memory <= memory
            assert best.config is None or measured(best.config, sharding)[0] <= 0.5
    assert advised == {None, "stock", "default", "weight_bits=8", "weight_bits=4"} and held_back


def test_a_few_percent_do_not_pay_for_a_higher_loss():
    job, cluster = Job(1e9, 0.5, accumulation=8), Cluster(1, 8, 0, 2e9)
    modes = Plan(job, cluster, RUNTIMES["gpu"]).as_given
    pair = [modes["default"], modes["bits=1"]]
    assert 1 < pair[1].throughput / pair[0].throughput < 1.05
    assert [search.choose(pair, Limits(100, gain)).mode for gain in (0, 5)] == ["bits=1", "default"]


def test_the_work_of_the_search_hardly_grows_with_the_cluster_or_the_batch(monkeypatch):
    calls = []
    monkeypatch.setattr(search, "predict", lambda *given: calls.append(given) or predict(*given))
    job = Job(70e9, 1e5, accumulation=100_000)
    best = Plan(job, Cluster(100_000, 8, 1e10, gpu_memory=80e9), RUNTIMES["gpu"]).recommended
    assert best.cluster.nodes == 100_000 and len(calls) < 8000
