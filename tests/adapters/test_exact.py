"""Small tensors, masks and tables travel exactly, and an ordinary model pays next to nothing for that."""

import pytest
import torch
from torch import nn

from tests.probe import Probe, noise, probe_gradients
from tests.training import distance, layout_for, local, plain, tiny_llama, train_steps
from tests.workers import run_ranks

SHAPES = [(1,), (9, 9), (255,), (256,)]


def distances_from_stock(kind):
    given = [noise(shape, index) for index, shape in enumerate(SHAPES)]
    stock, ours = (probe_gradients(plain(kind, each, Probe(SHAPES))[0], given) for each in (None, {}))
    return [distance(a, b) if len(b) else 0 for a, b in zip(ours, stock, strict=True)]


@pytest.mark.sweep(quick_every=2)
@pytest.mark.parametrize("kind", ["ddp", "fsdp1", "fsdp2", "hsdp"])
def test_gradients_of_fewer_than_256_values_are_exact(kind):
    *small, large = map(max, zip(*run_ranks(distances_from_stock, kind, **layout_for(kind)), strict=True))
    assert max(small) < 1e-6 and large > 0.01


def clipped_small_gradient():
    model, _, _ = plain("ddp", {"clip_value": 2.0}, Probe([(4,)]))
    return probe_gradients(model, [torch.tensor([-5, 1.5, 3, torch.inf])])[0].tolist()


def test_clip_value_still_limits_them_and_lets_an_overflow_through():
    assert run_ranks(clipped_small_gradient) == [[-2, 1.5, 2, torch.inf]] * 2


class Tables(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        values = {name: torch.randn(40, 40) / 10 for name in ("plain", "-1e9", "-inf", "-100")}
        for name in ("-1e9", "-inf", "-100"):
            values[name][::7, ::5] = float(name)
        values["small"] = torch.randn(9, 9)
        self.tables = nn.ParameterDict(values)
        self.tables["indices"] = nn.Parameter(torch.randint(50, (40, 40)).float(), requires_grad=False)

    def forward(self):
        self.seen = {name: each.detach().clone() for name, each in self.tables.items()}
        return sum((each.softmax(dim=1) * noise(each.shape, 0)).sum() for each in self.tables.values())


def rounded_tables(weight_bits):
    model, optimizer, _ = plain("fsdp2", {"weight_bits": weight_bits}, Tables())
    rounded = set()
    for _ in range(4):
        model().backward()
        rounded |= {
            name
            for name, each in model.tables.items()
            if not torch.equal(each.full_tensor(), model.seen[name])
        }
        optimizer.step()
        optimizer.zero_grad()
    return rounded


def with_each_weight_bits():
    return rounded_tables(4), rounded_tables(8)


def test_the_forward_pass_sees_masks_tables_and_small_matrices_exactly():
    assert run_ranks(with_each_weight_bits) == [({"plain"}, {"plain"})] * 2


def mask_after_the_first_gather():
    model, optimizer, _ = plain("fsdp2", {"weight_bits": 8}, Tables())
    for _ in range(2):
        model().backward()
        optimizer.step()
        optimizer.zero_grad()
        local(model.tables["plain"].data)[:, ::20] = -1e9


def gradient_with_huge_entries():
    shapes = [(64, 640), (320,)]
    model, optimizer, _ = plain("ddp", {}, Probe(shapes))
    given = [noise(shape, 0) for shape in shapes]
    given[1][::32] = 1e9
    probe_gradients(model, given)
    optimizer.step()


@pytest.mark.parametrize(
    ("ruin", "name"),
    [(mask_after_the_first_gather, "tables.plain"), (gradient_with_huge_entries, "values.1")],
)
def test_the_self_check_names_one_ruined_tensor_among_good_ones(ruin, name):
    (warning,) = [
        line for line in run_ranks(ruin).output[0].splitlines() if "leaves little of one tensor" in line
    ]
    assert name in warning


def gradient_of_a_fused_qkv_bias():
    shapes = [(64, 640), (384,)]
    model, optimizer, _ = plain("ddp", {}, Probe(shapes))
    given = [noise(shape, 0) for shape in shapes]
    # Each head's queries, keys and values.
    given[1].view(-1, 3, 8).mul_(given[1].new_tensor([[0.03], [1e-7], [1]]))
    probe_gradients(model, given)
    optimizer.step()


def test_entries_whose_gradient_is_only_noise_earn_no_such_warning():
    assert "leaves little" not in run_ranks(gradient_of_a_fused_qkv_bias).output[0]


def bytes_over_the_formats():
    # A norm's gains are small here, and 0.1% of the model. Qwen3's small ones are a hundredth of that.
    model = tiny_llama(hidden_size=252, intermediate_size=768)
    values = sum(each.numel() for each in model.parameters())
    model, optimizer, loco = plain("fsdp2", {"weight_bits": 4}, model)
    train_steps(model, optimizer, range(3))
    before = loco.stats()["loco/bytes_sent"]
    train_steps(model, optimizer, [3])
    return (loco.stats()["loco/bytes_sent"] - before) / (values / 2 * (35 + 34) / 64)


def test_a_language_model_sends_less_than_one_percent_more():
    assert all(1 < ratio < 1.01 for ratio in run_ranks(bytes_over_the_formats))
