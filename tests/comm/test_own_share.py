"""A rank's gradient for the shard that it owns never travels, so it is not rounded."""

import pytest
import torch
import torch.distributed as dist

from tests.probe import Probe, noise, probe_gradients
from tests.training import distance, plain
from tests.workers import run_ranks

# The small one travels exactly, and cuts the others' range of the buffer in two.
SHAPES = [(192, 64), (12,), (96, 128)]


def given(step, senders=None):
    sends = senders is None or dist.get_rank() in senders
    return [noise(shape, 3 * step + index) * sends for index, shape in enumerate(SHAPES)]


def gradient(model, values):
    return torch.cat(probe_gradients(model, values))


def errors_by_node(kind, settings, nodes):
    """The error of this rank's shard while only the ranks of one node have a gradient, for each node."""
    stock, ours = (plain(kind, each, Probe(SHAPES))[0] for each in (None, settings))
    return [distance(gradient(ours, given(0, node)), gradient(stock, given(0, node))) for node in nodes]


@pytest.mark.parametrize(
    ("kind", "nodes", "layout"),
    [
        ("fsdp2", [[0], [1], [2]], {"world": 3}),
        ("fsdp1", [[0], [1], [2]], {"world": 3}),
        ("fsdp2", [[0, 1], [2, 3]], {"world": 4, "per_node": 2}),
    ],
)
def test_only_what_other_nodes_send_is_rounded(kind, nodes, layout):
    for rank, errors in enumerate(run_ranks(errors_by_node, kind, {}, nodes, **layout)):
        for node, error in zip(nodes, errors, strict=True):
            assert error < 1e-6 if rank in node else 0.05 < error < 0.15


def test_without_column_scales_every_share_is_rounded():
    ranks = run_ranks(errors_by_node, "fsdp2", {"column_scales": False}, [[0], [1]])
    assert all(0.05 < error < 0.15 for errors in ranks for error in errors)


def with_an_extreme_value_in_the_own_share(value, settings):
    model, optimizer, loco = plain("fsdp2", settings, Probe(SHAPES))
    values = given(0, senders=[0])
    if dist.get_rank() == 0:
        values[0][0, 0] = value
    first = gradient(model, values)[0].item()
    optimizer.step()
    cut = round(loco.stats()["loco/clipped_fraction"] * 2 * 192 * 64)
    return first, cut, any(each.any() for each in loco.state_dict()["errors"].values())


def test_the_own_share_is_clipped_and_counted():
    assert run_ranks(with_an_extreme_value_in_the_own_share, 1e6, {"clip_value": 5.0})[0] == (2.5, 1, True)


def test_an_overflow_in_the_own_share_reaches_the_gradient_and_clears_the_error():
    ranks = run_ranks(with_an_extreme_value_in_the_own_share, torch.inf, {"clip_value": 5.0})
    assert ranks[0] == (torch.inf, 0, False)


def resumed_from_a_run_that_rounded_it(kind):
    """The gradients of the steps after the resume, those of a run that resumes again, and the exact ones."""
    settings = {"reset_interval": 4}

    def run(settings, steps, state=None):
        model, optimizer, loco = plain(kind, settings, Probe(SHAPES))
        if state:
            loco.load_state_dict(state)
        gradients = []
        for step in steps:
            gradients.append(gradient(model, given(step)))
            optimizer.step()
        return gradients, loco and loco.state_dict()

    _, released = run(settings | {"column_scales": False}, range(1))
    del released["rounds_own_share"]
    _, midway = run(settings, range(1, 2), released)
    return [
        run(settings, range(1, 5), released)[0][1:],
        run(settings, range(2, 5), midway)[0],
        run(settings, range(5))[0][2:],
        run(None, range(2, 5))[0],
    ]


@pytest.mark.parametrize("kind", ["fsdp2", "ddp"])
def test_stored_error_of_the_own_share_is_fed_back_until_the_next_reset(kind):
    for resumed, resumed_twice, unbroken, exact in run_ranks(resumed_from_a_run_that_rounded_it, kind):
        assert all(map(torch.equal, resumed, resumed_twice))
        assert distance(unbroken[1], exact[1]) < 0.9 * distance(resumed[1], exact[1])
        assert torch.equal(resumed[2], unbroken[2])
