"""A baseline `evaluate()` before `train()` must not leave each process training alone."""

import pytest
import torch
from accelerate import Accelerator

from loco_hf import LoCoError, LoCoPlugin
from tests.training import make_trainer, tiny_llama, weights
from tests.workers import ON_GPU, run_ranks


def trained(folder, evaluates):
    trainer = make_trainer("ddp", {}, folder, max_steps=2, bf16=True)
    if evaluates:
        trainer.evaluate()
    trainer.train()
    return weights(trainer.model)


def with_and_without(folder):
    results = trained(folder, True), trained(folder, False)
    accelerator = Accelerator(cpu=not ON_GPU)
    model = accelerator.prepare_model(tiny_llama(), evaluation_mode=True)
    if getattr(model, "_is_accelerate_prepared", False):
        with pytest.raises(LoCoError, match="prepared for evaluation"):
            LoCoPlugin().install(*accelerator.prepare(model, torch.optim.SGD(model.parameters())))
    return results


def test_it_changes_nothing_under_the_trainer_and_is_named_elsewhere(tmp_path):
    (first, expected), (second, _) = run_ranks(with_and_without, tmp_path)
    assert torch.equal(first, expected) and torch.equal(second, expected)
