"""Checkpoints that release a60af09 wrote in mid-run open whole, and training continues as it did there.

Each folder holds LoCo's state, the model that was saved with it, and the weights with which that release ended
the run. `write_checkpoint` made them, with that release on the path.
"""

import json
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

from loco_hf import LoCoConfig
from tests.training import distance, plain
from tests.workers import device, run_ranks

SAVED_AT, LAST_STEP = 18, 26
LOCAL = {"local_steps": 4, "outer_step": "even"}
# Name: wrapper, settings, and the ranks.
RUNS = {
    "ddp-mid-round": ("ddp", LOCAL, {"world": 2}),
    "hsdp-overlap": ("hsdp", {**LOCAL, "overlap_rounds": True}, {"world": 4, "per_node": 2}),
    # With today's default the run takes other roundings. `test_state.py` opens released files under that.
    "ddp-self-check": ("ddp", {"column_scales": False}, {"world": 2}),
}
# A fraction of the distance that the weights move after the checkpoint.
# On another CPU a few values may round the other way.
TOLERANCE = 0.05


class Regression(nn.Module):
    def __init__(self, batch_norm):
        super().__init__()
        torch.manual_seed(0)
        norm = nn.BatchNorm1d(20) if batch_norm else nn.Identity()
        self.layers = nn.Sequential(
            nn.Linear(16, 20, bias=False), norm, nn.Tanh(), nn.Linear(20, 16, bias=False)
        )

    def forward(self, step):
        positions = torch.arange(8 * 16, dtype=torch.float64) + 1000 * step + 300 * dist.get_rank()
        inputs = (positions.square() / 7).sin().float().view(8, 16).to(device())
        return (self.layers(inputs) - inputs.flip(1)).square().mean()


def build(name, model_state=None, **changes):
    kind, settings, _ = RUNS[name]
    model = Regression(batch_norm=kind == "ddp")
    if model_state is not None:
        model.load_state_dict(model_state)
    # Under local steps LoCo stores the optimizer's state. Plain SGD has none for anybody else to store.
    adam = (
        (lambda parameters: torch.optim.AdamW(parameters, lr=1e-2, eps=1e-5))
        if "local_steps" in settings
        else None
    )
    return plain(kind, settings | changes, model, adam)


def train(model, optimizer, steps):
    for step in steps:
        model(step).backward()
        optimizer.step()
        optimizer.zero_grad()


def full_state(model):
    state = getattr(model, "module", model).state_dict()
    return {
        name: (each.full_tensor() if hasattr(each, "full_tensor") else each).to("cpu", copy=True)
        for name, each in state.items()
    }


def write_checkpoint(name, folder):
    model, optimizer, loco = build(name)
    train(model, optimizer, range(SAVED_AT))
    loco.save(folder)
    saved = full_state(model)
    train(model, optimizer, range(SAVED_AT, LAST_STEP))
    loco.remove()
    final = full_state(model)
    if dist.get_rank() == 0:
        save_file(saved, folder / "model.safetensors")
        save_file(final, folder / "final.safetensors")


def assert_holds_all_of(state, path):
    """`state` may have gained keys since, but has every value of the file."""
    with safe_open(path, framework="pt") as file:
        header = json.loads(file.metadata()["loco"])
    for key in ("steps", "resets", "bytes_sent", "bf16_bytes", "self_check"):
        assert state[key] == header[key], key
    tensors = dict(state["errors"])
    if "local" in header:
        tensors |= {f"local/{name}": each for name, each in state["local"]["tensors"].items()}
        assert state["local"]["counts"].items() >= header["local"]["counts"].items()
        for key in ("apart", "arrived", "optimizers", "checked_error"):
            assert state["local"].get(key) == header["local"].get(key), key
    for name, stored in load_file(path).items():
        assert torch.equal(tensors[name], stored), name


def resume(name, **changes):
    folder = Path(__file__).parent / name
    saved, expected = load_file(folder / "model.safetensors"), load_file(folder / "final.safetensors")
    model, optimizer, loco = build(name, saved, **changes)
    loco.load(folder)
    # A forward pass applies what was loaded, so that `state_dict` reads the live state. No statistics move in it.
    model.eval()
    model(SAVED_AT)
    model.train()
    assert_holds_all_of(loco.state_dict(), folder / "loco" / f"rank-{dist.get_rank():05d}.safetensors")

    train(model, optimizer, range(SAVED_AT, LAST_STEP))
    loco.remove()
    final = full_state(model)

    def moved(state, keys):
        return torch.cat([(state[key] - saved[key]).flatten().float() for key in keys])

    suffixes = [("weight", "bias")]
    # Without local steps each rank ends with batch-norm statistics of its own, and the file has rank 0's.
    if loco.config.local_steps or dist.get_rank() == 0:
        suffixes.append(("_mean", "_var"))
    kinds = [[key for key in saved if key.endswith(ends)] for ends in suffixes]
    return max(distance(moved(final, keys), moved(expected, keys)) for keys in kinds if keys)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_opens_whole_and_training_continues_as_in_the_release(name):
    results = run_ranks(resume, name, **RUNS[name][2])
    assert "zero error" not in results.output[0] and "weights are not those" not in results.output[0]
    assert max(results) < TOLERANCE


def resume_under_todays_default():
    return resume("ddp-mid-round", outer_step=LoCoConfig.outer_step)


def test_a_checkpoint_of_the_old_default_outer_step_opens_whole_under_the_new_one():
    results = run_ranks(resume_under_todays_default)
    assert "zero error" not in results.output[0] and TOLERANCE < max(results) < 1
