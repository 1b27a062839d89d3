"""Every wrapper and mode on the simulated GPU. A finding in a baseline would be torch's or the simulator's."""

import pytest

from tests.streams.cases import ONE_NODE, TWO_NODES
from tests.streams.expected import (
    AGREE_ON_WEIGHTS,
    LOOK_FOR_MASKS,
    VERDICT,
    assert_sound,
    assert_waits,
    common_waits,
)
from tests.streams.scenarios import CHECKED_STEPS, STEPS, STEPS_BEFORE_JOINING, UNITS, run_all
from tests.workers import run_ranks

CASES = {**ONE_NODE, **TWO_NODES}


@pytest.fixture(scope="module")
def one_node():
    return run_ranks(run_all, ONE_NODE, timeout=250)


@pytest.fixture(scope="module")
def two_nodes():
    return run_ranks(run_all, TWO_NODES, world=4, per_node=2, timeout=250)


@pytest.fixture
def outcomes(request, name):
    return [rank[name] for rank in request.getfixturevalue("one_node" if name in ONE_NODE else "two_nodes")]


@pytest.mark.parametrize("name", CASES)
def test_nothing_races_or_is_used_after_it_is_freed(name, outcomes):
    for outcome in outcomes:
        assert_sound(outcome)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.settings is not None])
def test_the_host_waits_only_where_it_must(name, outcomes):
    case = CASES[name]
    for rank, outcome in enumerate(outcomes):
        expected = common_waits(outcome)
        # These are once in a run for each unit.
        if case.wrapper in ("fsdp2", "hsdp", "mixed"):
            expected["backward"]["adapters/fsdp2/gradients.py:_must_reduce_now"] = UNITS
        if case.settings.get("weight_bits") == 8:
            expected["forward"][LOOK_FOR_MASKS] = UNITS
        if case.settings.get("weight_bits") == 4:
            by_hand = STEPS // 2 if "unshard by hand" in case.quirks else 0
            expected["forward"][AGREE_ON_WEIGHTS] = STEPS * case.micro_batches + by_hand
            expected["state_dict"]["comm/weights/changes.py:make_exact"] = 1
        if "join" in case.quirks:
            own = STEPS_BEFORE_JOINING if rank else CHECKED_STEPS
            expected["step"][VERDICT] = own
            expected["join"] = {VERDICT: CHECKED_STEPS - own, "adapters/ddp/adapter.py:max_over_ranks": 2}
        assert_waits(outcome, expected)


def test_one_gpu_node_is_warned_of_and_two_are_not(one_node, two_nodes):
    warning, installs = "All ranks share one GPU node", one_node.output[0].count("LoCo: attached")
    assert one_node.output[0].count(warning) == installs > 0
    assert not any(warning in text for text in (one_node.output[1], *two_nodes.output))
