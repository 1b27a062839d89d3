"""The simulator's rules, each on the smallest program that breaks it and on those that keep it."""

import pytest
import torch

from tests.streams.simulator.memory import RACE, USE_AFTER_FREE
from tests.streams.simulator.simulation import simulated_gpu

WAITS = {
    "stream": lambda main, side: main.wait_stream(side),
    "event": lambda main, side: main.wait_event(side.record_event()),
    "host": lambda main, side: side.synchronize(),
    "device": lambda main, side: torch.cpu.synchronize(),
}


def kinds_found(program):
    with simulated_gpu() as report:
        program(torch.cpu.current_stream(), torch.cpu.Stream())
    return {finding.kind for finding in report.findings}


@pytest.mark.parametrize(
    ("on_side", "on_main", "expected"),
    [
        (torch.Tensor.zero_, torch.sum, {RACE}),
        (torch.sum, torch.Tensor.zero_, {RACE}),
        (lambda x: torch.ones(8, out=x), torch.Tensor.zero_, {RACE}),
        (lambda x: torch._foreach_zero_([x[:5]]), lambda x: x[4:].sum(), {RACE}),
        (lambda x: x[:4].zero_(), lambda x: x[4:].zero_(), set()),
        (torch.sum, torch.sum, set()),
        (torch.Tensor.zero_, torch.zeros_like, set()),
    ],
)
@pytest.mark.parametrize("wait", [None, *WAITS])
def test_a_race_takes_a_write_the_same_bytes_and_no_wait(on_side, on_main, expected, wait):
    def program(main, side):
        values = torch.ones(8)
        side.wait_stream(main)
        with side:
            on_side(values)
        if wait:
            WAITS[wait](main, side)
        on_main(values)

    assert kinds_found(program) == (set() if wait else expected)


def test_an_event_covers_only_what_came_before_it():
    def program(main, side):
        with side:
            values, event = torch.ones(8), side.record_event()
            values.zero_()
        main.wait_event(event)
        values.sum()

    assert kinds_found(program) == {RACE}


def test_new_memory_may_still_be_in_use_on_its_own_stream():
    def program(main, side):
        values = torch.empty(8)
        with side:
            values.zero_()

    assert kinds_found(program) == {RACE}


@pytest.mark.parametrize("free", [list.clear, lambda held: held[0].untyped_storage().resize_(0)])
@pytest.mark.parametrize("safeguard", [None, "record_stream", "wait before reuse"])
def test_a_freed_block_is_reused_at_once_by_its_own_stream(free, safeguard):
    def program(main, side):
        held = [torch.ones(8)]
        side.wait_stream(main)
        with side:
            held[0].sum()
        if safeguard == "record_stream":
            held[0].record_stream(side)
        free(held)
        if safeguard == "wait before reuse":
            main.wait_stream(side)
        torch.ones(8)

    assert kinds_found(program) == (set() if safeguard else {USE_AFTER_FREE})
