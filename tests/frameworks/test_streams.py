"""Megatron and DeepSpeed on the simulated GPU, on two nodes of two ranks."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch

from loco_hf.adapters.deepspeed.weights import gathers
from loco_hf.comm import coalescing, streams
from tests.frameworks import stream_scenarios
from tests.frameworks.deepspeed.engines import BF16, FP16, LOSES_GRADIENTS
from tests.frameworks.megatron import runs
from tests.streams import faults
from tests.streams.expected import AGREE_ON_WEIGHTS, LOOK_FOR_MASKS, assert_sound, assert_waits, common_waits
from tests.streams.scenarios import STEPS, UNITS
from tests.workers import ON_GPU, run_ranks

pytestmark = pytest.mark.skipif(ON_GPU, reason="the simulated GPU stands on CPU tensors and gloo")

MEGATRON = {
    "baseline": ("sharded-overlap", None),
    "replicated": ("replicated-overlap", {}),
    "weight_bits=8 in fp16": ("sharded-overlap", {"weight_bits": 8}, torch.float16),
    "weight_bits=4": ("sharded-overlap", {"weight_bits": 4}),
    "weight_bits=4 without overlap": ("sharded", {"weight_bits": 4}),
}
ACCUMULATING = {"gradient_accumulation_steps": 2}
DEEPSPEED = {
    "ZeRO-1": (1, {}, BF16),
    "ZeRO-2 in fp16": (2, {}, {**FP16, **ACCUMULATING}),
    "ZeRO-2 with parameters above the bucket size": (
        2,
        {"reduce_bucket_size": 300},
        {**BF16, "communication_data_type": "fp32"},
    ),
    "ZeRO-3": (3, {}, ACCUMULATING),
    "ZeRO-3 releasing": (3, {"stage3_max_reuse_distance": 0, "stage3_prefetch_bucket_size": 500}, BF16),
}
WITH_WEIGHT_BITS = [("ZeRO-1", 8), ("ZeRO-1", 4), ("ZeRO-3 releasing", 8), ("ZeRO-3 releasing", 4)]
MAKE_EXACT = "adapters/deepspeed/weights/replicated.py:make_exact"
RESTORE = "adapters/megatron/weights.py:restore"


def all_of_megatron():
    runs.start()
    results = {name: stream_scenarios.megatron(*case) for name, case in MEGATRON.items()}
    results["planted"] = stream_scenarios.megatron(
        *MEGATRON["weight_bits=8 in fp16"], fault=faults.side_stream_does_not_wait
    )
    return results


def without_turns(module):
    return lambda patch: patch.setattr(
        module, "streams", SimpleNamespace(**{**vars(streams), "StreamOrder": Mock()})
    )


def all_of_deepspeed():
    def run(name, settings, fault=None):
        stage, zero, changes = DEEPSPEED[name]
        return stream_scenarios.deepspeed(stage, settings, zero, changes, fault)

    return {
        **{name: [run(name, settings) for settings in (None, {})] for name in DEEPSPEED},
        **{(name, bits): run(name, {"weight_bits": bits}) for name, bits in WITH_WEIGHT_BITS},
        "planted": run("ZeRO-3 releasing", {"weight_bits": 8}, without_turns(gathers)),
    }


@pytest.fixture(scope="module")
def megatron():
    return run_ranks(all_of_megatron, world=4, per_node=2, timeout=250)


@pytest.fixture(scope="module")
def deepspeed():
    return run_ranks(all_of_deepspeed, world=4, per_node=2, timeout=250)


@pytest.mark.parametrize("name", MEGATRON)
def test_megatron_has_no_race_and_waits_only_where_it_must(megatron, name):
    mode, settings, *_ = MEGATRON[name]
    for outcome, buckets in (rank[name] for rank in megatron):
        assert_sound(outcome)
        if settings is None:
            continue
        expected, overlaps = common_waits(outcome), "overlap" in mode
        # The first step starts from exact weights, and so does the one after `state_dict()`.
        rounded_steps = STEPS - 2
        if settings.get("weight_bits"):
            expected["step"][RESTORE] = buckets * rounded_steps
            for phase in ("state_dict", "remove"):
                expected[phase][RESTORE] = 0 if overlaps else buckets
        if settings.get("weight_bits") == 8:
            expected.setdefault("forward and backward" if overlaps else "step", {})[LOOK_FOR_MASKS] = buckets
        if settings.get("weight_bits") == 4 and overlaps:
            expected["forward and backward"] = {AGREE_ON_WEIGHTS: 2 * rounded_steps}
        elif settings.get("weight_bits") == 4:
            expected["step"][AGREE_ON_WEIGHTS] = 2 * STEPS
        assert_waits(outcome, expected)


def test_a_removed_wait_is_found_under_megatron(megatron):
    for outcome, _ in (rank["planted"] for rank in megatron):
        assert any(each.kind == "race" and each.second.is_loco for each in outcome.report.findings)


@pytest.mark.parametrize("name", DEEPSPEED)
def test_deepspeed_has_no_race_and_waits_only_where_it_must(deepspeed, name):
    for baseline, outcome in (rank[name] for rank in deepspeed):
        if LOSES_GRADIENTS and name.startswith("ZeRO-3"):
            # Older releases have races of their own, and LoCo must add none to those.
            outcome.report.findings.difference_update(baseline.report.findings)
        else:
            assert_sound(baseline)
        assert_sound(outcome)
        assert_waits(outcome, common_waits(outcome))


@pytest.mark.parametrize(("name", "bits"), WITH_WEIGHT_BITS)
def test_deepspeeds_weights_have_no_race_and_wait_only_where_they_must(deepspeed, name, bits):
    for outcome in (rank[name, bits] for rank in deepspeed):
        assert_sound(outcome)
        expected = common_waits(outcome)
        if bits == 4:
            expected["step" if name == "ZeRO-1" else "forward"][AGREE_ON_WEIGHTS] = STEPS
        elif name == "ZeRO-1":
            expected["step"][LOOK_FOR_MASKS] = 1
        else:
            expected["forward"][LOOK_FOR_MASKS] = UNITS
        if bits == 4 and name != "ZeRO-1":
            expected["state_dict"]["comm/weights/changes.py:make_exact"] = 1
        if name == "ZeRO-1":
            expected["state_dict"][MAKE_EXACT] = expected["remove"][MAKE_EXACT] = 1
        assert_waits(outcome, expected)


def test_a_removed_wait_is_found_under_zero_3(deepspeed):
    for outcome in (rank["planted"] for rank in deepspeed):
        assert any(each.kind == "race" for each in outcome.report.findings)


def joined_buckets():
    """The coalescing buffer is emptied during backward too, where ZeRO's stream has filled it."""

    def little_room(patch):
        patch.setattr(coalescing, "MAX_BYTES", 400)

    offload = {"offload_optimizer": {"device": "cpu"}}
    cases = ({}, little_room), (offload, little_room), ({}, without_turns(coalescing))
    return [stream_scenarios.deepspeed(2, {}, zero, BF16, change) for zero, change in cases]


def test_buckets_joined_for_three_nodes_have_no_race_and_a_removed_wait_is_found():
    for *outcomes, planted in run_ranks(joined_buckets, world=3, per_node=1):
        for outcome in outcomes:
            assert_sound(outcome)
        assert any(each.kind == "race" for each in planted.report.findings)
