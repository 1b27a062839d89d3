"""Gradient accumulation, parameters that come and go, and gradients that arrive late."""

import contextlib

import pytest
import torch

from loco_hf import LoCoError
from tests.probe import Probe, current_gradients, noise, probe_gradients
from tests.training import (
    MAIN_WRAPPERS,
    WRAPPERS,
    accelerated,
    accelerated_steps,
    batch,
    distance,
    gradients,
    layout_for,
    make_trainer,
    plain,
    tiny_llama,
    weights,
)
from tests.workers import run_ranks

TWO_NODES = {"world": 4, "per_node": 2}
SHAPES = [(20, 64), (20, 64), (300,)]


def accumulate_under(driver, kind, folder, sync_each_batch, variants):
    results = []
    for settings in variants:
        if driver == "trainer":
            config = {"gradient_accumulation_kwargs": {"sync_each_batch": sync_each_batch}}
            trainer = make_trainer(
                kind, settings, folder, max_steps=2, gradient_accumulation_steps=3, accelerator_config=config
            )
            trainer.train()
            model, stats = trainer.model, trainer.state.log_history[-1]
        else:
            model, optimizer, loco, accelerator = accelerated(kind, settings, None, 3, sync_each_batch)
            accelerated_steps(model, optimizer, accelerator, range(6))
            stats = loco.stats() if loco else {}
        results.append((weights(model), stats.get("loco/bytes_sent")))
    return results


def with_and_without_sync(driver, kind, folder):
    variants = [None, {"bits": 16}, {}]
    synced = accumulate_under(driver, kind, folder, True, [*variants, {"accumulate_in_node": False}])
    return accumulate_under(driver, kind, folder, False, variants), synced


@pytest.mark.sweep(quick_every=4)
@pytest.mark.parametrize(
    ("kind", "driver", "layout"),
    [
        *((kind, "trainer", TWO_NODES) for kind in MAIN_WRAPPERS),
        ("fsdp2", "accelerate", TWO_NODES),
        ("fsdp2", "accelerate", {}),
    ],
)
def test_nodes_exchange_once_a_step_however_micro_batches_sync(kind, driver, layout, tmp_path):
    for unsynced, synced in run_ranks(with_and_without_sync, driver, kind, tmp_path, **layout):
        for (baseline, _), (exact, _), (compressed, _), *_ in (unsynced, synced):
            torch.testing.assert_close(exact, baseline, rtol=1e-4, atol=1e-6)
            assert 0 < distance(compressed, baseline) < 0.02
        once = unsynced[2][1]
        assert synced[2][1] == (once if layout else 3 * once)
        assert synced[3][1] == 3 * once


def given_to(used, seed):
    return [noise(shape, 10 * seed + i) * 100**i if i in used else None for i, shape in enumerate(SHAPES)]


def changing_use(kind):
    """The first two parameters are of one size, so a layout's size cannot tell which of them it holds."""
    options = {"find_unused_parameters": True} if kind == "ddp" else {}
    results = []
    for settings in (None, {}):
        model, optimizer, _ = plain(kind, settings, Probe(SHAPES), **options)
        seen = []
        for step, used in enumerate([(0, 1, 2), (0, 2), (1, 2), (0, 2), (2,), (0, 1, 2)]):
            seen += probe_gradients(model, given_to(used, step))
            optimizer.step()
        results.append(seen)
    return results


@pytest.mark.parametrize("kind", MAIN_WRAPPERS)
def test_parameters_unused_on_some_steps(kind):
    for baseline, compressed in run_ranks(changing_use, kind, **layout_for(kind)):
        assert [len(each) for each in compressed] == [len(each) for each in baseline]
        assert all(distance(a, b) < 0.2 for a, b in zip(compressed, baseline, strict=True) if b.any())


class Branches(torch.nn.Module):
    class BranchDecoderLayer(Probe):
        """Named so that it is a unit of its own."""

    def __init__(self):
        super().__init__()
        self.trunk, self.branch = Probe(SHAPES), self.BranchDecoderLayer(SHAPES)

    def forward(self, given, branch):
        return self.trunk(given) + (self.branch(given) if branch else 0)


def last_micro_batch_uses_less(kind):
    results = []
    for settings in (None, {"bits": 16}):
        model, optimizer, loco = plain(kind, settings, Branches())
        for step, (used, branch) in enumerate([((0, 1, 2), True), ((0, 2), True), ((1, 2), False)]):
            with loco.accumulating() if loco and step < 2 else contextlib.nullcontext():
                model(given_to(used, step), branch).backward()
            if loco and step < 2:
                assert loco.stats()["loco/bytes_sent"] == 0
        results.append(torch.cat(current_gradients(model)))
        optimizer.step()
    return results


