from datetime import timedelta

import pytest

from loco_hf.runs.doctor import facts
from loco_hf.runs.doctor.effort import FULL, QUICK
from loco_hf.runs.doctor.links import Probe, pair_batches
from loco_hf.runs.doctor.model import BITS_IN_ALL_TRIALS, CHECKED_STEPS, Shape
from loco_hf.runs.doctor.results import Links
from tests.links import bytes_across, run_on_two_hosts
from tests.workers import device, run_ranks


@pytest.mark.parametrize("nodes", range(1, 8))
def test_each_node_sends_once_and_is_in_one_pair_at_a_time(nodes):
    for pairs in pair_batches(nodes):
        assert len({node for pair in pairs for node in pair}) == 2 * len(pairs)
    senders = sorted(source for pairs in pair_batches(nodes) for source, _ in pairs)
    assert senders == (list(range(nodes)) if nodes > 1 else [])


def probe_all(nodes):
    probe = Probe(nodes, device(), QUICK)
    return probe.inside_nodes(timedelta(seconds=60)), probe.between_nodes()


def test_all_ranks_of_three_unequal_nodes_get_the_same_figures():
    results = run_ranks(probe_all, [(0, 1), (2,), (3,)], world=4, per_node=(2, 1, 1))
    inside, between = results[0]
    assert results == [(inside, between)] * 4
    assert [(link.source, link.target) for link in inside.links + between.links] == [
        (0, 0),
        (0, 1),
        (1, 2),
        (2, 0),
    ]
    assert between.bits_per_second == min(link.bits_per_second for link in between.links) > 0


def count_bytes():
    probe = Probe([(0, 1), (2, 3)], device(), QUICK)
    before = facts.bytes_sent()["link0"]
    sent = bytes_across(probe.between_nodes)
    return probe.bytes_sent, sent, facts.bytes_sent()["link0"] - before


def test_the_bytes_behind_the_rate_are_those_that_cross():
    for counted, sent, seen in run_on_two_hosts(count_bytes, per_host=2):
        assert counted <= sent <= seen <= 1.2 * counted + 2e5


@pytest.mark.parametrize("rate", [10e6, 100e6, 300e6, 100e9])
def test_the_model_is_sized_for_the_link(rate):
    shape = Shape.for_link(Links(rate, 1e-4, ()), device(), FULL)
    seconds = shape.parameters * BITS_IN_ALL_TRIALS * (CHECKED_STEPS + shape.timed_steps) / rate
    assert seconds <= 1.1 * FULL.traffic_seconds and (rate > 1e9 or seconds > 0.9 * FULL.traffic_seconds)
