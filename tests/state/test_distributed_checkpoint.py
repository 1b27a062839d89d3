"""The plugin itself, given to `torch.distributed.checkpoint` beside the model."""

import torch
import torch.distributed.checkpoint as dcp

from tests.training import layout_for, plain, train_steps, weights
from tests.workers import run_ranks


def resumed(folder):
    model, optimizer, loco = plain("hsdp", {})
    train_steps(model, optimizer, range(2))
    dcp.save({"model": model, "loco": loco}, checkpoint_id=folder / "with")
    dcp.save({"model": model}, checkpoint_id=folder / "without")
    train_steps(model, optimizer, range(2, 4))
    unbroken, is_equal = weights(model), []
    for name in ("with", "without"):
        model, optimizer, loco = plain("hsdp", {})
        dcp.load({"model": model, "loco": loco}, checkpoint_id=folder / name)
        train_steps(model, optimizer, range(2, 4))
        is_equal.append(torch.equal(weights(model), unbroken))
    return is_equal


def test_each_rank_resumes_exactly_and_a_checkpoint_without_state_still_loads(tmp_path):
    ranks = run_ranks(resumed, tmp_path, **layout_for("hsdp"))
    assert ranks == [[True, False]] * 4
    assert ranks.output[0].count("starts from zero error") == 1