@pytest.mark.parametrize("kind", ["fsdp2", "hsdp", "fsdp1", "fsdp1-flat", "fsdp1-hybrid"])
def test_what_the_last_micro_batch_leaves_out_still_arrives(kind):
    for baseline, actual in run_ranks(last_micro_batch_uses_less, kind, **TWO_NODES):
        torch.testing.assert_close(actual, baseline, rtol=1e-4, atol=1e-2)


def abandon_a_step(kind):
    baseline, _, _ = plain(kind, None, Probe(SHAPES))
    expected = torch.cat(probe_gradients(baseline, given_to((0, 1, 2), 1)))
    model, optimizer, loco = plain(kind, {"bits": 16}, Probe(SHAPES))

    def by_hand():
        for parameter in model.parameters():
            parameter.grad = None

    ways = [optimizer.zero_grad, model.zero_grad, lambda: optimizer.zero_grad(set_to_none=False)]
    for forget in [*ways, by_hand] if WRAPPERS[kind].version == 2 else ways:
        with loco.accumulating():
            model(given_to((0, 1, 2), 0)).backward()
        with pytest.raises(LoCoError, match="still holds part of the gradient"):
            optimizer.step()
        forget()
        model(given_to((0, 1, 2), 1)).backward()
        torch.testing.assert_close(torch.cat(current_gradients(model)), expected, rtol=1e-4, atol=1e-2)
        optimizer.zero_grad()


@pytest.mark.parametrize("kind", MAIN_WRAPPERS)
def test_an_abandoned_step_leaves_nothing_in_the_node(kind):
    run_ranks(abandon_a_step, kind, **TWO_NODES)


def drop_one_gradient(kind, used_last):
    results = []
    for settings in (None, {"bits": 16}):
        model, _, loco = plain(kind, settings, Probe(SHAPES))
        with loco.accumulating() if loco else contextlib.nullcontext():
            model(given_to((0, 1, 2), 0)).backward()
        list(model.parameters())[1].grad = None
        model(given_to(used_last, 1)).backward()
        results.append(torch.cat(current_gradients(model)))
    return results


@pytest.mark.parametrize("used_last", [(0, 1, 2), (1, 2), (2,)])
@pytest.mark.parametrize("kind", ["fsdp2", "hsdp"])
def test_dropping_one_gradient_keeps_the_sums_of_the_others(kind, used_last):
    for expected, actual in run_ranks(drop_one_gradient, kind, used_last, **TWO_NODES):
        torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-2)


def zero_through_accelerate():
    model, optimizer, _, accelerator = accelerated("fsdp2", {})
    accelerator.backward(model(**batch(0)).loss)
    optimizer.zero_grad(set_to_none=True)
    return [parameter.grad for parameter in model.parameters() if parameter.grad is not None]


def test_accelerate_still_passes_set_to_none_on():
    assert run_ranks(zero_through_accelerate, world=4, per_node=2) == [[]] * 4


def read_in_a_hook():
    model, _, _ = plain("fsdp2", {}, Probe(SHAPES))
    seen = []
    for parameter in model.parameters():
        parameter.register_post_accumulate_grad_hook(lambda each: seen.append(each.grad.to_local().clone()))
    final = probe_gradients(model, given_to((0, 1, 2), 0))
    return [each.flatten().cpu() for each in seen], final


def test_a_hook_that_reads_the_gradient_in_backward_gets_all_of_it():
    for seen, final in run_ranks(read_in_a_hook):
        assert all(a.any() and torch.equal(a, b) for a, b in zip(seen, final, strict=True))


def unfreeze(kind):
    results = []
    for settings in (None, {}):
        model = Probe(SHAPES)
        model.values[0].requires_grad_(False)
        model, optimizer, _ = plain(kind, settings, model)
        probe_gradients(model, given_to((0, 1, 2), 0))
        optimizer.step()
        next(model.parameters()).requires_grad_(True)
        if kind == "fsdp1" and settings is not None:
            with pytest.raises(LoCoError, match="unfrozen after install"):
                probe_gradients(model, given_to((0, 1, 2), 1))
            return None
        results.append(probe_gradients(model, given_to((0, 1, 2), 1)))
    return results


def test_a_parameter_unfrozen_later_is_supported_by_fsdp2_and_refused_by_fsdp1():
    for baseline, compressed in run_ranks(unfreeze, "fsdp2"):
        assert [len(each) for each in compressed] == [len(each) for each in baseline]
        assert all(distance(a, b) < 0.2 for a, b in zip(compressed, baseline, strict=True) if b.any())
    run_ranks(unfreeze, "fsdp1")


