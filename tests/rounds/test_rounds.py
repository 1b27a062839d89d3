"""Rounds against a simulation of the nodes in one process."""

import copy
import math
import statistics

import numpy as np
import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoConfig
from loco_hf.rounds import gains, shards
from loco_hf.rounds.spectrum import orthogonalize
from tests.local import ADAM, TWO_BY_TWO, as_if_trained, one_layer, whole
from tests.training import batch, distance, lora, plain
from tests.workers import device, run_ranks

H, STEPS = 2, 10
# Some shards of the tiny model have this many, and some fewer.
DIRECTIONS = 30
# These are wide enough for the tiny model's large deltas, and early enough for its five rounds.
RELATIVE_DELTAS, ADAPTIVE_TO_EVEN = (0.01, 1.0), (2, 6)


def pretrained():
    return as_if_trained(one_layer())


def is_large(rows):
    return rows.dim() == 2 and min(rows.shape) >= DIRECTIONS


def factors_by_rank(starts, deltas, ranks_per_matrix):
    """What the size of its median delta makes of each rank's adaptive gains."""
    for rank in range(ranks_per_matrix):
        sizes = [
            math.log(delta.norm() / math.sqrt(len(delta)) / start.norm())
            for start, delta in zip(starts, deltas, strict=True)
            if is_large(start.chunk(ranks_per_matrix)[rank])
        ]
        yield np.interp(statistics.median(sizes), np.log(RELATIVE_DELTAS), (1.35, 0.75))


def simulate(build, nodes, config, steps, ranks_per_matrix):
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
    adapts, matches = config.outer_step == "adaptive", config.outer_step in ("adaptive", "even", "matched")
    evenness = iter([0, 0, 0.25, 0.5, 0.75] if build is one_layer else [0] * 5)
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
            even, limits = next(evenness) if adapts else 1, ()
            if adapts:
                limits, decay = (0.4 * (1 - even), 8), decay * (1 if config.outer_momentum else even)
            starts = [each.data for each in common.parameters()]
            owns = list(zip(*(each.parameters() for each in models), strict=True))
            moves = [torch.stack(own).data - start for start, own in zip(starts, owns, strict=True)]
            factors = list(factors_by_rank(starts, moves, ranks_per_matrix)) if adapts else None
            for start, momentum, own, deltas in zip(starts, momenta, owns, moves, strict=True):
                gain = torch.full_like(start, rate)
                if config.outer_step in ("adaptive", "even"):
                    for rows in (rows for delta in deltas for rows in delta.chunk(ranks_per_matrix)):
                        if rows.dim() == 2:
                            orthogonalize(rows.view(-1), rows.shape[1], 0, *limits)
                    products = deltas.flatten(1) @ deltas.flatten(1).T
                    agreement = ((products.sum() / products.trace()).item() - 1) / (len(nodes) - 1)
                    agreed = np.interp(
                        agreement, (0.05, 0.4), (0.85, 1.7) if start.dim() == 2 else (0.8, 1.2)
                    )
                    for rank, rows in enumerate(gain.chunk(ranks_per_matrix)):
                        adapted = agreed * (factors[rank] if adapts and is_large(rows) else 1)
                        rows.fill_((1 - even) * adapted + even * (rate if is_large(rows) else 1))
                mean = deltas.mean(dim=0)
                length = (deltas.norm() / math.sqrt(len(nodes))).clamp(
                    max=mean.norm() * math.sqrt(len(nodes))
                )
                if matches:
                    mean /= mean.norm()
                ahead = mean + decay * momentum.mul_(decay).add_(mean)
                start += gain * ahead * (length / ahead.norm() if matches else 1)
                for each in own:
                    each.data.copy_(start)
    return whole(common)


def _against_simulation(nodes, cases):
    results = []
    gains.RELATIVE_DELTAS, gains.ADAPTIVE_TO_EVEN = RELATIVE_DELTAS, ADAPTIVE_TO_EVEN
    shards.BUCKET_VALUES, gains.FEWEST_DIRECTIONS = 9000, DIRECTIONS
    for kind, build, settings in cases:
        settings = {"local_steps": H, "bits": 16, **settings}
        steps = STEPS + settings.get("sync_start", 0)
        model, optimizer, loco = plain(kind, settings, build(), ADAM)
        start = whole(model)
        for step in range(steps):
            model(**batch(step)).loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()
            optimizer.zero_grad()
        actual, stats = whole(model), loco.stats()
        loco.remove()
        assert torch.equal(whole(model), actual)
        config, ranks_per_matrix = LoCoConfig(**settings), len(nodes[0]) if kind == "hsdp" else 1
        expected = actual if dist.get_rank() else simulate(build, nodes, config, steps, ranks_per_matrix)
        results.append((actual, distance(actual - start, expected - start), stats))
    return results


NESTEROV = {"outer_step": "nesterov", "sync_start": 2}
ON_TWO_NODES = [
    ("hsdp", one_layer, {}),
    ("hsdp", pretrained, {}),
    ("hsdp-shard1", one_layer, NESTEROV),
    ("ddp", lora, {"outer_step": "mean", "sync_start": 2}),
    ("ddp", one_layer, {"outer_step": "matched", "bits": 4}),
]
ON_ONE_MACHINE = [
    ("ddp", one_layer, {}),
    ("ddp", pretrained, {}),
    ("ddp", pretrained, {"outer_momentum": 0.6}),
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
