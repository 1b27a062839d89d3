"""One node's overflow, skipped step or ruined weights never hangs the others, and never reaches their weights."""

import math

import torch
import torch.distributed as dist

from tests.local import ADAM, TWO_BY_TWO, Small, is_one, one_layer, small_steps, whole
from tests.training import batch, plain
from tests.workers import device, run_ranks

H = 2


def _overflow(kind, fused, handed):
    """The last rank overflows in each step that ends a round, and all ranks talk right after `scaler.step`."""
    scaler = torch.amp.GradScaler(device().type, 16.0)
    optimizer = lambda parameters: ADAM(parameters, fused=fused)  # noqa: E731
    model, optimizer, loco = plain(
        kind, {"local_steps": H}, one_layer(), optimizer, scaler if handed else None
    )
    for step in range(1, 2 * H + 1):
        overflows = step % H == 0 and dist.get_rank() == 3
        scaler.scale(model(**batch(step)).loss * (math.inf if overflows else 1)).backward()
        scaler.step(optimizer)
        assert is_one(whole(model)) == (step % H == 0)
        scaler.update()
        optimizer.zero_grad()
    assert whole(model).isfinite().all()
    assert scaler.get_scale() == (16 if dist.get_rank() < 2 else 4)
    stats = loco.stats()
    assert (stats["loco/rounds"], stats["loco/nodes_left_out"]) == (2, 0) and stats["loco/error_norm"] > 0
    loco.remove()


def _skipped_by_hand(order):
    model, optimizer, loco = plain("ddp", {"local_steps": H}, Small(), ADAM)
    for step in range(1, 2 * H + 1):
        if order == "first":
            optimizer.zero_grad()
        loss = model(step)
        if order == "between":
            optimizer.zero_grad()
        loss.backward()
        if not (step == H and dist.get_rank()):
            optimizer.step()
        if order == "last":
            model.zero_grad(set_to_none=False)
        for parameter in model.parameters() if order == "by hand" else ():
            parameter.grad = None
    assert is_one(whole(model)) and loco.stats()["loco/rounds"] == 2
    loco.remove()


def _uneven(**options):
    model, optimizer, loco = plain("ddp", {"local_steps": H}, Small(), ADAM, **options)
    small_steps(model, optimizer, range(2 * H + 1 if dist.get_rank() else 1))
    loco.remove()
    assert is_one(whole(model)) and loco.stats()["loco/rounds"] == 2
    # DDP has all ranks back, though only one node has rebuilt its buckets.
    small_steps(model, ADAM(model.parameters()), range(3))
    assert is_one(whole(model))


def _two_optimizers():
    def both(parameters):
        first, *others = parameters
        return [ADAM([first]), ADAM(others)]

    model, optimizers, loco = plain("ddp", {"local_steps": H}, Small(), both)
    for step in range(1, 2 * H + 1):
        for micro_batch in range(2):
            model(2 * step + micro_batch).backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
        assert is_one(whole(model)) == (step % H == 0)
    loco.remove()


def _ruined_statistics():
    model, optimizer, loco = plain("ddp", {"local_steps": H}, Small(), ADAM)
    small_steps(model, optimizer, range(1))
    if dist.get_rank() == 0:
        model.module.norm.running_mean.fill_(math.nan)
    small_steps(model, optimizer, range(1, H))
    assert model.module.norm.running_mean.isfinite().all() and is_one(model.module.norm.running_mean)
    loco.remove()


def _loops():
    _ruined_statistics()
    for order in ("last", "first", "between", "by hand"):
        _skipped_by_hand(order)
    _uneven(), _uneven(static_graph=True), _uneven(find_unused_parameters=True)
    _two_optimizers()


def test_rounds_happen_however_a_loop_skips_accumulates_or_ends():
    run_ranks(_loops)


def _ruined(kind):
    model, optimizer, loco = plain(
        kind, {"local_steps": H, "outer_step": "mean", "bits": 16}, one_layer(), ADAM
    )
    for step in range(1, 2 * H + 1):
        (model(**batch(step)).loss * (math.nan if step == 1 and dist.get_rank() == 3 else 1)).backward()
        optimizer.step()
        optimizer.zero_grad()
        if step == 1:
            healthy = whole(model)
            loco.synchronize()
            shown = whole(model)
            assert is_one(shown) and (dist.get_rank() > 1 or torch.allclose(shown, healthy, atol=1e-6))
    assert is_one(whole(model)) and whole(model).isfinite().all()
    # It took part in the second round again.
    assert loco.stats()["loco/nodes_left_out"] == 1
    loco.remove()


def _all_ruined():
    model, optimizer, loco = plain("ddp", {"local_steps": 1}, one_layer(), ADAM)
    before = whole(model)
    (model(**batch(0)).loss * math.nan).backward()
    optimizer.step()
    assert torch.equal(whole(model), before)
    loco.remove()


def _overflows_and_ruins():
    for kind, fused, handed in (("ddp", False, False), ("ddp", True, True), ("hsdp", False, True)):
        _overflow(kind, fused, handed)
    _ruined("ddp"), _ruined("hsdp"), _all_ruined()


def test_an_overflow_is_a_step_like_any_other_and_a_ruined_node_is_left_out_and_recovers():
    output = run_ranks(_overflows_and_ruins, **TWO_BY_TWO).output[0]
    assert output.count("left 1 of 2 replica groups out of the round at step 2") == 2
    assert "left 2 of 2 replica groups out" in output
