"""The self-check stops a run with a planted fault, on every rank and before the step."""

import contextlib
import functools
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoError
from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.quantized import QuantizedGather
from loco_hf.comm.work import returns_work
from tests.self_check import faults
from tests.training import WRAPPERS, batch, layout_for, make_trainer, plain, train_steps, weights
from tests.workers import run_ranks

TWO_NODES = {"world": 4, "per_node": 2}


def stop(kind, fault, settings, good_steps=0):
    model, optimizer, _ = plain(kind, settings)
    train_steps(model, optimizer, range(good_steps))
    with fault():
        return faults.stopped(lambda: train_steps(model, optimizer, [9]), lambda: weights(model))


def with_each_fault(kind):
    # The second is a fault that appears only once there is an error to feed back.
    return {
        (fault.__name__, good_steps): stop(kind, fault, {}, good_steps)
        for fault in faults.GRADIENT_FAULTS
        for good_steps in (0, 2)
    }


@pytest.mark.sweep(quick_every=3)
@pytest.mark.parametrize(
    ("kind", "layout"),
    [
        *((kind, layout_for(kind)) for kind in WRAPPERS if "keep" not in kind and "grad-op" not in kind),
        pytest.param("fsdp2", TWO_NODES, marks=pytest.mark.slow),
        pytest.param("ddp", TWO_NODES, marks=pytest.mark.slow),
    ],
)
def test_a_wrong_gradient_stops_all_ranks_with_one_message(kind, layout):
    first, *others = run_ranks(with_each_fault, kind, **layout)
    assert all(messages == first for messages in others)
    assert any(name in first["swapped", 0] for name in faults.SWAPPED)
    for message in first.values():
        assert "the gradient of " in message and f"torch {torch.__version__}" in message
        assert "backend='reference'" in message and "self_check=False" in message


def in_other_modes():
    stop("fsdp2", functools.partial(faults.wrong_divisor, 1.1), {"bits": 8})
    stop("fsdp2", functools.partial(faults.wrong_divisor, 1.1), {"bits": 16})
    stop("fsdp2", faults.decoder_off_by_one, {"bits": 2})
    stop("fsdp2", functools.partial(faults.wrong_divisor, 8), {"bits": 1})
    stop("fsdp2", faults.swapped, {"clip_value": 1.0})
    stop("fsdp2", faults.wrong_divisor, {"bits": 8, "scale": 1000.0})
    stop("fsdp2", faults.wrong_divisor, {"bits": 8, "block_size": 2048})


def test_each_mode_is_held_to_its_own_precision():
    run_ranks(in_other_modes)


def with_wrong_weights(kind):
    model, optimizer, _ = plain(kind, {"weight_bits": 4})
    with faults.stale_copy():
        train_steps(model, optimizer, range(1))
        messages = [faults.stopped(lambda: train_steps(model, optimizer, [1]), lambda: weights(model))]

    @returns_work
    def shifted_on_all(self, shard, out, original=QuantizedGather.start):
        original(self, shard, out).wait()
        yield
        out.copy_(out.roll(1))

    def shifted_on_one(self, out, original=NodeCopy.fill):
        original(self, out)
        out.copy_(out.roll(int(dist.get_rank() == 1)))

    for bits, fault in (
        (8, (QuantizedGather, "start", shifted_on_all)),
        (4, (NodeCopy, "fill", shifted_on_one)),
    ):
        with mock.patch.object(*fault):
            messages.append(stop(kind, contextlib.nullcontext, {"weight_bits": bits}))
    return messages


@pytest.mark.parametrize(("kind", "layout"), [("fsdp2", {}), ("fsdp2", TWO_NODES), ("hsdp", TWO_NODES)])
def test_a_stale_or_misplaced_weight_copy_stops_all_ranks(kind, layout):
    for messages in run_ranks(with_wrong_weights, kind, **layout):
        assert all("the gathered copy of " in message for message in messages)


def late_in_a_run():
    model, optimizer, loco = plain("fsdp2", {"weight_bits": 4}, optimizer=torch.optim.AdamW)
    train_steps(model, optimizer, range(3))
    early = loco.stats()["loco/gradient_error"]
    # As if the steps between had run.
    loco._adapter.self_check.passes = 97
    with faults.stale_copy():
        train_steps(model, optimizer, range(3))
        assert loco.stats()["loco/gradient_error"] == early
        return faults.stopped(lambda: train_steps(model, optimizer, [3]), lambda: weights(model))


def test_a_fault_that_begins_later_is_found_at_the_next_check():
    assert all("the gathered copy of " in message for message in run_ranks(late_in_a_run))


def through_a_closure_and_the_trainer(folder):
    model, optimizer, _ = plain("ddp", {})
    with faults.wrong_divisor():
        faults.stopped(
            lambda: optimizer.step(lambda: model(**batch(0)).loss.backward()), lambda: weights(model)
        )
        # A loop that swallows the error gets no further.
        faults.stopped(optimizer.step, lambda: weights(model))
        trainer = make_trainer("fsdp2", {}, folder, gradient_accumulation_steps=2)
        with pytest.raises(LoCoError, match="self-check failed"):
            trainer.train()
        assert trainer.state.global_step == 0

        model, optimizer, loco = plain("fsdp2", {"self_check": False})
        train_steps(model, optimizer, range(2))
        assert "loco/gradient_error" not in loco.stats()


def test_closures_and_the_trainer_are_stopped_unless_the_check_is_off(tmp_path):
    run_ranks(through_a_closure_and_the_trainer, tmp_path)
