"""The threads of LoCo's own groups."""

import os

import pytest

from tests.training import plain
from tests.workers import ON_GPU, run_ranks


def patient_threads():
    plain("ddp", {})
    assert os.sched_getscheduler(0) == os.SCHED_OTHER
    return [os.sched_getscheduler(int(thread)) for thread in os.listdir("/proc/self/task")].count(
        os.SCHED_BATCH
    )


@pytest.mark.skipif(ON_GPU or not hasattr(os, "SCHED_BATCH"), reason="only gloo's, on Linux")
@pytest.mark.parametrize("per_node", [1, 2])
def test_only_those_between_nodes_wait_their_turn(per_node):
    assert [count > 0 for count in run_ranks(patient_threads, per_node=per_node)] == [per_node == 1] * 2
