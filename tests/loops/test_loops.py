"""A seeded minute of generated loops, and the planted faults that they must find. `make loops` runs an hour."""

import pytest
import torch.distributed as dist

from loco_hf.adapters.fsdp2.units import Unit
from loco_hf.comm import exact, outbox
from loco_hf.comm.compressor import Compressor
from loco_hf.comm.pipeline import Pipeline
from loco_hf.comm.weights.node_copy import Delta
from loco_hf.rounds.pins import Pins
from loco_hf.rounds.round import Round
from loco_hf.rounds.state import Counts
from tests.loops.programs import LOCAL_WRAPPERS, TORCH_WRAPPERS, draw, world_size
from tests.loops.search import search

pytestmark = pytest.mark.slow


def test_the_loops_find_nothing():
    assert search(range(30), TORCH_WRAPPERS) == {}


def test_the_loops_find_nothing_under_local_steps():
    # The later seeds have found faults: in a resume and a discarded gradient before `sync_start`, in swaps,
    # and in a prefetch that an evaluation had left unused. The last has such a prefetch before `sync_start`.
    assert search([*range(20), 114, 134, 200, 672428367, 756021961], LOCAL_WRAPPERS) == {}


def keep_discarded_error():
    Compressor.discard = lambda *_: None


def round_small_tensors():
    exact.SMALL_VALUES = 0


def drop_deltas():
    accept = Delta.accept
    Delta.accept = lambda delta, _: accept(delta, ())


def leave_out_padding():
    outbox.aligned = lambda size: size


def lose_one_result():
    """The self-check would stop this, so the loops must count that as a finding too."""
    start = Pipeline.start

    def start_and_lose(*arguments):
        start(*arguments[:-1], (lambda: None) if dist.get_rank() == 1 else arguments[-1])

    Pipeline.start = start_and_lose


@pytest.mark.parametrize(
    ("plant", "is_exposed", "finding"),
    [
        (keep_discarded_error, lambda program: program.does("optimizer", "none"), "thrown away"),
        (round_small_tensors, lambda program: not {"clip", "bf16"} & program.options, "was rounded"),
        (drop_deltas, lambda program: program.settings["weight_bits"] == 4, "stock"),
        (leave_out_padding, lambda program: "as on nccl" in program.options, "not aligned"),
        (lose_one_result, lambda program: True, "self-check failed"),
    ],
)
def test_a_planted_fault_is_found(plant, is_exposed, finding):
    programs = [draw(seed, ("fsdp2",)) for seed in range(300) if world_size(seed) == 2]
    seeds = [each.seed for each in programs if is_exposed(each) and each.settings["bits"] == 4][:6]
    found = search(seeds, ("fsdp2",), plant, stop_at_first=True)
    assert any(finding in problem for problems in found.values() for problem in problems), found


def step_pinned_entries():
    Pins.apply = lambda pins, *_: pins.wait()


def keep_a_previews_error():
    Round.abort = lambda _: None


def count_discarded_gradients():
    Counts.discards = property(lambda _: 0, lambda *_: None)


def keep_an_unused_prefetch():
    Unit.forget_gathered = lambda unit: unit.module.reshard()


def test_a_prefetch_that_is_kept_under_local_steps_is_found():
    found = search([672428367], LOCAL_WRAPPERS, keep_an_unused_prefetch)
    assert any("depends on an evaluation" in problem for problem in found[672428367]), found


@pytest.mark.parametrize(
    ("plant", "is_exposed", "finding"),
    [
        (step_pinned_entries, lambda program: "prune" in program.options, "have left their bound"),
        (keep_a_previews_error, lambda program: program.does("evaluate"), "depends on an evaluation"),
        (count_discarded_gradients, lambda program: program.does("optimizer"), "rounds, and not"),
    ],
)
def test_a_planted_fault_of_local_steps_is_found(plant, is_exposed, finding):
    programs = [draw(seed, ("local ddp",)) for seed in range(600) if world_size(seed) == 2]
    blocking = [each for each in programs if each.settings.get("overlap_rounds") is False]
    seeds = [each.seed for each in blocking if is_exposed(each) and each.settings["bits"] == 4][:3]
    found = search(seeds, ("local ddp",), plant)
    assert any(finding in problem for problems in found.values() for problem in problems), found