def one_rank_differs(habit):
    results = []
    for settings in (None, {"bits": 16}):
        model, optimizer, loco = plain("fsdp2", settings, Branches())
        odd = torch.distributed.get_rank() == 0
        if odd and habit == "a hook for logging":
            next(model.parameters()).register_post_accumulate_grad_hook(lambda _: None)
        with loco.accumulating() if loco else contextlib.nullcontext():
            model(given_to((0, 1, 2), 0), True).backward()
        if odd and habit == "zero_grad":
            optimizer.zero_grad()
        model(given_to((0, 2), 1), False).backward()
        optimizer.step()
        results.append(torch.cat(current_gradients(model)))
    return results


def test_a_hook_on_one_rank_alone_hangs_nothing():
    for baseline, actual in run_ranks(one_rank_differs, "a hook for logging", timeout=60, **TWO_NODES):
        torch.testing.assert_close(actual, baseline, rtol=1e-4, atol=1e-2)


def test_one_rank_dropping_its_gradient_hangs_nothing():
    """Rank 0 held its node's sum for its inter-node group, so only the other group can match the baseline."""
    for baseline, actual in run_ranks(one_rank_differs, "zero_grad", timeout=60, **TWO_NODES)[1::2]:
        torch.testing.assert_close(actual, baseline, rtol=1e-4, atol=1e-2)


def on_unequal_nodes():
    results = []
    for settings in (None, {"bits": 16}):
        model, optimizer, loco = plain("hsdp", settings)
        with loco.accumulating() if loco else contextlib.nullcontext():
            model(**batch(0)).loss.backward()
        model(**batch(1)).loss.backward()
        results.append(gradients(model))
        optimizer.step()
    return distance(*results)


def test_when_only_some_replicas_span_nodes_no_rank_sums_in_the_node():
    assert max(run_ranks(on_unequal_nodes, world=4, per_node=(3, 1))) < 1e-5


def no_sync_after_a_discarded_sum():
    results = []
    for settings in (None, {"bits": 16}):
        model, optimizer, loco = plain("fsdp1", settings)
        for step, by_hand in enumerate((False, True)):
            with loco.accumulating() if loco else contextlib.nullcontext():
                model(**batch(9)).loss.backward()
            if by_hand:
                for each in model.parameters():
                    each.grad = None
            else:
                optimizer.zero_grad()
            with model.no_sync():
                model(**batch(2 * step)).loss.backward()
            model(**batch(2 * step + 1)).loss.backward()
            results.append(gradients(model))
            optimizer.step()
            optimizer.zero_grad()
    return max(map(distance, results[2:], results[:2]))


def test_under_fsdp1_no_sync_may_follow_a_sum_that_was_thrown_away():
    assert max(run_ranks(no_sync_after_a_discarded_sum, per_node=1)) < 1e-5


def llama_with_a_frozen_shard():
    """All that is trained in its first layer lies in the first rank's shard."""
    model = tiny_llama()
    model.model.layers[0].requires_grad_(False).self_attn.q_proj.requires_grad_(True)
    return model


def with_a_shard_that_is_all_frozen(kind):
    results = []
    for settings in (None, {"bits": 16}):
        model, _, loco = plain(kind, settings, llama_with_a_frozen_shard())
        for step in range(4):
            with loco.accumulating() if loco and step < 3 else contextlib.nullcontext():
                model(**batch(step)).loss.backward()
            for each in model.parameters() if step == 0 else ():
                each.grad = None
        results.append(gradients(model))
    return distance(*results)


@pytest.mark.parametrize("kind", ["fsdp1", "fsdp2"])
def test_a_rank_that_holds_no_trained_part_of_a_unit_still_adds_its_micro_batches(kind):
    assert max(run_ranks(with_a_shard_that_is_all_frozen, kind, per_node=1)) < 1e-5


def no_sync_after_a_sum_with_a_frozen_shard():
    results = []
    for settings in (None, {"bits": 16}):
        model, _, loco = plain("fsdp1", settings, llama_with_a_frozen_shard())
        marks = loco.accumulating if loco else contextlib.nullcontext, model.no_sync, contextlib.nullcontext
        for step, mark in enumerate(marks):
            with mark():
                model(**batch(step)).loss.backward()
        results.append(gradients(model))
    return distance(*results)


def test_under_fsdp1_such_a_rank_keeps_its_sum_through_a_pass_under_no_sync():
    assert max(run_ranks(no_sync_after_a_sum_with_a_frozen_shard, per_node=1)) < 1e-5
