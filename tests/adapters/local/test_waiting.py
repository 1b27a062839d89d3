"""Between rounds nothing waits for another node: one stands still until the other has taken all steps but the last."""

import time
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from transformers import Trainer, TrainerCallback

from tests.local import ADAM, TWO_BY_TWO, Small, is_one, one_layer, whole
from tests.training import accelerated, accelerated_steps, batch, logged, make_trainer, plain
from tests.workers import device, run_ranks

H, ROUNDS = 3, 2


class Gate(TrainerCallback):
    """The nodes take turns, since a sender need not wait where a receiver must."""

    def __init__(self, folder, patience=40):
        self._folder, self._patience, self.opened = Path(folder), patience, []
        self._folder.mkdir(parents=True, exist_ok=True)

    def before(self, step):
        turn, place = divmod(step, H)
        node, sign = dist.get_rank() // 2, self._folder / str(turn)
        if node != turn % 2 and place == H - 1:
            sign.touch()
        elif node == turn % 2 and place == 0:
            deadline = time.monotonic() + self._patience
            while not sign.exists() and time.monotonic() < deadline:
                time.sleep(0.02)
            self.opened.append(sign.exists())

    def on_step_begin(self, args, state, control, **_):
        self.before(state.global_step)


def _plain(kind, gate, **options):
    small = kind == "ddp"
    scaler = torch.amp.GradScaler(device().type, 16.0)
    model, optimizer, loco = plain(
        kind, {"local_steps": H}, Small() if small else one_layer(), ADAM, scaler, **options
    )
    for step in range(H * ROUNDS):
        gate.before(step)
        rare = dist.get_rank() > 1 or "find_unused_parameters" not in options
        scaler.scale(model(step, rare) if small else model(**batch(step)).loss).backward()
        scaler.unscale_(optimizer)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
        loco.stats()
    assert is_one(whole(model))
    assert not small or (is_one(model.module.norm.running_var) and model.module.norm.running_mean.any())
    loco.remove()


def _accelerate(kind, gate):
    model, optimizer, loco, accelerator = accelerated(kind, {"local_steps": H}, one_layer(), accumulation=2)
    for step in range(H * ROUNDS):
        gate.before(step)
        accelerated_steps(model, optimizer, accelerator, [2 * step, 2 * step + 1])
    assert is_one(whole(model)) and loco.stats()["loco/rounds"] == ROUNDS
    loco.remove()


def _trainer(kind, gate, folder, logging_steps=H, rounds=ROUNDS):
    # Older releases count inside their loop, where it cannot be reached.
    counts = hasattr(Trainer, "_track_num_input_tokens")
    options = {"gradient_accumulation_steps": 2, "include_num_input_tokens_seen": "all" if counts else "no"}
    trainer = make_trainer(
        kind,
        {"local_steps": H},
        folder,
        one_layer(),
        callbacks=[gate],
        max_steps=H * rounds,
        logging_steps=logging_steps,
        **options,
    )
    trainer.train()
    assert is_one(whole(trainer.model))
    assert trainer.state.num_input_tokens_seen == counts * H * rounds * 2 * 4 * 2 * 16
    return logged(trainer, "loco/rounds")


def _all_drivers(kind, folder):
    variants = [{}, {"find_unused_parameters": True}, {"static_graph": True}] if kind == "ddp" else [{}]
    gates = [Gate(folder / str(index)) for index in range(len(variants) + 2)]
    for options, gate in zip(variants, gates, strict=False):
        _plain(kind, gate, **options)
    _accelerate(kind, gates[-2])
    assert _trainer(kind, gates[-1], folder) == [1, 2]
    return [gate.opened for gate in gates]


def _all(folder):
    opened = []
    for kind in ("ddp", "hsdp"):
        opened += _all_drivers(kind, folder / kind)
    # The control: a log on every step does wait, and the gate shows it.
    _trainer("ddp", control := Gate(folder / "control", patience=1), folder, logging_steps=1, rounds=1)
    return opened, control.opened


def _plain_ddp(folder):
    _plain("ddp", gate := Gate(folder))
    return gate.opened


def test_a_node_takes_its_steps_while_the_other_stands_still(tmp_path):
    assert run_ranks(_plain_ddp, tmp_path, **TWO_BY_TWO) == [[True]] * 4


@pytest.mark.slow
def test_so_it_does_under_each_wrapper_and_driver_unless_every_step_is_logged(tmp_path):
    results = run_ranks(_all, tmp_path, timeout=250, **TWO_BY_TWO)
    for opened, _ in results:
        assert opened == [[True]] * 8
    assert results[0][1] == [False]
    assert results.output[0].count("each log waits for all nodes") == 1
    assert "between two rounds" not in results.output[0]
