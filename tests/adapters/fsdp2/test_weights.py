"""`weight_bits` under FSDP2. A stale copy would be a silently wrong model."""

import functools

import pytest
import torch
import torch.distributed as dist
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    set_model_state_dict,
)
from torch.distributed.fsdp import CPUOffloadPolicy, MixedPrecisionPolicy, register_fsdp_forward_method
from transformers import LlamaForCausalLM

from loco_hf.codec import select_backend
from tests.probe import Probe, noise
from tests.training import (
    batch,
    distance,
    joined,
    layers_of,
    local,
    logged,
    lora,
    make_trainer,
    plain,
    tiny_llama,
    train_steps,
    weights,
)
from tests.workers import device, run_ranks

TWO_NODES = {"world": 4, "per_node": 2}


def computed_with(model, call=None):
    """The weights that a forward pass really uses, by name."""
    seen = {}

    def record(path):
        return lambda module, _: seen.update({f"{path}.weight": module.weight.detach().clone()})

    leaves = [(path, module) for path, module in model.named_modules() if "weight" in module._parameters]
    handles = [module.register_forward_pre_hook(record(path)) for path, module in leaves]
    with torch.no_grad():
        (call or model)(**batch(0))
    for handle in handles:
        handle.remove()
    return seen


def masters(model):
    return {name: value.full_tensor() for name, value in model.state_dict().items()}


def used_and_true(model, call=None):
    used, true = computed_with(model, call), masters(model)
    return joined(used.values()), joined(true[name].to(value.dtype) for name, value in used.items())


def train_with(kind, weight_bits, option):
    options = {
        "bf16": {"mp_policy": MixedPrecisionPolicy(torch.bfloat16)},
        "offload": {"offload_policy": CPUOffloadPolicy(pin_memory=False)},
    }.get(option, {})
    baseline, optimizer, _ = plain(kind, None, **options)
    baseline_losses = train_steps(baseline, optimizer, range(8))
    model, optimizer, _ = plain(kind, {"weight_bits": weight_bits}, **options)
    losses = train_steps(model, optimizer, range(8))
    weights(model)
    return baseline_losses, losses, *used_and_true(model)


@pytest.mark.sweep(quick_every=3)
@pytest.mark.parametrize("weight_bits", [8, 4])
@pytest.mark.parametrize(
    ("kind", "option", "layout"),
    [
        ("fsdp2", None, {"world": 3}),
        ("fsdp2", "bf16", TWO_NODES),
        ("fsdp2", "offload", {}),
        ("fsdp2-keep", None, {}),
        ("hsdp", None, TWO_NODES),
    ],
)
def test_all_ranks_compute_with_the_same_weights_close_to_the_masters(kind, option, layout, weight_bits):
    ranks = run_ranks(train_with, kind, weight_bits, option, **layout)
    for baseline_losses, losses, used, true in ranks:
        assert losses == pytest.approx(baseline_losses, rel=0.005)
        assert torch.equal(used, ranks[0][2])
        assert 0 < distance(used, true) < 0.005


def reshard_in_node(weight_bits):
    results = []
    for reshard in (True, 2):
        model, optimizer, _ = plain("fsdp2", {"weight_bits": weight_bits}, reshard_after_forward=reshard)
        results.append(train_steps(model, optimizer, range(3)))
    return results


@pytest.mark.parametrize("weight_bits", [8, 4])
def test_resharding_to_a_smaller_group_changes_nothing(weight_bits):
    assert all(full == partial for full, partial in run_ranks(reshard_in_node, weight_bits, **TWO_NODES))


