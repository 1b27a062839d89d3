"""What a step sends between two hosts, counted by the kernel with headers and acknowledgements."""

import collections
import contextlib
import functools
from dataclasses import dataclass, field

import peft
import pytest
import torch
from torch.distributed.fsdp import MixedPrecision, MixedPrecisionPolicy

from loco_hf.runs.training.cpu_matmul import enable_fp32_matmul
from tests.links import bits_per_value, bytes_across, run_on_two_hosts
from tests.training import WRAPPERS, batch, plain, tiny_llama, train_steps

# The tests share two long measurements.
pytestmark = pytest.mark.slow

STEPS = 3
BF16 = {"param_dtype": torch.bfloat16, "reduce_dtype": torch.bfloat16}


@dataclass(frozen=True)
class Case:
    kind: str
    settings: dict | None = field(default_factory=dict)
    """None for the wrapper without LoCo."""
    per_host: int = 1
    micro_batches: int = 1
    lora: bool = False
    evaluates: bool = False


# Each with the least that its format can send, which shows that the link was used, and the most allowed.
# The unit is bits a parameter and step, times (N-1)/N for N hosts.
BUDGETS = {
    "fsdp2": (Case("fsdp2-keep"), 20.375, 20.7),
    "fsdp1": (Case("fsdp1-grad-op"), 20.375, 20.7),
    "uncompressed": (Case("fsdp2-keep", {"bits": 16}), 32, 32.4),
    "ddp": (Case("ddp"), 8.75, 8.9),
    "fsdp1-no-shard": (Case("fsdp1-no-shard"), 8.75, 8.9),
    "hsdp-shard1": (Case("hsdp-shard1"), 8.75, 8.9),
    "ddp-3-bits": (Case("ddp", {"bits": 3}), 6.75, 7.0),
    "ddp-2-bits": (Case("ddp", {"bits": 2}), 4.75, 5.0),
    "ddp-1-bit": (Case("ddp", {"bits": 1}), 2.5, 2.8),
    "fsdp2-2-bits": (Case("fsdp2-keep", {"bits": 2}), 18.375, 18.7),
    "fsdp2-1-bit": (Case("fsdp2-keep", {"bits": 1}), 17.25, 17.6),
    "fsdp1-2-bits": (Case("fsdp1-grad-op", {"bits": 2}), 18.375, 18.7),
    "fsdp1-1-bit": (Case("fsdp1-grad-op", {"bits": 1}), 17.25, 17.6),
    "weights8-keep": (Case("fsdp2-keep", {"weight_bits": 8}), 12.625, 13.0),
    "weights8": (Case("fsdp2", {"weight_bits": 8}), 20.625, 21.3),
    "weights4-keep": (Case("fsdp2-keep", {"weight_bits": 4}), 8.625, 8.9),
    "weights4": (Case("fsdp2", {"weight_bits": 4}, evaluates=True), 8.625, 8.9),
    "2x2-fsdp2": (Case("fsdp2-keep", per_host=2), 20.375, 20.7),
    "2x2-ddp": (Case("ddp", per_host=2), 8.75, 8.9),
    "2x2-hsdp": (Case("hsdp", per_host=2), 8.75, 8.9),
    "2x2-fsdp1-hybrid": (Case("fsdp1-hybrid", per_host=2), 8.75, 8.9),
    "2x2-weights8-keep": (Case("fsdp2-keep", {"weight_bits": 8}, 2), 12.625, 13.0),
    "2x2-weights8": (Case("fsdp2", {"weight_bits": 8}, 2), 20.625, 21.3),
    "2x2-weights4-keep-accumulating": (Case("fsdp2-keep", {"weight_bits": 4}, 2, 4), 8.625, 8.9),
    "2x2-weights4-accumulating": (Case("fsdp2", {"weight_bits": 4}, 2, 4), 8.625, 8.9),
}
CASES = {
    **{name: case for name, (case, _, _) in BUDGETS.items()},
    "2x2-fsdp1": Case("fsdp1-grad-op", per_host=2),
    "2x2-flat": Case("fsdp2-keep", {"topology": "flat"}, 2),
    "2x2-lora": Case("fsdp2", {"weight_bits": 4}, 2, lora=True),
    "2x2-weights4": Case("fsdp2", {"weight_bits": 4}, 2, evaluates=True),
    "baseline-ddp": Case("ddp", None),
    "lora": Case("fsdp2", lora=True),
    "lora-weights4": Case("fsdp2", {"weight_bits": 4}, lora=True),
    "uncompressed-lora": Case("fsdp2", {"bits": 16}, lora=True),
    "uncompressed-resharded": Case("fsdp2", {"bits": 16}),
    "2x2-uncompressed-accumulating": Case("fsdp2", {"bits": 16, "accumulate_in_node": False}, 2, 4),
}


