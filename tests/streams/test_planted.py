"""The simulator finds each fault that is planted. `test_wrappers` has the same cases without them."""

import pytest
import torch
import torch.distributed as dist

from tests.streams import faults
from tests.streams.cases import ONE_NODE, TWO_NODES
from tests.streams.scenarios import STEPS, run
from tests.streams.simulator.simulation import simulated_gpu
from tests.workers import run_ranks

PLANTED = {
    faults.side_stream_does_not_wait: ONE_NODE["ddp scaler"],
    faults.result_is_not_waited_for: ONE_NODE["ddp scaler"],
    faults.no_record_stream: ONE_NODE["fsdp2 unfrozen later"],
    faults.no_turns: TWO_NODES["mixed"],
    faults.new_loss_scale_each_pass: ONE_NODE["fsdp2 scaler"],
    faults.overflow_is_read_on_the_host: ONE_NODE["fsdp2 flat"],
}


def misuse_collectives():
    kinds = []
    for misuse in (_wait_too_late, _gather_from_the_wrong_part, _wait_in_time):
        with simulated_gpu() as report:
            misuse(torch.ones(dist.get_world_size()))
        kinds.append({finding.kind for finding in report.findings})
    return kinds


def _wait_too_late(values):
    work = dist.all_reduce(values, async_op=True)
    values.sum()
    work.wait()


def _wait_in_time(values):
    dist.all_reduce(values, async_op=True).wait()
    values.sum()


def _gather_from_the_wrong_part(values):
    gather = getattr(dist, "all_gather_single", None) or dist.all_gather_into_tensor
    gather(values, values.split(1)[dist.get_rank() - 1])


def with_each_fault():
    return {fault: run(case, fault).report for fault, case in PLANTED.items()}, misuse_collectives()


@pytest.fixture(scope="module")
def ranks():
    return run_ranks(with_each_fault, world=4, per_node=2, timeout=250)


@pytest.mark.parametrize(
    ("fault", "finding"),
    [
        (faults.side_stream_does_not_wait, "race: graph.py:_engine_run_backward and comm/"),
        (faults.result_is_not_waited_for, "race: comm/compressor.py:decode and "),
        (faults.no_record_stream, "use after free: comm/error_store.py:records and "),
        # Units of HSDP and of FSDP2 encode on different streams, with one error and one tally.
        (faults.no_turns, "race: comm/compressor.py:encode and comm/compressor.py:encode"),
        (faults.new_loss_scale_each_pass, "use after free: comm/compressor.py:settle and "),
    ],
)
def test_a_missing_safeguard_is_found_on_every_rank(ranks, fault, finding):
    for reports, _ in ranks:
        found = sorted(map(repr, reports[fault].findings))
        assert any(each.startswith(finding) for each in found), found


def test_a_wait_in_a_gradient_hook_is_counted(ranks):
    for reports, _ in ranks:
        waits = reports[faults.overflow_is_read_on_the_host].waits
        assert waits["backward"]["comm/error_store.py:clear_if"] == STEPS


def test_collectives_are_held_to_nccls_rules(ranks):
    for _, kinds in ranks:
        assert kinds == [{"race"}, {"NCCL takes no input that overlaps the output"}, set()]
