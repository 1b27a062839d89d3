"""What the user sees under the Trainer."""

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import Trainer, TrainerCallback, TrainingArguments

from loco_hf import LoCoCallback
from tests.training import dataset, logged, make_trainer, plain, tiny_llama, train_steps, weights
from tests.workers import ON_GPU, run_ranks

FIGURES = [
    "bytes_sent",
    "compression_ratio",
    "traffic_saved",
    "relative_error",
    "error_norm",
    "clipped_fraction",
    "resets",
    "gradient_error",
]


def train_and_log(folder):
    changes = {"report_to": ["tensorboard"], "gradient_accumulation_steps": 2, "max_steps": 7}
    trainer = make_trainer("fsdp2", {"reset_interval": 3}, folder, **changes)
    trainer.train()
    return {name: logged(trainer, f"loco/{name}") for name in FIGURES}


def test_figures_reach_the_console_the_history_and_tensorboard(tmp_path):
    ranks = run_ranks(train_and_log, tmp_path)
    history = ranks[0]
    assert history["resets"] == [0, 0, 1, 1, 1, 2, 2]
    assert [norm == 0 for norm in history["error_norm"]] == [False, False, True, False, False, True, False]
    assert history["bytes_sent"] == [history["bytes_sent"][0] * step for step in range(1, 8)]
    assert all(0.05 < error < 0.2 for error in history["relative_error"])
    assert all(0.035 < error < 0.14 for error in history["gradient_error"])
    assert history["clipped_fraction"] == [0] * 7

    (events,) = tmp_path.rglob("events.out.tfevents.*")
    board = EventAccumulator(str(events)).Reload()
    for name in FIGURES:
        assert f"'loco/{name}'" in ranks.output[0]
        assert [event.value for event in board.Scalars(f"train/loco/{name}")][:7] == pytest.approx(
            history[name]
        )
    assert [line for line in "".join(ranks.output).splitlines() if line.startswith("LoCo")] == [
        "LoCo: attached to FSDP2 on 2 ranks, sending 4-bit gradients (4.38 bits a value); flat exchange, "
        f"{'triton' if ON_GPU else 'numba'} kernels. It takes up to 367 kB more on a rank."
    ]


def train_alone(folder):
    results = []
    for callbacks in ([], [LoCoCallback()]):
        arguments = TrainingArguments(str(folder), max_steps=2, use_cpu=True, save_steps=1, report_to=[])
        trainer = Trainer(tiny_llama(), arguments, train_dataset=dataset(), callbacks=callbacks)
        trainer.train(str(folder / "checkpoint-1") if callbacks else None)
        results.append(weights(trainer.model))
    return results


def test_one_process_says_so_and_trains_as_usual(tmp_path):
    ranks = run_ranks(train_alone, tmp_path, world=1, join=False)
    assert torch.equal(*ranks[0])
    assert ranks.output[0].count("LoCo") == ranks.output[0].count("nothing to compress") == 1


class FailsOnce(TrainerCallback):
    failed = False

    def on_step_end(self, *args, **kwargs):
        if not self.failed:
            self.failed = True
            raise KeyboardInterrupt


def train_after_an_interrupt(folder):
    trainer = make_trainer("fsdp2", {}, folder, callbacks=[FailsOnce()], max_steps=2)
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    trainer.train()
    return logged(trainer, "loco/bytes_sent")


def test_train_can_be_called_again_after_an_interrupt(tmp_path):
    assert all(second == 2 * first > 0 for first, second in run_ranks(train_after_an_interrupt, tmp_path))


def with_fixed_scale(scale):
    model, optimizer, loco = plain("fsdp2", {"scale": scale})
    train_steps(model, optimizer, range(3))
    print("finished")
    return loco.stats()["loco/clipped_fraction"]


@pytest.mark.parametrize(("scale", "warnings"), [(2.0**19, 1), (16.0, 0)])
def test_a_fixed_scale_that_clips_earns_one_warning(scale, warnings):
    ranks = run_ranks(with_fixed_scale, scale)
    assert (ranks[0] > 0.5) if warnings else (ranks[0] < 0.01)
    assert ranks.output[0].partition("finished")[0].count("clipped") == warnings
    assert "".join(ranks.output).count("clipped") == warnings
