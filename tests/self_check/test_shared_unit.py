"""The self-check lets a model train that runs one unit twice, as ALBERT does."""

import torch
from torch import nn
from torch.distributed.fsdp import MixedPrecision

from tests.probe import noise
from tests.training import plain
from tests.workers import run_ranks


class DecoderLayer(nn.Linear):
    """`wrap` makes a unit of each module with such a name."""


class Twice(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.shared = nn.Linear(32, 32), DecoderLayer(32, 32)

    def forward(self, values):
        return self.shared(self.shared(self.first(values))).float().square().mean()


def checked_error():
    model, optimizer, loco = plain(
        "fsdp1", {"bits": 8}, Twice(), mixed_precision=MixedPrecision(torch.bfloat16)
    )
    model(noise((8, 32), 0)).backward()
    optimizer.step()
    return loco.stats()["loco/gradient_error"]


def test_under_fsdp1_in_bf16_each_call_counts_once():
    assert all(0 < error < 0.02 for error in run_ranks(checked_error))