def build(case):
    model = tiny_llama(hidden_size=256, intermediate_size=1024, num_attention_heads=4)
    if case.lora:
        adapter = peft.LoraConfig(r=64, target_modules="all-linear", init_lora_weights=False)
        model = peft.get_peft_model(model, adapter)
    counts = {
        "parameters": sum(each.numel() for each in model.parameters()),
        "trainable": sum(each.numel() for each in model.parameters() if each.requires_grad),
    }
    options = {
        None: {},
        1: {"mixed_precision": MixedPrecision(**BF16)},
        2: {"mp_policy": MixedPrecisionPolicy(**BF16)},
    }[WRAPPERS[case.kind].version]
    return *plain(case.kind, case.settings, model if options else model.bfloat16(), **options), counts


def measure(case):
    model, optimizer, loco, counts = build(case)
    seen = collections.defaultdict(list)

    def train(step):
        seen["backward"].append(0)
        for micro in range(case.micro_batches):
            with contextlib.nullcontext() if micro == case.micro_batches - 1 else loco.accumulating():
                seen["backward"][-1] += bytes_across(model(**batch(10 * step + micro)).loss.backward)
        optimizer.step()
        optimizer.zero_grad()

    @torch.no_grad()
    def evaluate():
        for step in range(2):
            model(**batch(step))

    def reported():
        return loco.stats()["loco/bytes_sent"] if loco else 0

    # The first step sends the weights in full, and the first three carry the self-check's sample.
    for step in range(3):
        train(step)
    if loco:
        # So that the logged figures are those of the steps that are measured.
        traffic = loco._adapter.exchange.traffic
        traffic.sent = traffic.bf16 = traffic.total = traffic.total_without_loco = 0
    for step in range(1, 1 + STEPS):
        seen["step"].append(bytes_across(functools.partial(train, step)))
    counts["reported"] = reported() / STEPS
    counts["stats"] = loco.stats() if loco else None
    if case.evaluates:
        for step in range(STEPS):
            # The first forward pass after a step brings its deltas, so the next step needs none.
            first = bytes_across(evaluate)
            seen["second evaluation"].append(bytes_across(evaluate))
            seen["step with evaluation"].append(first + bytes_across(functools.partial(train, step)))
    if loco:
        counts["error state"] = loco._adapter.exchange.compressor.errors.records.nbytes
        loco.remove()
    # On a busy machine TCP now and then sends a segment again, so the least count is taken. That no step
    # sent more of its own accord is shown by `reported`, which is a mean.
    return {**counts, **{key: min(values) for key, values in seen.items()}}


def checked_and_not():
    model, optimizer, _, _ = build(CASES["fsdp2"])
    return [bytes_across(functools.partial(train_steps, model, optimizer, [step])) for step in range(6)]


def test_the_self_checks_five_samples_add_under_half_a_percent_to_1000_steps():
    for sent in run_on_two_hosts(checked_and_not):
        checked, unchecked = min(sent[1:3]), min(sent[3:])
        assert 0 < 5 * (checked - unchecked) < 0.005 * 1000 * unchecked


def measure_all(names):
    enable_fp32_matmul()
    return {name: measure(CASES[name]) for name in names}


