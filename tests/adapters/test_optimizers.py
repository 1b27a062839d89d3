"""Several optimizers for one model, and the wrappers that people put round them."""

import pytest
import torch
from accelerate import Accelerator

from loco_hf import LoCoConfig, LoCoError, LoCoPlugin
from tests.training import batch, distance, tiny_llama, weights, wrap
from tests.workers import ON_GPU, run_ranks


class Holder:
    def __init__(self, *parts):
        self.parts = dict(enumerate(parts))

    def step(self, closure=None):
        for part in self.parts.values():
            part.step()


class Subclass(Holder, torch.optim.Optimizer):
    """It never calls Optimizer's constructor, so it cannot take hooks."""

    @property
    def param_groups(self):
        return [group for part in self.parts.values() for group in part.param_groups]

    def state_dict(self):
        return {}

    def load_state_dict(self, state):
        pass


def muon_and_adamw(model):
    matrices = [each for name, each in model.named_parameters() if "proj" in name]
    rest = [each for name, each in model.named_parameters() if "proj" not in name]
    return torch.optim.Muon(matrices, lr=0.01), torch.optim.AdamW(rest, lr=0.01)


FORMS = {
    "list": lambda *parts: list(parts),
    "dict": lambda *parts: dict(enumerate(parts)),
    "holder": Holder,
    "subclass": Subclass,
    "accelerated": lambda *parts: Accelerator(cpu=not ON_GPU).prepare_optimizer(Subclass(*parts), False),
}


def train_with(form):
    model = wrap("fsdp2", tiny_llama(num_hidden_layers=1))
    parts = muon_and_adamw(model)
    loco = form and LoCoPlugin(LoCoConfig(weight_bits=4, reset_interval=2)).install(
        model, FORMS[form](*parts)
    )
    sent = [0]
    for step in range(4):
        model(**batch(step)).loss.backward()
        Holder(*parts).step()
        model.zero_grad()
        sent.append(loco.stats()["loco/bytes_sent"] if loco else 0)
    return (
        weights(model),
        sent[-1] - sent[-2],
        loco and loco.state_dict(),
        sum(each.numel() for each in model.parameters()),
    )


def in_every_form():
    return train_with(None)[0], [train_with(form) for form in FORMS]


def test_two_optimizers_make_one_step_and_their_deltas_go_in_4_bits():
    for baseline, results in run_ranks(in_every_form):
        for trained, sent, state, parameters in results:
            assert torch.equal(trained, results[0][0]) and distance(trained, baseline) < 0.1
            assert (state["steps"], state["resets"]) == (4, 2)
            assert 8.625 <= 8 * sent / parameters * 2 < 9.375


def one_steps_twice():
    model = wrap("ddp", tiny_llama())
    first, second = muon_and_adamw(model)
    LoCoPlugin().install(model, (first, second))
    model(**batch(0)).loss.backward()
    first.step()
    second.step()
    with pytest.raises(LoCoError, match="has not called LoCo's hook"):
        second.step()
    with pytest.raises(LoCoError, match="was given Holder"):
        LoCoPlugin().install(wrap("ddp", tiny_llama()), Holder())


def test_each_optimizer_needs_a_gradient_of_its_own_step():
    run_ranks(one_steps_twice)
