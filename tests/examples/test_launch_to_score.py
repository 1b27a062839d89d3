"""The example that goes from `accelerate launch` through a kill and a resume to `lm_eval`."""

import json
import os

import pytest

from tests.environments.launch import history_in, launch
from tests.examples.configs import BIN
from tests.ports import reserve_port
from tests.runs import shrunk
from tests.workers import ROOT

STEPS = 40


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_it_runs(tmp_path):
    variables = {"MODEL": shrunk.save_model(tmp_path / "base"), "OUT": "my run", "STEPS": STEPS}
    command = [
        ROOT / "examples/launch_to_score.sh",
        "--mixed_precision",
        "no",
        "--main_process_port",
        reserve_port(),
    ]
    output = launch(
        command, tmp_path, timeout=580, PATH=f"{BIN}{os.pathsep}{os.environ['PATH']}", **variables
    )

    killed, _, resumed = output.partition("== Resume")
    assert "attached to FSDP2" in killed and "SIGTERM" in killed and "train_runtime" not in killed
    assert "zero error" not in resumed and 0 < resumed.count("'loss'") < STEPS // 5
    history = history_in(tmp_path / "my run")
    assert [entry["step"] for entry in history] == list(range(5, STEPS + 1, 5))
    assert history[-1]["loss"] < history[0]["loss"]
    (results,) = (tmp_path / "my run/eval").rglob("results_*.json")
    # A model that has learned nothing takes just over 8 bits for a byte.
    assert 0 < json.loads(results.read_text())["results"]["text_local"]["bits_per_byte,none"] < 8

    assert "my run exists" in launch(command, tmp_path, expect=1, **variables)
