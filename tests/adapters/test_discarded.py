"""A gradient that the loop throws away must not reach the weights through the stored error."""

import pytest
import torch
from torch import nn
from torch.distributed import fsdp
from torch.distributed.device_mesh import init_device_mesh

from loco_hf import LoCoPlugin, enable_cpu_fsdp
from tests.probe import noise
from tests.training import batch, layout_for, plain, train_steps, weights
from tests.workers import device, run_ranks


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


def with_a_head_that_one_rank_trains(kind):
    """The head is reduced first. Its trained part is one row, so the other rank has no gradient of it to look at."""
    torch.manual_seed(0)
    head = nn.Sequential(nn.Linear(64, 1, bias=False), nn.Linear(1, 512).requires_grad_(False))
    model = nn.Sequential(nn.Linear(64, 64), head).to(device())
    if kind == "fsdp2":
        mesh = init_device_mesh(device().type, (2,))
        fsdp.fully_shard(head, mesh=mesh)
        return fsdp.fully_shard(model, mesh=mesh)
    enable_cpu_fsdp()
    policy = fsdp.wrap.CustomPolicy(lambda module: module is head)
    return fsdp.FullyShardedDataParallel(
        model, auto_wrap_policy=policy, use_orig_params=True, device_id=device()
    )


def weights_after_a_first_batch(kind, first_batch, between):
    model = with_a_head_that_one_rank_trains(kind)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    loco = LoCoPlugin().install(model, optimizer)
    model(noise((4, 64), first_batch)).square().mean().backward()
    between(model, loco)
    model(noise((4, 64), 0)).square().mean().backward()
    optimizer.step()
    return weights(model)


def compare_with_such_a_head(kind):
    zeroed = [weights_after_a_first_batch(kind, seed, zero_in_place) for seed in (7, 8)]
    kept = weights_after_a_first_batch(kind, 7, lambda *_: None)
    kept_without_error = weights_after_a_first_batch(kind, 7, lambda _, loco: loco.reset())
    return torch.equal(*zeroed), torch.equal(kept, kept_without_error)


@pytest.mark.parametrize("kind", ["fsdp1", "fsdp2"])
def test_a_rank_without_a_part_of_the_last_unit_tells_a_zeroed_batch_from_a_kept_one(kind):
    assert run_ranks(compare_with_such_a_head, kind) == [(True, False)] * 2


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
