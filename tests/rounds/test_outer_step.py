"""What the default outer step makes of deltas that agree, that a few entries dwarf, or that the loop has written."""

import pytest
import torch
import torch.distributed as dist
from torch import nn

from loco_hf.rounds.agreement import agreement_of, sketch, sketch_size
from tests.local import TWO_BY_TWO, is_one, whole
from tests.training import distance, plain
from tests.workers import device, run_ranks

SIDE = 512


def noise(seed, *shape):
    return torch.randn(shape or (SIDE, SIDE), generator=torch.Generator().manual_seed(seed)).to(device())


def low_rank(seed):
    return noise(seed, SIDE, 1) @ noise(seed + 100, 1, SIDE)


@pytest.mark.parametrize("draw", [noise, low_rank])
@pytest.mark.parametrize(("groups", "shared"), [(2, 0.0), (2, 0.5), (8, 0.2), (3, 1.0)])
def test_sketches_tell_how_far_deltas_agree(draw, groups, shared):
    deltas = torch.stack([shared**0.5 * draw(0) + (1 - shared) ** 0.5 * draw(1 + n) for n in range(groups)])
    # Each delta is in two shards.
    sketches = [
        sum(sketch(shard, sketch_size(SIDE**2), seed) for seed, shard in enumerate(each.flatten().chunk(2)))
        for each in deltas
    ]
    assert agreement_of(deltas.flatten(1)) == pytest.approx(shared, abs=0.05)
    assert agreement_of(torch.stack(sketches)) == pytest.approx(shared, abs=0.1)


class Moved(nn.Module):
    """One step of SGD at rate 1 moves its weight by the input."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(100 * noise(99))

    def forward(self, delta):
        return -(self.weight * delta).sum()


def outer_step_of(delta, **settings):
    settings = {"local_steps": 1, "bits": 16, **settings}
    model, optimizer, loco = plain("ddp", settings, Moved(), lambda each: torch.optim.SGD(each, 1.0))
    start = model.module.weight.detach().clone()
    model(delta).backward()
    optimizer.step()
    loco.remove()
    return model.module.weight.detach() - start, loco.stats()["loco/agreement"]


def length_of_the_step(shared, scale):
    """Over that of a group's own delta. The weights are 100 times as large as `noise`."""
    delta = scale * (shared**0.5 * noise(0) + (1 - shared) ** 0.5 * noise(1 + dist.get_rank()))
    step, agreement = outer_step_of(delta)
    assert agreement == pytest.approx(shared, abs=0.1)
    return (step.norm() / delta.norm()).item()


def lengths_of_steps():
    return [length_of_the_step(shared, scale) for shared in (0, 0.6) for scale in (0.2, 3)]


def test_the_step_is_longer_where_the_groups_agree_and_shorter_where_the_deltas_are_large():
    expected = [0.85 * 1.35, 0.85 * 0.75, 1.7 * 1.35, 1.7 * 0.75]
    assert run_ranks(lengths_of_steps)[0] == pytest.approx(expected, rel=0.02)


def growth_beside_a_huge_entry(outer_step):
    delta = 0.01 * noise(dist.get_rank())
    delta[3 + dist.get_rank(), 5 + dist.get_rank()] = 1000
    return (outer_step_of(delta, outer_step=outer_step)[0].abs().median() / delta.abs().median()).item()


def test_a_huge_entry_hardly_grows_the_others_and_where_it_does_that_is_warned_of():
    ours, control = (run_ranks(growth_beside_a_huge_entry, each) for each in ("adaptive", "even"))
    assert ours[0] < 16 and "dwarf" not in ours.output[0]
    assert control[0] > 30 and "dwarf the rest" in control.output[0]


def reset_and_train():
    start, trained = Moved().weight.detach(), [noise(rank) for rank in range(2)]
    step, _ = outer_step_of(trained[dist.get_rank()] - start, bits=2)
    return distance(start + step, sum(trained) / 2)


def test_a_matrix_that_the_loop_has_reset_gets_the_exact_mean():
    assert max(run_ranks(reset_and_train)) < 1e-3


class HalfFrozen(nn.Module):
    """Its last parameter has one row, so one rank's shards are mostly trained and the other's are not."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.teacher, self.student = nn.Linear(64, 64).requires_grad_(False), nn.Linear(64, 64)
        self.head = nn.Linear(64, 1)

    def forward(self, inputs):
        return self.head(self.student(inputs) - self.teacher(inputs)).square().mean()


def half_frozen():
    model, optimizer, loco = plain("hsdp", {"local_steps": 2}, HalfFrozen())
    for step in range(4):
        model(noise(10 * step + dist.get_rank(), 8, 64)).backward()
        optimizer.step()
        optimizer.zero_grad()
    assert is_one(whole(model))
    return loco.stats()["loco/rounds"]


@pytest.mark.slow
def test_ranks_that_differ_on_whether_most_weights_are_frozen_make_the_same_collectives():
    assert list(run_ranks(half_frozen, **TWO_BY_TWO)) == [2] * 4
