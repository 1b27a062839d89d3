"""Every wrapper tells the codec where its matrices' columns are, however it cuts them."""

import pytest
import torch

from loco_hf.comm import plans
from tests.columns import SHAPES, factors, with_large_columns, worst_small_error
from tests.probe import Probe, probe_gradients
from tests.training import MAIN_WRAPPERS, plain
from tests.workers import run_ranks

TWO_NODES = {"world": 4, "per_node": 2}


def received(kind, settings, channels_last=False, given=with_large_columns):
    """The gradients of a second step, which has the first one's error added."""
    probe = Probe(SHAPES).to(memory_format=torch.channels_last) if channels_last else Probe(SHAPES)
    model, optimizer, _ = plain(kind, settings, probe)
    for step in range(2):
        gradients = probe_gradients(model, given(step))
        optimizer.step()
    return gradients


def errors(kinds, **options):
    results = {}
    for kind in kinds:
        exact, *rounded = (received(kind, each, **options) for each in (None, {}, {"column_scales": False}))
        places = received(kind, None, given=lambda _: factors(), **options)
        results[kind] = [worst_small_error(each, exact, places) for each in rounded]
    return results


def assert_small_columns_are_true(ranks):
    for results in ranks:
        for kind, (ours, without) in results.items():
            assert ours < 0.35 and without > 0.7, kind


def test_under_each_wrapper_on_two_nodes():
    assert_small_columns_are_true(run_ranks(errors, [*MAIN_WRAPPERS, "fsdp1-hybrid"], **TWO_NODES))


def test_in_channels_last_order():
    assert_small_columns_are_true(run_ranks(errors, ["ddp"], channels_last=True))


def in_one_chunk_and_in_many(kind):
    whole = received(kind, {})
    plans.CHUNK_VALUES = 9000
    return whole, received(kind, {})


@pytest.mark.parametrize("kind", ["fsdp1", "ddp"])
def test_cutting_a_buffer_into_chunks_changes_no_bit(kind):
    for whole, in_chunks in run_ranks(in_one_chunk_and_in_many, kind):
        assert all(map(torch.equal, whole, in_chunks))


def first_step(settings):
    model, optimizer, loco = plain("ddp", settings, Probe(SHAPES))
    probe_gradients(model, with_large_columns())
    optimizer.step()
    return loco.stats()


def test_the_self_check_warns_of_what_adam_feels_though_the_norm_hides_it():
    ours, without = (run_ranks(first_step, settings) for settings in ({}, {"column_scales": False}))
    assert ours[0]["loco/lost_signs"] < 0.12 and "wrong sign" not in ours.output[0]
    assert without[0]["loco/lost_signs"] > 0.6 and without[0]["loco/gradient_error"] < 0.15
    assert (
        without.output[0].count("the wrong sign or none") == 1 and "column_scales=True" in without.output[0]
    )
