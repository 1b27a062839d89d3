"""Frozen weights that are quantized already, stored in the three ways that bitsandbytes and torchao store them."""

import pytest
import torch
from torch import nn
from torch.distributed.fsdp import MixedPrecisionPolicy
from torch.utils._pytree import tree_map_only

from loco_hf import LoCoError
from tests.training import plain
from tests.workers import device, run_ranks

ROWS, WIDTH = 12, 33


class Packed(torch.Tensor):
    """A subclass that tells FSDP2 what to gather: codes and a scale for each row."""

    def __new__(cls, codes, scales):
        return cls._make_wrapper_subclass(cls, codes.shape, dtype=torch.float32, device=codes.device)

    def __init__(self, codes, scales):
        self.codes, self.scales = codes, scales

    def __tensor_flatten__(self):
        return ["codes", "scales"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return Packed(**inner)

    @classmethod
    def __torch_dispatch__(cls, function, types, args, kwargs=None):
        codes, scales = (
            function(
                *tree_map_only(Packed, lambda each, name=name: getattr(each, name), args), **(kwargs or {})
            )
            for name in ("codes", "scales")
        )
        return Packed(codes, scales) if torch.is_tensor(codes) else list(map(Packed, codes, scales))

    __torch_function__ = torch._C._disabled_torch_function_impl

    def fsdp_pre_all_gather(self, mesh):
        return (self.codes, self.scales), None

    def fsdp_post_all_gather(self, gathered, metadata, param_dtype, *, out=None):
        return None if out is not None else (Packed(*gathered), gathered)


def stored_bytes(weight):
    parts = (weight.codes, weight.scales) if isinstance(weight, Packed) else (weight.detach(),)
    return torch.cat([part.flatten().view(torch.uint8) for part in parts])


class DecoderLayer(nn.Module):
    def __init__(self, storage):
        super().__init__()
        codes = torch.randint(256, (ROWS, WIDTH, 2), dtype=torch.uint8)
        # As floats, these are a signalling NaN and an infinity.
        codes[0, :2] = torch.tensor([[0x81, 0x7F], [0x80, 0xFF]])
        self.base = nn.Module()
        if storage == "floats":
            weight, self.base.quant_state = codes.view(torch.bfloat16)[..., 0], object()
        else:
            weight = codes[..., 0].contiguous()
            weight = weight if storage == "bytes" else Packed(weight, torch.rand(ROWS, WIDTH))
        self.base.weight = nn.Parameter(weight, requires_grad=False)
        self.adapter, self.seen = nn.Linear(WIDTH, WIDTH), []

    def forward(self, values):
        self.seen.append(stored_bytes(self.base.weight).clone())
        return self.adapter(values).tanh() * self.seen[-1].float().mean().to(values.dtype) / 128


def model_of(storage):
    torch.manual_seed(0)
    return nn.Sequential(DecoderLayer(storage), DecoderLayer(storage))


def train(storage, mixed_precision):
    options = {"mp_policy": MixedPrecisionPolicy(torch.bfloat16)} if mixed_precision else {}
    runs = []
    for settings in (None, {"weight_bits": 4, "bits": 16}):
        model, optimizer, loco = plain("fsdp2", settings, model_of(storage), **options)
        losses, marks = [], [0]
        for step in range(6):
            if step == 4:
                shard = model[1].base.weight.to_local()
                getattr(shard, "codes", shard).view(torch.uint8)[0, 5] ^= 1
            loss = model(torch.ones(2, WIDTH, device=device())).float().square().mean()
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            losses.append(loss.item())
            marks.append(loco.stats()["loco/bytes_sent"] if loco else 0)
        runs.append((torch.stack([seen for layer in model for seen in layer.seen]), losses))
    (baseline, baseline_losses), (seen, losses) = runs
    assert torch.equal(seen, baseline) and not torch.equal(seen[-1], seen[-3])
    assert losses == pytest.approx(baseline_losses, rel=0.03) and losses[-1] < 0.9 * losses[0]
    with pytest.raises(LoCoError, match=r"0\.base\.weight is quantized already\. Use weight_bits=4"):
        plain("fsdp2", {"weight_bits": 8}, model_of(storage), **options)
    return marks[4] - marks[3]


def shards_integers():
    """Older torches cannot, with LoCo or without."""
    try:
        plain("fsdp2", None, model_of("bytes"))
    except RuntimeError:
        return False
    return True


def in_each_storage():
    storages = ["floats", "subclass"] + ["bytes"] * shards_integers()
    sent = {(storage, mixed): train(storage, mixed) for storage in storages for mixed in (False, True)}
    trained = model_of("floats")
    trained[0].base.weight.requires_grad = True
    with pytest.raises(LoCoError, match="is trained while quantized"):
        plain("fsdp2", {"weight_bits": 4}, trained)
    return sent


@pytest.mark.sweep(quick_every=2)
@pytest.mark.parametrize("layout", [{"world": 3}, {"world": 4, "per_node": 2}])
def test_they_cross_once_bit_for_bit_and_again_after_an_edit(layout):
    for sent in run_ranks(in_each_storage, **layout):
        # Their size would show in a step's bytes. A subclass has a second byte that says whether it has changed.
        for mixed in (False, True):
            assert sent["floats", mixed] == sent.get(("bytes", mixed), sent["floats", mixed])
            assert 0 < sent["subclass", mixed] - sent["floats", mixed] <= 4
