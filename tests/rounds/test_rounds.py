"""Rounds against a simulation of the nodes in one process."""

import copy
import math

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoConfig
from loco_hf.rounds import outer, shards
from loco_hf.rounds.spectrum import orthogonalize
from tests.local import ADAM, TWO_BY_TWO, one_layer, whole
from tests.training import batch, distance, lora, plain
from tests.workers import device, run_ranks

H, STEPS = 2, 10
# Some shards of the tiny model have this many, and some fewer.
DIRECTIONS = 30


def simulate(build, nodes, config, steps, ranks_per_matrix, agreements):
    """`nodes` has the ranks of each. Of the rounds' code, only `orthogonalize` is used."""
    common = build().to(device())
    models = [copy.deepcopy(common) for _ in nodes]
    optimizers = [ADAM(each.parameters()) for each in models]
    momenta = [torch.zeros_like(each) for each in common.parameters()]
    schedule = iter(
        {
            "adaptive": [(1.6, 0)] * 3 + [(1.5, 0.2), (1.4, 0.4)],
            "even": [(1.6, 0)] * 3 + [(1.5, 0.2), (1.4, 0.4)],
            "matched": [(1.1, 0)] * 3 + [(1 + 0.2 / 3, 0.2), (1 + 0.1 / 3, 0.4)],
            "mean": [(1, 0)] * 5,
            "nesterov": [(0.7, 0.9)] * 5,
        }[config.outer_step]
    )
    matches = config.outer_step in ("adaptive", "even", "matched")
    for step in range(steps):
        together = step < config.sync_start
        for model, optimizer, ranks in zip(models, optimizers, nodes, strict=True):
            ranks = range(dist.get_world_size()) if together else ranks
            (sum(model(**batch(step, rank)).loss for rank in ranks) / len(ranks)).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()
            optimizer.zero_grad()
        if together:
            common.load_state_dict(models[0].state_dict())
        elif (step + 1 - config.sync_start) % config.local_steps == 0:
            rate, decay = next(schedule)
            limits, thin, vector = (), 1, 1
            if config.outer_step == "adaptive":
                late, agreed = decay / 0.6, min(1, max(0, (next(agreements) - 0.25) / 0.3))
                limits = (0.4 + 0.3 * agreed) * (1 - late) + 0.5 * agreed * late, 8
                thin, vector = 1.4 - 0.1 * late, 1.2 - 0.2 * late
            for start, momentum, *own in zip(
                common.parameters(), momenta, *(m.parameters() for m in models), strict=True
            ):
                deltas = torch.stack([each.data - start.data for each in own])
                gains = torch.full_like(start, vector)
                if config.outer_step in ("adaptive", "even") and start.dim() == 2:
                    for rows in (rows for delta in deltas for rows in delta.chunk(ranks_per_matrix)):
                        orthogonalize(rows.view(-1), rows.shape[1], 0, *limits)
                    for rows in gains.chunk(ranks_per_matrix):
                        rows.fill_(rate if min(rows.shape) >= DIRECTIONS else thin)
                elif config.outer_step not in ("adaptive", "even"):
                    gains.fill_(rate)
                mean = deltas.mean(dim=0)
                length = (deltas.norm() / math.sqrt(len(nodes))).clamp(
                    max=mean.norm() * math.sqrt(len(nodes))
                )
                if matches:
                    mean /= mean.norm()
                ahead = mean + decay * momentum.mul_(decay).add_(mean)
                start.data += gains * ahead * (length / ahead.norm() if matches else 1)
                for each in own:
                    each.data.copy_(start.data)
    return whole(common)


def _against_simulation(nodes, cases):
    results = []
    # `test_outer_step.py` has large deltas.
    outer.RELATIVE_DELTAS = (10, 20)
    shards.BUCKET_VALUES, outer.FEWEST_DIRECTIONS = 9000, DIRECTIONS
    for kind, build, settings in cases:
        settings = {"local_steps": H, "bits": 16, **settings}
        steps = STEPS + settings.get("sync_start", 0)
        model, optimizer, loco = plain(kind, settings, build(), ADAM)
        start, agreements = whole(model), []
        for step in range(steps):
            model(**batch(step)).loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()
            optimizer.zero_grad()
            agreements += [loco.stats().get("loco/agreement")] * (step % H == H - 1)
        actual, stats = whole(model), loco.stats()
        loco.remove()
        assert torch.equal(whole(model), actual)
        config, ranks_per_matrix = LoCoConfig(**settings), len(nodes[0]) if kind == "hsdp" else 1
        expected = (
            actual
            if dist.get_rank()
            else simulate(build, nodes, config, steps, ranks_per_matrix, iter(agreements))
        )
        results.append((actual, distance(actual - start, expected - start), stats))
    return results


NESTEROV = {"outer_step": "nesterov", "sync_start": 2}
ON_TWO_NODES = [
    ("hsdp", one_layer, {}),
    ("hsdp-shard1", one_layer, NESTEROV),
    ("ddp", lora, {"outer_step": "mean", "sync_start": 2}),
    ("ddp", one_layer, {"outer_step": "matched", "bits": 4}),
]
ON_ONE_MACHINE = [
    ("ddp", one_layer, {}),
    ("ddp", one_layer, {"outer_step": "even"}),
    ("ddp", one_layer, {"outer_step": "matched"}),
    ("ddp", one_layer, {"bits": 4}),
]


@pytest.mark.parametrize(
    ("layout", "nodes", "cases"),
    [
        ({"world": 3}, [[0], [1], [2]], ON_ONE_MACHINE),
        pytest.param(TWO_BY_TWO, [[0, 1], [2, 3]], ON_TWO_NODES, marks=pytest.mark.slow),
    ],
    ids=["one machine", "two nodes"],
)
def test_rounds_match_a_simulation_and_leave_one_model(layout, nodes, cases):
    results = run_ranks(_against_simulation, nodes, cases, **layout)
    for on_ranks in zip(*results, strict=True):
        assert all(torch.equal(weights, on_ranks[0][0]) for weights, *_ in on_ranks)
        assert on_ranks[0][2]["loco/rounds"] == STEPS // H
    *exact, (_, compressed, stats) = results[0]
    assert all(off < 1e-3 for _, off, _ in exact), [off for _, off, _ in exact]
    assert 0.01 < compressed < 0.2
    assert 0.01 < stats["loco/gradient_error"] < 0.2
    assert stats["loco/compression_ratio"] > 3.3 * H
    assert "every 2 local steps" in results.output[0]
