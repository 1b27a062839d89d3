"""What loops do past the wrapper: swapping weights, merging adapters, generating, and sharing weights themselves."""

import copy

import pytest
import torch
import torch.distributed as dist
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader

from loco_hf import LoCoConfig, LoCoError, LoCoPlugin
from tests.local import ADAM, TWO_BY_TWO, is_one, on_all_ranks, one_layer, whole
from tests.training import batch, dataset, local, lora, plain, train_steps, wrap
from tests.workers import ON_GPU, run_ranks


def put(model, values):
    for parameter, value in zip(model.parameters(), values, strict=True):
        parameter.data.copy_(value)


def with_a_moving_average(evaluated_step, evaluates_both=False):
    model, optimizer, loco = plain("ddp", {"local_steps": 4}, one_layer(), ADAM)
    average, seen = [each.detach().clone() for each in model.parameters()], None
    for step in range(10):
        train_steps(model, optimizer, [step])
        torch._foreach_lerp_(average, [each.data for each in model.parameters()], 0.1)
        if step + 1 == evaluated_step:
            if evaluates_both:
                loco.synchronize()
            own = [each.detach().clone() for each in model.parameters()]
            put(model, average)
            expected = torch.stack(on_all_ranks(whole(model))).mean(dim=0)
            loco.synchronize()
            seen = whole(model), expected
            put(model, own)
    loco.remove()
    return whole(model), seen


def with_and_without_evaluation(*when):
    return with_a_moving_average(*when), with_a_moving_average(None)


@pytest.mark.parametrize(
    "when", [(6,), (8,), (6, True)], ids=["in a round", "at its end", "after the model itself"]
)
def test_swapped_in_weights_are_averaged_as_they_are_and_training_goes_on_unchanged(when):
    ranks = run_ranks(with_and_without_evaluation, *when)
    for (final, (seen, expected)), (undisturbed, _) in ranks:
        torch.testing.assert_close(seen, expected)
        assert torch.equal(final, undisturbed)
    assert "different weights" not in ranks.output[0]


def merge_in_mid_round(kind):
    model, optimizer, loco = plain(kind, {"local_steps": 4}, lora(), ADAM)
    frozen = next(each for each in model.parameters() if not each.requires_grad)
    train_steps(model, optimizer, range(2))
    local(frozen.data).add_(0.01 * (1 + dist.get_rank() // 2))
    if kind == "ddp":
        # As ReLoRA resets its adapter.
        model.load_state_dict(model.state_dict())
    differed = not is_one(whole(model))
    train_steps(model, optimizer, range(2, 4))
    return differed, is_one(whole(model)), loco._local.state.buffers.copy_to_cpu()


@pytest.mark.parametrize("kind", ["ddp", pytest.param("hsdp", marks=pytest.mark.slow)])
def test_a_frozen_weight_that_changes_is_sent_once_with_a_warning(kind):
    ranks = run_ranks(merge_in_mid_round, kind, **TWO_BY_TWO)
    assert ranks == [(True, True, {})] * 4
    assert ranks.output[0].count("embed_tokens.weight differs") == 1


def evaluate_past_the_wrapper():
    accelerator, inner = Accelerator(cpu=not ON_GPU), one_layer()
    model, optimizer, loader, held_out = accelerator.prepare(
        inner, ADAM(inner.parameters()), DataLoader(dataset(12), 2), DataLoader(dataset(4), 2)
    )
    loco = LoCoPlugin(LoCoConfig(local_steps=8)).install(model, optimizer, accelerator=accelerator)
    for rows in loader:
        accelerator.backward(model(**rows).loss)
        optimizer.step()
        optimizer.zero_grad()
    model.eval()
    with torch.no_grad():
        # A copy is no part of the training.
        for rows in held_out:
            copy.deepcopy(inner)(**rows)
        one_model = [is_one(whole(model))]
        for rows in held_out:
            inner.generate(rows["input_ids"], max_new_tokens=2)
        one_model.append(is_one(whole(model)))
    loco.remove()
    return one_model, len(nn.modules.module._global_forward_pre_hooks)


def test_generate_on_a_prepared_loader_sees_one_model():
    assert run_ranks(evaluate_past_the_wrapper) == [([False, True], 0)] * 2


def evaluate_a_submodule_on_one_rank():
    model, optimizer, _ = plain("ddp", {"local_steps": 8}, one_layer(), ADAM)
    train_steps(model, optimizer, range(2))
    if dist.get_rank() == 0:
        with torch.no_grad():
            model.eval().module.model(batch(0)["input_ids"])


def test_without_a_loader_such_an_evaluation_is_warned_of():
    assert "between two rounds of local steps" in run_ranks(evaluate_a_submodule_on_one_rank).output[0]


class Sharing(torch.optim.SGD):
    def step(self):
        super().step()
        for index, parameter in enumerate(self.param_groups[0]["params"]):
            dist.broadcast(parameter.data, index % dist.get_world_size())


class Logging(torch.optim.SGD):
    def step(self):
        super().step()
        dist.all_reduce(self.param_groups[0]["params"][0].norm().detach())


def optimizers_that_communicate():
    model, optimizer, loco = plain("ddp", {"local_steps": 2}, one_layer(), Logging)
    train_steps(model, optimizer, range(4))
    rounds = loco.stats()["loco/rounds"]
    # As Muon takes the matrices, and leaves the rest to AdamW.
    model = wrap("ddp", one_layer())
    first, *others = model.parameters()
    optimizers = [Sharing(others), ADAM([first])]
    LoCoPlugin(LoCoConfig(local_steps=1)).install(model, optimizers)
    model(**batch(0)).loss.backward()
    optimizers[0].step()
    with pytest.raises(LoCoError, match="Sharing sends weights between nodes"):
        optimizers[1].step()
    return rounds


def test_an_optimizer_that_shares_weights_is_refused_by_name_and_one_that_shares_a_norm_is_not():
    assert run_ranks(optimizers_that_communicate) == [2, 2]
