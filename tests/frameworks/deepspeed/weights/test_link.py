"""What `weight_bits` under DeepSpeed puts on a link, as the kernel counts it, and how often it waits."""

import functools
from contextlib import ExitStack
from unittest import mock

import pytest
import torch
from peft import LoraConfig, get_peft_model

from loco_hf.adapters.deepspeed.weights import sources
from loco_hf.comm import coalescing, pipeline
from tests.comm.test_pipeline import Clock
from tests.frameworks.deepspeed.engines import BF16, engine_for, engine_steps, masters
from tests.links import bits_per_value, bytes_across, run_on_two_hosts
from tests.training import batch, tiny_llama
from tests.workers import run_ranks

model = functools.partial(tiny_llama, hidden_size=256, intermediate_size=512)
# The first three steps carry the self-check's sample too.
WARM_UP = range(3)


def bytes_a_step(stage, settings, model, **changes):
    """With DeepSpeed's own threshold, under which most of this model is persistent."""
    zero = {"reduce_bucket_size": 400_000, "stage3_param_persistence_threshold": 10**5}
    engine, loco = engine_for(stage, settings, model, zero=zero, **changes)

    def steps(numbers):
        engine_steps(engine, numbers)
        # What a step sends ahead has arrived only when a forward pass has used it.
        if loco:
            with torch.no_grad():
                engine(**batch(0))

    steps(WARM_UP)
    if loco:
        # So that the logged saving is that of the step that is measured.
        loco._adapter.exchange.traffic.total = loco._adapter.exchange.traffic.total_without_loco = 0
    # The lesser of two, since TCP sends again when a busy machine is late to acknowledge.
    return min(bytes_across(functools.partial(steps, [number])) for number in (3, 4)), loco


def whole_steps(stages):
    values, results = sum(each.numel() for each in model().parameters()), {}
    for stage in stages:
        sent, loco = bytes_a_step(stage, {"weight_bits": 4}, model())
        results[stage] = bits_per_value(sent, values), loco._adapter.exchange.weight_bytes / values
    return results


@pytest.mark.parametrize(("stages", "per_host"), [((2, 3), 1), ((3,), 2)])
def test_a_step_costs_at_most_8_9_bits(stages, per_host):
    ranks = run_on_two_hosts(whole_steps, stages, per_host=per_host)
    print(ranks)
    for results in ranks:
        for stage, (bits, memory) in results.items():
            assert 8.4 < bits <= 8.9
            # The copy in fp32, and under ZeRO-2 the whole change both ways.
            assert memory == pytest.approx((4 + (stage == 2) * 8.5 / 8) / per_host, rel=0.001)


def sent_and_logged(stage):
    runs = [bytes_a_step(stage, settings, model()) for settings in ({"bits": 16}, {}, {"weight_bits": 4})]
    return [(sent, loco.stats()["loco/traffic_saved"]) for sent, loco in runs]


@pytest.mark.parametrize("stage", [2, 3])
def test_the_logged_saving_agrees_with_the_link(stage):
    for runs in run_on_two_hosts(sent_and_logged, stage):
        uncompressed = runs[0][0]
        assert [1 - saved for _, saved in runs] == pytest.approx(
            [sent / uncompressed for sent, _ in runs], rel=0.05
        )


def with_lora():
    def adapted():
        return get_peft_model(model(), LoraConfig(r=8, target_modules=["q_proj", "v_proj"]))

    return [bytes_a_step(3, settings, adapted(), **BF16)[0] for settings in (None, {"weight_bits": 4})]


def test_with_lora_it_sends_50_times_fewer_bytes_than_the_baseline():
    """The baseline is at its best here: it keeps so small a model from forward to backward."""
    ranks = run_on_two_hosts(with_lora)
    print(ranks)
    assert all(baseline >= 50 * ours for baseline, ours in ranks)


def round_trips(stage, layers):
    """Of LoCo's exchanges. Nearly each parameter has a bucket of its own."""
    with ExitStack() as undo:
        clock = Clock(undo)
        engine, _ = engine_for(stage, {"weight_bits": 4}, tiny_llama(num_hidden_layers=layers))
        engine_steps(engine, range(2))
        start = clock.catch_up()
        engine_steps(engine, [2])
        return clock.latest - start, masters(engine)


def at_two_depths(stage):
    with mock.patch.object(sources, "FEWEST_VALUES", 1):
        together = round_trips(stage, 1), round_trips(stage, 3)
        with (
            mock.patch.object(pipeline, "MAX_BYTES_IN_FLIGHT", 0),
            mock.patch.object(coalescing, "MAX_BYTES", 0),
        ):
            return *together, round_trips(stage, 3)


@pytest.mark.parametrize(("stage", "expected"), [(1, 3), (2, 3), (3, 2)])
def test_a_step_waits_as_long_at_any_depth_and_the_order_changes_no_bit(stage, expected):
    for (shallow, _), (deep, result), (serial, in_turn) in run_ranks(at_two_depths, stage, per_node=1):
        assert shallow == deep == expected and serial > 15
        assert torch.equal(result, in_turn)