def after_each_edit():
    model, optimizer, _ = plain("fsdp2", {"weight_bits": 4})
    assert torch.equal(*used_and_true(model)), "the first exchange"
    start = get_model_state_dict(model, options=StateDictOptions(full_state_dict=True))
    sharded = {name: value.clone() for name, value in model.state_dict().items()}

    def load_full():
        set_model_state_dict(model, dict(start), options=StateDictOptions(full_state_dict=True))

    def each_shard(edit):
        return lambda: [edit(local(parameter.data)) for parameter in model.parameters()]

    def another_optimizer():
        model(**batch(7)).loss.backward()
        torch.optim.SGD(model.parameters(), lr=1.0).step()
        optimizer.zero_grad()

    def between_backward_and_step():
        model(**batch(7)).loss.backward()
        model.load_state_dict(sharded)
        optimizer.step()
        optimizer.zero_grad()

    edits = {
        "load_state_dict": lambda: model.load_state_dict(sharded),
        "set_model_state_dict": load_full,
        "scale through .data": each_shard(lambda shard: shard.mul_(1.5)),
        "negate": each_shard(lambda shard: shard.neg_()),
        "reorder": each_shard(lambda shard: shard.copy_(shard.flip(0))),
        "another optimizer": another_optimizer,
        "between backward and step": between_backward_and_step,
    }
    for name, edit in edits.items():
        for gathered_first in (False, True):
            train_steps(model, optimizer, range(2))
            if gathered_first:
                assert not torch.equal(*used_and_true(model))
            edit()
            assert torch.equal(*used_and_true(model)), name


@pytest.mark.parametrize("layout", [{}, TWO_NODES])
def test_the_first_exchange_after_a_load_or_edit_is_exact(layout):
    run_ranks(after_each_edit, **layout)


def one_bit_on_one_rank():
    model, optimizer, _ = plain("fsdp2", {"weight_bits": 4})
    layer, name = layers_of(model)[1], "model.layers.1.mlp.up_proj.weight"

    def by_hand(**inputs):
        layer.unshard()
        layer.mlp.up_proj(torch.ones(44, device=inputs["input_ids"].device))

    for call in (None, by_hand):
        train_steps(model, optimizer, range(2))
        assert not torch.equal(computed_with(model)[name], masters(model)[name])
        if dist.get_rank() == 3:
            local(layer.mlp.up_proj.weight.data).view(torch.int32)[2, 5] ^= 1
        assert torch.equal(computed_with(model, call)[name], masters(model)[name])


def test_the_smallest_edit_on_one_rank_reaches_all():
    run_ranks(one_bit_on_one_rank, **TWO_NODES)


def bytes_by_phase(make_model):
    model, optimizer, loco = plain("fsdp2", {"weight_bits": 4}, make_model())
    marks = [0]

    def mark():
        marks.append(loco.stats()["loco/bytes_sent"])
        return marks[-1] - marks[-2]

    train_steps(model, optimizer, range(1))
    sent = {"first step": mark()}
    # The first weights count as an edit, after which the ranks agree on masks.
    train_steps(model, optimizer, range(1))
    mark()
    loss = model(**batch(1)).loss
    sent["forward"] = mark()
    loss.backward()
    sent["backward"] = mark()
    with torch.no_grad():
        model(**batch(2))
    sent["evaluation"] = mark()
    return sent


@pytest.mark.parametrize("make_model", [tiny_llama, functools.partial(lora, rank=8)], ids=["full", "lora"])
def test_only_the_delta_crosses_and_only_once(make_model):
    for sent in run_ranks(bytes_by_phase, make_model):
        # One byte for each parameter tensor says whether it changed.
        flags = len(list(make_model().parameters()))
        # One more says whether deltas were sent ahead.
        assert sent["evaluation"] == flags + 1
        # A delta's record has no column byte.
        assert sent["forward"] - flags == pytest.approx(sent["backward"] * 34 / 35, rel=0.02)
        assert sent["first step"] > 7 * sent["forward"]


def best_model_is_loaded(folder):
    saving = {"eval_strategy": "steps", "eval_steps": 2, "save_strategy": "steps", "save_steps": 2}
    # The worst loss counts as best, so that the checkpoint loaded is far from the last weights.
    best = {"load_best_model_at_end": True, "metric_for_best_model": "loss", "greater_is_better": True}
    trainer = make_trainer("fsdp2", {"weight_bits": 4}, folder, max_grad_norm=0, **saving, **best)
    trainer.train()
    during, after = logged(trainer, "eval_loss"), trainer.evaluate()["eval_loss"]
    used, true = used_and_true(trainer.model)
    trainer.save_model(folder / "final")
    dist.barrier()
    saved = LlamaForCausalLM.from_pretrained(folder / "final").state_dict()
    assert all(torch.equal(saved[name], value.cpu()) for name, value in masters(trainer.model).items())
    return during, after, torch.equal(used, true)


