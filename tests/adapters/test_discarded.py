"""A gradient that the loop throws away must not reach the weights through the stored error."""

import pytest
import torch

from tests.training import batch, layout_for, plain, train_steps, weights
from tests.workers import run_ranks


def set_to_none(model, *_):
    for each in model.parameters():
        each.grad = None


def zero_in_place(model, *_):
    for each in model.parameters():
        if each.grad is not None:
            each.grad.zero_()


WAYS = {
    "optimizer.zero_grad()": lambda model, optimizer, loco: optimizer.zero_grad(),
    "model.zero_grad()": lambda model, optimizer, loco: model.zero_grad(set_to_none=False),
    "None": set_to_none,
    "zero_()": zero_in_place,
    "zero_() and step()": lambda model, optimizer, loco: (zero_in_place(model), optimizer.step()),
    "None and a checkpoint": lambda model, _, loco: (
        set_to_none(model),
        loco.load_state_dict(loco.state_dict()),
    ),
}


def trained(kind, discard, discarded_batch):
    model, optimizer, loco = plain(kind, {})
    model(**batch(discarded_batch)).loss.backward()
    discard(model, optimizer, loco)
    train_steps(model, optimizer, [0])
    return weights(model)


def leaks(kind):
    return [
        name for name, way in WAYS.items() if not torch.equal(trained(kind, way, 7), trained(kind, way, 8))
    ]


@pytest.mark.sweep(quick_every=2)
@pytest.mark.parametrize("kind", ["ddp", "fsdp1", "fsdp2", "hsdp"])
def test_the_weights_do_not_depend_on_a_discarded_batch(kind):
    assert not any(run_ranks(leaks, kind, **layout_for(kind)))


def error_after_micro_batches(kind):
    norms = []
    for resets in (False, True):
        model, _, loco = plain(kind, {})
        model(**batch(0)).loss.backward()
        if resets:
            loco.reset()
        model(**batch(1)).loss.backward()
        norms.append(loco.stats()["loco/error_norm"])
    return norms


def in_each_wrapper():
    return [error_after_micro_batches(kind) for kind in ("ddp", "fsdp1", "fsdp2")]


def test_a_micro_batch_that_is_kept_keeps_its_error():
    assert all(kept != cleared for rank in run_ranks(in_each_wrapper) for kept, cleared in rank)
