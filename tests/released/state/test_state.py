"""LoCo state of version 1, as the first release wrote it after three steps, opens whole."""

from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from safetensors.torch import load_file

from tests.probe import Probe, noise
from tests.training import plain
from tests.workers import run_ranks

SHAPES = [(5, 30), (70,)]
TWO_NODES = {"ddp-2x2": ("ddp", {}), "fsdp2-2x2": ("fsdp2", {}), "fsdp1-hybrid": ("fsdp1-hybrid", {})}
ONE_NODE = {
    "fsdp2": ("fsdp2", {}),
    "weights-4": ("fsdp2", {"weight_bits": 4, "reset_interval": 2}),
    "ddp-1-bit": ("ddp", {"bits": 1, "error_bits": 32}),
    "fsdp1-paper": ("fsdp1", {"scale": 4.0}),
}


def assert_loads(loco, name):
    folder = Path(__file__).parent / name
    loco.load(folder)
    state, stored = loco.state_dict(), load_file(folder / "loco" / f"rank-{dist.get_rank():05d}.safetensors")
    assert (state["steps"], state["resets"]) == (3, name == "weights-4") and state["bytes_sent"] > 0
    assert state["errors"].keys() == stored.keys() and any(error.any() for error in stored.values())
    assert all(torch.equal(state["errors"][key], error) for key, error in stored.items())


def load_each(runs):
    for name, (kind, settings) in runs.items():
        model, optimizer, loco = plain(kind, settings, Probe(SHAPES))
        assert_loads(loco, name)
        model([noise(shape, 0) for shape in SHAPES]).backward()
        optimizer.step()


@pytest.mark.parametrize(("runs", "layout"), [(ONE_NODE, {}), (TWO_NODES, {"world": 4, "per_node": 2})])
def test_the_error_and_the_schedule_come_back_and_training_goes_on(runs, layout):
    assert "zero error" not in "".join(run_ranks(load_each, runs, **layout).output)
