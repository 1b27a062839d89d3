"""`weight_bits` under DeepSpeed: what the ranks compute with, in each setting, and what is refused."""

import deepspeed
import pytest
import torch
from deepspeed.moe.layer import MoE
from deepspeed.moe.utils import split_params_into_different_moe_groups_for_optimizer
from torch import nn

from loco_hf import LoCoConfig, LoCoError, LoCoPlugin
from tests.frameworks.deepspeed.engines import (
    ALIGNED,
    BF16,
    FP16,
    KEEPS_MODULES_IN_FP32,
    Branches,
    config_for,
    engine_for,
    engine_steps,
    exact_weights,
    used_and_true,
)
from tests.self_check.faults import check_every_pass
from tests.training import batch, distance, lora, tiny_llama
from tests.workers import run_ranks

RELEASING = {"stage3_max_reuse_distance": 0, "stage3_prefetch_bucket_size": 3000}
OFFLOAD = {"offload_optimizer": {"device": "cpu"}}


def small(**changes):
    return tiny_llama(num_hidden_layers=1, **changes)


def checkpointed(reentrant):
    model = small(tie_word_embeddings=True)
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    return {"model": model}


def two_groups():
    model = small()
    by_kind = [[each for each in model.parameters() if each.dim() == dim] for dim in (1, 2)]
    return {"model": model, "groups": [{"params": by_kind[0]}, {"params": by_kind[1], "weight_decay": 0.1}]}


def adapters_in_fp32():
    return {"model": lora(rank=8), "data_types": {"keep_in_fp32_modules": ["lora_"]}}


def with_experts():
    model = Branches(lambda: MoE(44, nn.Linear(44, 44), num_experts=2, ep_size=2, use_rts=False))
    group = {"params": [each for each in model.parameters() if each.requires_grad], "name": "all"}
    return {"model": model, "groups": split_params_into_different_moe_groups_for_optimizer(group)}


class Borrower(Branches):
    """Reads a weight without calling its module, and has a parameter of one value."""

    def __init__(self):
        super().__init__()
        self.lender, self.scale = nn.Linear(44, 44, bias=False), nn.Parameter(torch.ones(()))
        self.middle = lambda hidden: [self.scale * nn.functional.linear(hidden, self.lender.weight)]


def branching():
    return {"model": Borrower()}


def plain():
    return {"model": small()}


# The stage, what makes the model, and the config.
CASES = {
    "ZeRO-1, aligned": (
        1,
        two_groups,
        {"zero": {"round_robin_gradients": True, **ALIGNED}},
    ),
    "ZeRO-2, offload": (2, branching, {**BF16, "zero": OFFLOAD}),
    "ZeRO-3, groups": (3, two_groups, {"zero": {**RELEASING, "sub_group_size": 2000}}),
    "ZeRO-3, branches": (3, branching, {"zero": RELEASING}),
    "ZeRO-3, tied, reentrant": (3, lambda: checkpointed(True), {"zero": RELEASING, **BF16}),
    "ZeRO-3, tied, persistent": (
        3,
        lambda: checkpointed(False),
        {"zero": {"stage3_param_persistence_threshold": 10**5}, "gradient_accumulation_steps": 2},
    ),
    "ZeRO-3, LoRA in two dtypes": (3, adapters_in_fp32, BF16),
    "ZeRO-3, offload": (3, plain, {"zero": {**OFFLOAD, "offload_param": {"device": "cpu"}}}),
    "ZeRO-3, autocast": (3, plain, {"torch_autocast": {"enabled": True, "dtype": "bfloat16"}}),
    "ZeRO-3, leaves": (3, plain, {"zero": {**RELEASING, "leaf_module": {"classes": ["LlamaMLP"]}}}),
    "ZeRO-2, experts": (2, with_experts, {}),
}


def train(labels):
    check_every_pass()
    results = {}
    for label in labels:
        stage, make, changes = CASES[label]
        # Gradients are exact, so that all of the difference is the weights'.
        for bits in (None, 8, 4):
            engine, _ = engine_for(stage, bits and {"bits": 16, "weight_bits": bits}, **make(), **changes)
            losses = engine_steps(engine, range(4))
            if "two dtypes" in label and KEEPS_MODULES_IN_FP32:
                assert {each.dtype for each in exact_weights(engine).values()} == {
                    torch.bfloat16,
                    torch.float,
                }
            results[label, bits] = losses, *used_and_true(engine)
    return results


@pytest.mark.parametrize(
    ("labels", "layout"),
    [
        (list(CASES)[4:-1], {"per_node": 1}),
        (["ZeRO-1, aligned", "ZeRO-3, groups"], {"world": 3}),
        (["ZeRO-2, offload", "ZeRO-3, branches", "ZeRO-2, experts"], {"world": 4, "per_node": 2}),
    ],
)
def test_all_ranks_compute_with_the_same_weights_close_to_the_masters(labels, layout):
    ranks = run_ranks(train, labels, **layout, timeout=250)
    for rank, results in enumerate(ranks):
        for label in labels:
            baseline_losses, used, true = results[label, None]
            assert distance(used, true) < (0.005 if "autocast" in label else 1e-30), label
            for bits in (8, 4):
                losses, used, true = results[label, bits]
                assert losses == pytest.approx(baseline_losses, rel=0.005), (label, bits)
                assert 0 < distance(used, true) < 0.007, (label, bits)
                replica = rank % 2 if "experts" in label else 0
                assert torch.equal(used, ranks[replica][label, bits][1]), (label, bits)