@functools.cache
def measured_with(per_host):
    names = [name for name, case in CASES.items() if case.per_host == per_host]
    return run_on_two_hosts(measure_all, names, per_host=per_host, timeout=280)


def by_rank(name):
    return [results[name] for results in measured_with(CASES[name].per_host)]


def bits(name, key, per="parameters"):
    return [bits_per_value(rank[key], rank[per]) for rank in by_rank(name)]


@pytest.mark.parametrize("name", BUDGETS)
def test_a_step_stays_within_its_budget(name):
    _, least, most = BUDGETS[name]
    for sent in bits(name, "step"):
        assert least <= sent <= most
    assert max(bits(name, "reported")) * CASES[name].per_host <= most


def test_the_counter_sees_32_bits_for_torchs_bf16_all_reduce():
    assert bits("baseline-ddp", "step") == pytest.approx([32, 32], rel=0.01)


@pytest.mark.parametrize("name", ["2x2-fsdp2", "2x2-fsdp1"])
def test_gradients_leave_a_host_of_two_ranks_once(name):
    for sent in bits(name, "backward"):
        assert 4.375 <= sent <= 4.5


def test_the_flat_exchange_sends_twice_that_and_holds_twice_the_error():
    assert bits("2x2-flat", "backward") == pytest.approx([8.75] * 4, rel=0.035)
    for flat, hierarchical in zip(by_rank("2x2-flat"), by_rank("2x2-fsdp2"), strict=True):
        assert flat["parameters"] <= flat["error state"] <= 1.07 * flat["parameters"]
        assert hierarchical["error state"] == pytest.approx(flat["error state"] / 2, rel=0.001)


@pytest.mark.parametrize("name", ["weights4", "2x2-weights4"])
def test_an_evaluation_adds_no_weights_to_a_step(name):
    assert max(bits(name, "step with evaluation")) <= max(bits(name, "step")) + 0.05
    assert max(bits(name, "second evaluation")) <= 0.05


def test_frozen_weights_never_cross_again():
    for sent in bits("2x2-lora", "step", per="trainable"):
        assert 8.625 <= sent <= 8.9


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("ddp", "step"),
        ("2x2-hsdp", "step"),
        ("weights8", "step"),
        ("2x2-weights4-accumulating", "step"),
        # Without weight_bits, the weights are the wrapper's own traffic.
        ("fsdp2", "backward"),
        ("2x2-fsdp1", "backward"),
    ],
)
def test_bytes_sent_agrees_with_the_kernel(name, key):
    first_host = by_rank(name)[: CASES[name].per_host]
    reported = sum(rank["reported"] for rank in first_host)
    assert reported <= first_host[0][key] <= 1.03 * reported


@pytest.mark.parametrize(
    ("name", "baseline"),
    [
        ("ddp", "baseline-ddp"),
        ("fsdp2", "uncompressed"),
        ("fsdp1", "uncompressed"),
        ("weights8", "uncompressed-resharded"),
        ("weights4", "uncompressed-resharded"),
        ("lora", "uncompressed-lora"),
        ("lora-weights4", "uncompressed-lora"),
        ("2x2-hsdp", "baseline-ddp"),
        ("2x2-weights4-accumulating", "2x2-uncompressed-accumulating"),
    ],
)
def test_the_logged_saving_agrees_with_the_kernel(name, baseline):
    ours, without = by_rank(name)[0], by_rank(baseline)[0]
    left = ours["step"] / without["step"]
    # The kernel also counts headers and acknowledgements, which weigh more on short messages.
    assert 1 - ours["stats"]["loco/traffic_saved"] == pytest.approx(left, rel=0.05)
    # In these LoCo compresses all that crosses the link, so its ratio is that of all traffic.
    if name in ("ddp", "weights8", "weights4", "lora-weights4", "2x2-hsdp"):
        assert ours["stats"]["loco/compression_ratio"] == pytest.approx(1 / left, rel=0.05)