def test_load_best_model_at_end(tmp_path):
    for during, after, exact in run_ranks(best_model_is_loaded, tmp_path):
        assert exact
        assert after == pytest.approx(during[0], abs=0.1 * (during[0] - during[-1]))


def clamp_every_step():
    for name in ("model.norm.weight", "lm_head.weight"):
        model, optimizer, _ = plain("fsdp2", {"weight_bits": 4})
        for step in range(12):
            train_steps(model, optimizer, [step])
            local(model.get_parameter(name).data).mul_(0.99)


def test_edits_on_every_step_earn_one_warning_if_they_cost_much():
    output = "".join(run_ranks(clamp_every_step).output)
    assert output.count("keeps sending weights in full") == 1
    assert "lm_head.weight" in output and "weight_bits=8" not in output


def entered_below_the_root():
    """Nothing changes meanwhile, so all that is sent is a byte for each parameter that is checked for edits."""
    model, optimizer, loco = plain("fsdp2", {"weight_bits": 4}, lora().eval())
    register_fsdp_forward_method(model, "generate")
    train_steps(model, optimizer, range(1))
    prompt, layers = batch(0)["input_ids"][:1, :3], layers_of(model)

    def layer_by_layer():
        for layer in layers:
            layer.unshard()
            layer.reshard()

    @torch.no_grad()
    def checked(call):
        before = loco.stats()["loco/bytes_sent"]
        call()
        return (loco.stats()["loco/bytes_sent"] - before) / len(list(model.parameters()))

    checked(lambda: model(input_ids=prompt))
    length = {"min_new_tokens": 4, "max_new_tokens": 4, "do_sample": False, "pad_token_id": 0}
    return checked(lambda: model.generate(input_ids=prompt, **length)) / 4, checked(layer_by_layer)


def test_a_model_entered_below_its_root_is_checked_for_edits_once():
    for each_token, by_hand in run_ranks(entered_below_the_root):
        assert 0.8 < each_token <= 1.25 and 0.8 < by_hand < 1


def edited_after_an_interrupt():
    model, _, _ = plain("fsdp2", {"weight_bits": 4})

    def interrupt(*_):
        raise KeyboardInterrupt

    with model.model.norm.register_forward_pre_hook(interrupt), pytest.raises(KeyboardInterrupt):
        model(**batch(0))
    weights(model)
    local(layers_of(model)[0].mlp.up_proj.weight.data).mul_(2)
    return distance(*used_and_true(model))


def test_an_interrupted_forward_pass_leaves_no_stale_copy():
    assert run_ranks(edited_after_an_interrupt) == [0, 0]


def with_broken_fused_kernels():
    select_backend("auto", device()).fingerprint = None
    model, optimizer, _ = plain("fsdp2", {"weight_bits": 4, "backend": "reference"})
    train_steps(model, optimizer, range(2))
    return distance(*used_and_true(model))


def test_the_reference_backend_hashes_the_weights_too():
    assert all(0 < error < 0.005 for error in run_ranks(with_broken_fused_kernels))


def with_huge_entries_in_a_vector():
    model, _, _ = plain("fsdp2", {"weight_bits": 8}, Probe([(70,), (9, 70)]))
    given = [noise(shape, 0) for shape in ((70,), (9, 70))]
    with torch.no_grad():
        for each in map(local, model.parameters()):
            each.copy_(noise(each.shape, 1))[..., 0] = -30
    used = []
    model.register_forward_hook(lambda *_: used.extend(each.clone() for each in model.values), prepend=True)
    model(given)
    model.reshard()
    return [
        torch.equal(ours, each.full_tensor()) for ours, each in zip(used, model.parameters(), strict=True)
    ]


def test_in_8_bits_vectors_arrive_exactly_and_only_matrices_are_rounded():
    assert run_ranks(with_huge_entries_in_a_vector, world=3) == [[True, False]] * 3
