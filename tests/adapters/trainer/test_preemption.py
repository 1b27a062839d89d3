"""SIGTERM under `enable_jit_checkpoint` leaves a checkpoint that resumes bit for bit."""

import os
import signal
import time

import pytest
import torch
import torch.distributed as dist
from transformers import TrainerCallback

from tests.state.test_resume import SAVING
from tests.training import logged, make_trainer, tiny_llama, weights
from tests.workers import run_ranks


class Terminates(TrainerCallback):
    """Sends SIGTERM to the last rank alone, in the forward pass of the third step."""

    def __init__(self, trainer):
        (self.manager,) = (
            each.jit_manager for each in trainer.callback_handler.callbacks if hasattr(each, "jit_manager")
        )
        self.manager.kill_wait = 0

    def on_step_begin(self, args, state, control, **kwargs):
        if state.global_step == 2 and dist.get_rank() == dist.get_world_size() - 1:
            os.kill(os.getpid(), signal.SIGTERM)
            while not self.manager.is_checkpoint_requested:
                time.sleep(0.01)


def stop_and_resume(kind, settings, folder, changes):
    def build(name):
        arguments = {**SAVING, "max_steps": 5, "save_steps": 100, "enable_jit_checkpoint": True, **changes}
        return make_trainer(kind, settings, folder / name, tiny_llama(attention_dropout=0.2), **arguments)

    whole = build("whole")
    whole.train()
    stopped = build("stopped")
    stopped.add_callback(Terminates(stopped))
    stopped.train()
    dist.barrier()
    assert stopped.state.global_step == 3
    assert [path.name for path in (folder / "stopped").iterdir()] == ["checkpoint-3"]
    assert not list((folder / "stopped").glob("*/*incomplete*"))
    resumed = build("resumed")
    resumed.train(str(folder / "stopped/checkpoint-3"))
    assert logged(resumed) == logged(whole)
    assert torch.equal(weights(resumed.model), weights(whole.model))


EACH_EPOCH = {"eval_strategy": "epoch", "save_strategy": "epoch", "gradient_accumulation_steps": 2}


@pytest.mark.parametrize(
    ("kind", "settings", "changes"),
    [
        ("ddp", {}, EACH_EPOCH),
        pytest.param("fsdp2", {}, {"eval_strategy": "steps", "eval_steps": 3}, marks=pytest.mark.slow),
        pytest.param("fsdp2", {}, {"save_steps": 3}, marks=pytest.mark.slow),
        pytest.param("ddp", {"local_steps": 2}, {}, marks=pytest.mark.slow),
    ],
)
def test_all_ranks_stop_after_the_step_and_resume_exactly(kind, settings, changes, tmp_path):
    run_ranks(stop_and_resume, kind, settings, tmp_path, changes)
