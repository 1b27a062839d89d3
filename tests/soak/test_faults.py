"""Kill a rank at 20 random moments, half of them in a save. Each run must resume to the same weights."""

import os
import random
import signal
import threading
import time

import pytest
import torch
import torch.distributed as dist
from transformers import TrainerCallback

from loco_hf.runs.training.output import complete_checkpoints
from tests.training import MAIN_WRAPPERS, layout_for, make_trainer, weights
from tests.workers import run_ranks

KILLS_PER_CASE, STEPS, SAVE_STEPS = 4, 10, 2
CASES = [*((kind, {}) for kind in MAIN_WRAPPERS), ("fsdp2", {"weight_bits": 4})]


class Killer(TrainerCallback):
    """Times each step and save, and kills `victim` a random way into the chosen one."""

    def __init__(self, folder, victim=None, phase=None, step=None, fraction=None):
        self.folder, self.victim, self.moment, self.fraction = folder, victim, (phase, step), fraction
        self.phase, self.since, self.shortest = None, 0.0, {}

    def on_step_begin(self, args, state, control, **kwargs):
        self.enter("step", state.global_step + 1)

    def on_step_end(self, args, state, control, **kwargs):
        self.enter("save" if control.should_save else None, state.global_step)

    def on_save(self, args, state, control, **kwargs):
        self.enter(None, state.global_step)

    def enter(self, phase, step):
        now = time.monotonic()
        self.shortest[self.phase] = min(now - self.since, self.shortest.get(self.phase, float("inf")))
        self.phase, self.since = phase, now
        if dist.get_rank() == self.victim and (phase, step) == self.moment:
            threading.Timer(self.fraction * self.shortest[phase], self.kill).start()

    def kill(self):
        (self.folder / "killed").write_text(str(self.phase))
        os.kill(os.getpid(), signal.SIGKILL)


def train(kind, settings, folder, **kill):
    saving = {"save_strategy": "steps", "save_steps": SAVE_STEPS, "save_total_limit": 1, "max_steps": STEPS}
    settings, callbacks = {"reset_interval": 7, **settings}, [Killer(folder, **kill)]
    trainer = make_trainer(
        kind, settings, folder, None, callbacks, optim="adamw_torch", learning_rate=1e-3, **saving
    )
    steps = complete_checkpoints(folder)
    dist.barrier()
    trainer.train(str(folder / f"checkpoint-{steps[-1]}") if steps else None)
    return weights(trainer.model)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize(("kind", "settings"), CASES)
def test_a_killed_run_resumes_to_the_same_weights(kind, settings, tmp_path):
    layout, chance = layout_for(kind), random.Random(f"{kind}{settings}")
    everyone, phases = range(layout["world"]), []
    expected = run_ranks(train, kind, settings, tmp_path / "whole", **layout)
    for trial in range(KILLS_PER_CASE):
        folder = tmp_path / str(trial)
        phase, step = (
            ("save", chance.choice([4, 6, 8])) if trial % 2 else ("step", chance.randint(2, STEPS - 2))
        )
        kill = {"victim": chance.choice(everyone), "phase": phase, "step": step, "fraction": chance.random()}
        assert run_ranks(train, kind, settings, folder, may_die=everyone, **layout, **kill) == [None] * len(
            everyone
        )
        phases.append((folder / "killed").read_text())
        resumed = run_ranks(train, kind, settings, folder, **layout)
        assert all(map(torch.equal, resumed, expected)), kill
        assert "zero error" not in resumed.output[0]
    print(kind, settings, "killed during:", phases)
    assert "save" in phases