def skipped_steps():
    for stage in (2, 3):
        engine, _ = engine_for(stage, {"weight_bits": 4}, small(), **FP16)
        engine_steps(engine, range(3))
        before = used_and_true(engine)
        engine_steps(engine, [3], spoil=[3])
        assert engine.skipped_steps == 1 and all(map(torch.equal, used_and_true(engine), before))
        engine_steps(engine, [4, 5, 6], spoil=[5])
        used, true = used_and_true(engine)
        assert distance(used, true) < 0.15 * distance(before[1], true)


def test_a_skipped_step_changes_nothing():
    run_ranks(skipped_steps)


class Packed(nn.Module):
    """As bitsandbytes keeps 4-bit codes: bytes, in any dtype. As floats, many of these are NaNs."""

    quant_state = None

    def __init__(self, dtype):
        super().__init__()
        codes = torch.randint(
            256, (44 * 44 + 2 * dtype.itemsize,), generator=torch.Generator().manual_seed(0)
        )
        self.codes = codes.where(codes % 3 > 0, 255).to(torch.uint8)
        self.weight = nn.Parameter(self.codes.clone().view(dtype), requires_grad=False)

    def forward(self, hidden):
        assert torch.equal(self.weight.data.view(torch.uint8).cpu(), self.codes)
        return [hidden * 0.1]


def quantized_already():
    sent = {}
    for dtype in (torch.bfloat16, torch.uint8):
        for bits in (8, 4):
            model = Branches(lambda: Packed(dtype)).bfloat16()  # noqa: B023 (called at once)
            engine, loco = engine_for(3, {"weight_bits": bits}, model, zero=RELEASING, **BF16)
            engine_steps(engine, range(2))
            with torch.no_grad():
                engine(**batch(0))
                before = loco.stats()["loco/bytes_sent"]
                engine(**batch(0))
            sent[dtype, bits] = loco.stats()["loco/bytes_sent"] - before
    return sent


def test_quantized_weights_arrive_bit_for_bit():
    for sent in run_ranks(quantized_already):
        # A byte for each parameter says that it has not changed.
        assert sent[torch.bfloat16, 4] == sent[torch.uint8, 4] < 16


def with_references():
    def reference(stage):
        return deepspeed.initialize(model=small(), config=config_for(stage))[0]

    def install(stage, bits, reference):
        engine, _ = engine_for(stage, None, small())
        return engine, LoCoPlugin(LoCoConfig(weight_bits=bits)).install(engine, reference=reference)

    @torch.no_grad()
    def logits(model):
        return model(**batch(0)).logits

    frozen = reference(3)
    exact = logits(frozen)
    engine, loco = install(3, 8, frozen)
    assert torch.equal(logits(engine), logits(frozen)) and not torch.equal(logits(frozen), exact)
    loco.remove()
    assert torch.equal(logits(frozen), exact)
    assert torch.equal(logits(install(3, 4, frozen)[0]), exact)
    for stage, other in ((3, small()), (3, object()), (2, reference(0))):
        with pytest.raises(LoCoError, match="cannot be rounded alike"):
            install(stage, 8, other)


def test_a_reference_is_rounded_alike_or_refused():
    run_ranks(with_references)


def unasked_and_automatic():
    engine_for(3, {}, small(), zero=RELEASING, **BF16)
    for stage, zero in ((2, {}), (3, {}), (3, {"zero_hpz_partition_size": 2})):
        engine, _ = engine_for(stage, {"weight_bits": "auto"}, small(), zero=zero)
        engine_steps(engine, range(2))
        assert torch.equal(*used_and_true(engine)) == bool(zero)


def test_auto_compresses_between_nodes_and_the_default_names_the_saving():
    printed = run_ranks(unasked_and_automatic, per_node=1).output[0]
    assert f"about {(32 + 4.375) / 8.625:.1f} times less" in printed
    assert printed.count("4-bit weight changes") == 2 and "zero_hpz_partition_size" in printed


def refusals():
    def refused(key, engine):
        with pytest.raises(LoCoError, match=f"weight_bits=4 cannot be used.*{key}"):
            LoCoPlugin(LoCoConfig(weight_bits=4)).install(engine)
        LoCoPlugin(LoCoConfig()).install(engine).remove()

    # These need compiled ops to start, so they are turned on in an engine that is built already.
    engine, _ = engine_for(3, None, small())
    for key in ("zero_quantized_weights", "zero_quantized_nontrainable_weights"):
        vars(engine._config.zero_config)[key] = True
        refused(key, engine)
        vars(engine._config.zero_config)[key] = False
    engine.module.lm_head.weight.nvme_swapper = object()
    refused("offload_param", engine)
    refused("zero_hpz_partition_size", engine_for(3, None, small(), zero={"zero_hpz_partition_size": 2})[0])


def test_what_is_not_supported_is_refused_by_its_key():
    run_ranks(refusals)
