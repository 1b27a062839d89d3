"""`weight_bits="auto"`, and what a run without it is told."""

import re

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import MixedPrecisionPolicy

from loco_hf import LoCoConfig, LoCoPlugin
from loco_hf.checks import memory
from tests.checks.test_memory import COPY, ERROR, SHAPES, TEMPORARIES, WITHOUT_LOCO
from tests.probe import Probe
from tests.training import lora, plain, tiny_llama, train_steps, weights
from tests.workers import run_ranks

AUTO, TWO_NODES = {"weight_bits": "auto"}, {"world": 4, "per_node": 2}


def picked(loco):
    return loco.state_dict()["run"]["weight_bits"]


def under_each(kinds):
    results = {}
    for kind in kinds:
        model, optimizer, loco = plain(kind, AUTO)
        train_steps(model, optimizer, range(3))
        results[kind] = picked(loco)
        explicit, optimizer, _ = plain(kind, {"weight_bits": results[kind]})
        train_steps(explicit, optimizer, range(3))
        assert torch.equal(weights(model), weights(explicit)) and loco.config.weight_bits == "auto"
    return results


@pytest.mark.parametrize(
    ("layout", "expected"),
    [(TWO_NODES, {"fsdp2": 4, "hsdp": None, "fsdp1": None, "ddp": None}), ({}, {"fsdp2": None})],
)
def test_it_picks_4_where_weights_cross_between_nodes(layout, expected):
    ranks = run_ranks(under_each, list(expected), **layout)
    assert all(results == expected for results in ranks)
    unsupported = list(expected.values()).count(None)
    assert ranks.output[0].count("leaves the weights uncompressed") == unsupported
    assert "times less" not in "".join(ranks.output)


def with_little_memory():
    def install(free, settings):
        memory.free_bytes = lambda *_: free if dist.get_rank() == 3 else 10**12
        return plain("fsdp2", settings, Probe(SHAPES), torch.optim.AdamW)[2]

    enough = WITHOUT_LOCO + ERROR + TEMPORARIES + 2 * COPY
    install(enough - 1, {})
    return [picked(install(free, AUTO)) for free in (enough, enough - 1, enough - 2 * COPY)]


def test_all_ranks_do_without_the_copy_if_one_has_no_room_to_spare():
    ranks = run_ranks(with_little_memory, **TWO_NODES)
    assert ranks == [[4, None, None]] * 4
    assert "Their copy would take 2 MB of the 4 MB" in ranks.output[0] and "times less" not in ranks.output[0]


def resumed_with_auto():
    model, optimizer, loco = plain("fsdp2", {})
    train_steps(model, optimizer, range(2))
    state, norm = loco.state_dict(), loco.stats()["loco/error_norm"]
    loco.remove()
    again = LoCoPlugin(LoCoConfig(**AUTO)).install(model, optimizer)
    again.load_state_dict(state)
    return picked(again), again.stats()["loco/error_norm"] == norm > 0


def test_a_run_that_turns_to_auto_keeps_its_error():
    assert run_ranks(resumed_with_auto, per_node=1) == [(4, True)] * 2


def install_each():
    bf16 = {"mp_policy": MixedPrecisionPolicy(torch.bfloat16)}
    for kind, make in (
        ("fsdp2", tiny_llama),
        ("fsdp2-keep", tiny_llama),
        ("fsdp2", lora),
        ("ddp", tiny_llama),
    ):
        model, optimizer, _ = plain(kind, {}, make(), **({} if kind == "ddp" else bf16))
        train_steps(model, optimizer, range(2))
    plain("fsdp2", {"weight_bits": 8})


def test_an_unused_saving_is_told_once_with_its_figure():
    first, second = run_ranks(install_each, per_node=1).output
    figures = [
        float(each)
        for each in re.findall(r'weight_bits="auto" it would send about ([\d.]+) times less', first)
    ]
    trained = sum(each.numel() for each in lora().parameters() if each.requires_grad)
    with_lora = (32 * sum(each.numel() for each in lora().parameters()) / trained + 4.375) / 8.625
    assert figures == pytest.approx([36.375 / 8.625, 20.375 / 8.625, with_lora], abs=0.05)
    assert "times less" not in second


def test_it_is_read_from_text():
    assert [
        LoCoConfig.from_env({"LOCO_WEIGHT_BITS": text}).weight_bits for text in ("Auto", "4", "none")
    ] == ["auto", 4, None]
    with pytest.raises(ValueError, match="one of None, 8, 4, 'auto'"):
        LoCoConfig.from_dict({"weight_bits": "automatic"})
