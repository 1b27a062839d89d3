"""A run that SIGTERM stops under `enable_jit_checkpoint`."""

import json
import os
import signal
import time

import pytest
from transformers.trainer_jit_checkpoint import CheckpointManager

from loco_hf.errors import LoCoError
from loco_hf.runs.training.record import StoppedRun, read_record
from loco_hf.runs.training.trainer_additions import RecipeTrainer
from tests.runs import shrunk
from tests.runs.training.test_worker import assert_same_weights, own_cache, train  # noqa: F401
from tests.workers import run_ranks

NAME = "gpt2-345m/openwebtext"  # It has dropout, so a repeated forward pass would show.


def stop_and_resume(options, out):
    whole = train(NAME, [*options, f"--output_dir={out}-whole"])
    original = RecipeTrainer.training_step

    def signal_in_the_second_step(self, *args, **kwargs):
        if self.state.global_step == 1 and os.environ["RANK"] == "1":
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(0.5)
        return original(self, *args, **kwargs)

    CheckpointManager.__init__.__defaults__ = (0,)  # Its wait after the signal.
    RecipeTrainer.training_step = signal_in_the_second_step
    stopped = train(NAME, options)
    assert json.loads((out / "stopped.json").read_text()) == {"format_version": 1, "steps": 2, "max_steps": 4}
    assert not (out / "model.safetensors").exists()
    with pytest.raises(LoCoError, match="was stopped before its end"):
        read_record(out)
    return whole, stopped, train(NAME, [*options, "--resume_from_checkpoint"])


@pytest.mark.parametrize("fsdp", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_stopped_run_is_marked_as_stopped_and_resumes_bit_for_bit(fsdp, tmp_path):
    options = [
        *shrunk.overrides(NAME, tmp_path),
        "--enable_jit_checkpoint",
        "--save_steps=100",
        f"--fsdp={fsdp}",
    ]
    whole, stopped, resumed = run_ranks(stop_and_resume, options, tmp_path / "out", join=False, timeout=280)[
        0
    ]
    assert stopped == StoppedRun(2, 4) and not (tmp_path / "out/stopped.json").exists()
    assert_same_weights(tmp_path / "out", tmp_path / "out-whole")
    assert (resumed.tokens, resumed.train_loss, resumed.loco) == (whole.tokens, whole.train_loss, whole.loco)
