"""The quick part of the suite of pretrained models: its most sensitive task, on one seed."""

import pytest

from benchmarks.pretrained import results as suite
from benchmarks.pretrained.__main__ import main
from benchmarks.pretrained.tasks import TASKS
from benchmarks.pretrained.training import adam_distances, train
from tests.hub import require_model
from tests.workers import ON_GPU, run_ranks

TASK, SETTINGS = "encoder", ("stock", "default", "no column scales", "one node", "adaptive", "mean")


def one_seed():
    task, replayed = (
        TASKS[TASK],
        {name: each for name, each in suite.REPLAYED.items() if "3 bits" not in name},
    )
    runs = {name: train(task, suite.SETTINGS[name], suite.FIRST_SEED) for name in SETTINGS}
    return runs | {suite.DISTANCES: {"replayed": adam_distances(task, replayed, suite.FIRST_SEED)}}


@pytest.mark.slow
@pytest.mark.skipif(ON_GPU, reason="the suite runs on CPUs")
def test_a_pretrained_encoder_ends_at_stocks_loss_and_the_controls_do_not():
    require_model(TASKS[TASK].model_id)
    runs = run_ranks(one_seed, timeout=280)[0]
    above = {name: runs[name]["loss"] / runs["stock"]["loss"] - 1 for name in SETTINGS}
    assert above["default"] < 0.015 and above["no column scales"] > 0.05 and above["one node"] > 0.2
    assert above["adaptive"] < 0.25 * above["one node"] < above["mean"]
    for wrapper in ("DDP", "FSDP2"):
        ours, without = (runs[suite.DISTANCES]["replayed"][f"{wrapper}, {name}"] for name in SETTINGS[1:3])
        assert ours["distance"] <= 0.4 * without["distance"]


def test_a_finished_suite_is_not_run_again_and_is_shown(tmp_path, monkeypatch, capsys):
    output = tmp_path / "runs.jsonl"
    output.write_bytes(suite.RECORDED.read_bytes())
    monkeypatch.setattr("sys.argv", ["pretrained", "--output", str(output)])
    assert not main()
    assert "| speech (held out) |" in capsys.readouterr().out
    assert output.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
