"""Weight changes that leave before the ranks have agreed on them. No loop may come out otherwise for that."""

import time
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoConfig, LoCoPlugin
from loco_hf.comm import link, plans
from loco_hf.comm.weights import prefetch
from loco_hf.comm.weights.prefetch import WeightPrefetcher
from tests.adapters.fsdp2.test_weights import used_and_true
from tests.streams.scenarios import Model, inputs
from tests.training import batch, distance, layers_of, local, plain, tiny_llama, train_steps, wrap
from tests.workers import device, run_ranks


def odd_loop():
    """The weights computed with after each oddity, and the bytes that each oddity itself sent."""
    model, optimizer, loco = plain("fsdp2", {"weight_bits": 4})
    last, layer = dist.get_rank() == dist.get_world_size() - 1, layers_of(model)[1]
    shard = lambda: local(layer.mlp.up_proj.weight.data)  # noqa: E731

    def edit_and_undo():
        optimizer.step()
        kept = shard().clone()
        shard().zero_()
        shard().copy_(kept)

    def twice(again=True, between=lambda: None):
        loss = model(**batch(4)).loss
        optimizer.step()
        between()
        loss.backward()
        if again:
            optimizer.step()

    def one_layer():
        layer.unshard()
        layer.reshard()

    oddities = {
        "none": optimizer.step,
        "one rank skips": lambda: last or optimizer.step(),
        "all skip": lambda: None,
        "two steps": twice,
        "two steps on one rank": lambda: twice(again=last),
        "a parameter stands still": lambda: (
            setattr(layer.mlp.up_proj.weight, "grad", None),
            optimizer.step(),
        ),
        "an edit on one rank": lambda: (optimizer.step(), last and shard().mul_(2)),
        "an edit on a rank that skips": lambda: shard().mul_(0.5) if last else optimizer.step(),
        "an edit that is undone": edit_and_undo,
        "a save on one rank": lambda: (optimizer.step(), last and loco.state_dict()),
        "a gather by hand between steps": lambda: twice(between=one_layer),
    }
    used, sent = {}, {}
    for name, oddity in oddities.items():
        train_steps(model, optimizer, range(2))
        model(**batch(3)).loss.backward()
        before = loco.stats()["loco/bytes_sent"]
        oddity()
        sent[name] = loco.stats()["loco/bytes_sent"] - before
        optimizer.zero_grad()
        used[name], true = used_and_true(model)
        assert distance(used[name], true) < 0.01, name
    return used, sent


def with_and_without(tight):
    if tight:
        link.SEND_RECV_BACKENDS, plans.CHUNK_VALUES, prefetch.MAX_BYTES_IN_FLIGHT = (), 5000, 30_000
    ahead = odd_loop()
    with mock.patch.object(WeightPrefetcher, "_prefetch", lambda *_: {}):
        return ahead, odd_loop()


@pytest.mark.sweep(quick_every=2)
@pytest.mark.parametrize(("tight", "layout"), [(False, {"per_node": 1}), (True, {"world": 4, "per_node": 2})])
def test_the_copy_is_the_same_as_if_nothing_were_prefetched(tight, layout):
    ranks = run_ranks(with_and_without, tight, **layout)
    for (used, sent), (expected, _) in ranks:
        for name in used:
            assert torch.equal(used[name], expected[name]) and torch.equal(
                used[name], ranks[0][0][0][name]
            ), name
        # A GPU would wait for what a step sends, and so for a rank that has skipped it.
        assert not any(size for name, size in sent.items() if "steps" not in name)


def bytes_a_step(alternate):
    model = wrap("fsdp2", tiny_llama())
    first = list(layers_of(model)[0].parameters())
    rest = [each for each in model.parameters() if not any(each is other for other in first)]
    optimizers = [torch.optim.SGD(parameters, lr=0.1) for parameters in (first, rest)]
    loco = LoCoPlugin(LoCoConfig(weight_bits=4)).install(model, optimizers)
    marks = []
    for step in range(10):
        before = loco.stats()["loco/bytes_sent"]
        loss = model(**batch(step)).loss
        during_forward = loco.stats()["loco/bytes_sent"] - before
        loss.backward()
        before = loco.stats()["loco/bytes_sent"]
        for optimizer in [optimizers[step % 2]] if alternate else optimizers:
            optimizer.step()
        model.zero_grad()
        marks.append((during_forward, loco.stats()["loco/bytes_sent"] - before))
    return tuple(map(sum, zip(*marks[-4:], strict=True)))


def with_two_optimizers():
    return bytes_a_step(False), bytes_a_step(True)


def test_with_several_optimizers_no_delta_crosses_twice():
    for (together, in_step), (alternating, in_its_step) in run_ranks(with_two_optimizers):
        assert in_step == in_its_step == 0
        assert alternating == pytest.approx(together / 2, rel=0.01)


def there_and_back_unseen():
    model, optimizer, _ = plain("fsdp2", {"weight_bits": 4}, Model())
    unused = model.layers[-1].weight
    push = 10 * unused.detach().clone()
    for step, gradient in enumerate((push, 0.02 * (99 * push).sin() * push - push, 0 * push)):
        model(inputs(step).to(device()), skip_last_layer=step == 1).backward()
        unused.grad = gradient
        optimizer.step()
        optimizer.zero_grad()


def test_a_unit_that_moves_while_unused_does_not_alarm_the_self_check():
    run_ranks(there_and_back_unseen)


def with_an_odd_last_step(habit):
    model, optimizer, loco = plain("fsdp2", {"weight_bits": 4})
    train_steps(model, optimizer, range(4))
    model(**batch(4)).loss.backward()
    if dist.get_rank() == 0 and habit == "late":
        time.sleep(1)
    if dist.get_rank() == 1 or habit == "late":
        optimizer.step()
    loco.remove()
    return model(**batch(5, rank=0)).loss.item()


@pytest.mark.parametrize("habit", ["late", "skipped"])
def test_remove_leaves_no_rank_stranded_in_its_last_step(habit):
    first, second = run_ranks(with_an_odd_last_step, habit, per_node=1, timeout=60)
    assert first == second
