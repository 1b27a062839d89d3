"""Rounds behind compute: the schedule, the weights against a simulation, and that a step waits for no round."""

import copy
import math
import random
import time

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoError
from loco_hf.rounds.overlap import plan_slots
from tests.local import ADAM, TWO_BY_TWO, Small, is_one, one_layer, small_steps, whole
from tests.training import batch, distance, make_trainer, plain, train_steps
from tests.workers import device, run_ranks

H, STEPS = 8, 13
OVERLAP = {"local_steps": H, "overlap_rounds": True}


def test_fragments_cover_the_model_and_never_share_the_link():
    generator = random.Random(0)
    for _ in range(500):
        interval = generator.randint(4, 100)
        sizes = [int(10 ** generator.uniform(0, 6)) for _ in range(generator.randint(1, 40))]
        slots = plan_slots(sizes, interval)
        assert [size for slot in slots for size in sizes[slot.parameters]] == sizes
        busy = [(slot.start + step) % interval for slot in slots for step in range(slot.delay)]
        assert len(set(busy)) == len(busy) and min(slot.delay for slot in slots) >= 2
    assert [(slot.start, slot.delay) for slot in plan_slots([1] * 8, 16)] == [
        (2 * n % 16, 2) for n in range(1, 9)
    ]


def _simulate(sizes_in_order):
    """Each node's weights after `STEPS`, with the plain mean."""
    common = one_layer().to(device())
    models = [copy.deepcopy(common) for _ in range(2)]
    optimizers, late = [ADAM(each.parameters()) for each in models], {}
    for step in range(1, STEPS + 1):
        for node, (model, optimizer) in enumerate(zip(models, optimizers, strict=True)):
            (sum(model(**batch(step - 1, rank)).loss for rank in (2 * node, 2 * node + 1)) / 2).backward()
            optimizer.step()
            optimizer.zero_grad()
        for weight, correction in late.pop(step, ()):
            weight.data += correction
        for slot in plan_slots([size for _, size in sizes_in_order], H):
            for name, _ in sizes_in_order[slot.parameters] if step % H == slot.start else ():
                own = [model.get_parameter(name) for model in models]
                mean = (own[0].data + own[1].data) / 2
                late.setdefault(step + slot.delay, []).extend((each, mean - each.data) for each in own)
    return [whole(model) for model in models]


def _against_simulation(kind):
    model, optimizer, loco = plain(kind, {**OVERLAP, "outer_step": "mean", "bits": 16}, one_layer(), ADAM)
    start, wrapper = whole(model), loco._local.wrapper
    train_steps(model, optimizer, range(STEPS))
    own = whole(model)
    order = list(zip(wrapper.weights(), wrapper.sizes, strict=True))
    loco.remove()
    assert is_one(end := whole(model))
    if dist.get_rank() == 3:
        first, second = _simulate(order)
        assert distance(own - start, second - start) < 1e-3
        assert distance(end - start, (first + second) / 2 - start) < 1e-3


def _one_step_ahead(folder):
    """The second node begins each step only when the first has finished it."""
    model, optimizer, loco = plain("ddp", {**OVERLAP, "self_check": False}, one_layer(), ADAM)
    for step in range(H + 2):
        deadline = time.monotonic() + 30
        while dist.get_rank() > 1 and not (folder / str(step)).exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        train_steps(model, optimizer, [step])
        if dist.get_rank() == 0:
            (folder / str(step)).touch()
    loco.remove()


def _ruined_and_loaded():
    model, optimizer, loco = plain("ddp", OVERLAP, one_layer(), ADAM)
    first, start = copy.deepcopy(model.state_dict()), whole(model)
    for step in range(H + 2):
        (model(**batch(step)).loss * (math.nan if step == 2 and dist.get_rank() == 3 else 1)).backward()
        optimizer.step()
        optimizer.zero_grad()
        assert dist.get_rank() > 1 or whole(model).isfinite().all()
    assert whole(model).isfinite().all() and loco.stats()["loco/nodes_left_out"] == 1
    # A fragment is in flight, and must not be added to what is loaded.
    model.load_state_dict(first)
    for group in optimizer.param_groups:
        group["lr"] = 0
    train_steps(model, optimizer, range(H))
    loco.remove()
    assert torch.equal(whole(model), start)


def _under_the_trainer(folder):
    def train(settings, resume=None, **changes):
        trainer = make_trainer(
            "hsdp",
            settings,
            folder,
            one_layer(),
            max_steps=7,
            optim="adamw_torch",
            learning_rate=1e-2,
            **changes,
        )
        trainer.train(resume_from_checkpoint=resume)
        assert is_one(whole(trainer.model))
        return whole(trainer.model)

    settings, checkpoint = {**OVERLAP, "local_steps": 4}, str(folder / "checkpoint-4")
    saved = train(settings, save_strategy="steps", save_steps=4, eval_strategy="steps", eval_steps=3)
    assert torch.equal(train(settings, checkpoint), saved)
    assert distance(train({"local_steps": 4}, checkpoint), saved) < 0.2


def _uneven():
    model, optimizer, loco = plain("ddp", OVERLAP, Small(), ADAM)
    with pytest.raises(LoCoError, match="same number of steps"):
        small_steps(model, optimizer, range(2 * H if dist.get_rank() > 1 else 1))
        loco.synchronize()


def _all(folder):
    _against_simulation("ddp"), _against_simulation("hsdp")
    _one_step_ahead(folder), _ruined_and_loaded(), _under_the_trainer(folder), _uneven()
    dist.barrier()


def test_fragments_arrive_late_as_simulated_and_nothing_is_lost(tmp_path):
    output = run_ranks(_all, tmp_path, timeout=250, **TWO_BY_TWO).output[0]
    assert "zero error" not in output and "different weights" not in output
