"""What the tests of local steps share. These run inside workers."""

import functools

import torch
import torch.distributed as dist
from torch import nn

from tests.training import tiny_llama
from tests.workers import device

ADAM = functools.partial(torch.optim.AdamW, lr=1e-2, eps=1e-5)
TWO_BY_TWO = {"world": 4, "per_node": 2}


def one_layer():
    return tiny_llama(num_hidden_layers=1)


def as_if_trained(model):
    """Give the rows of each matrix norms as unlike as a pretrained model's."""
    for weight in (each for each in model.parameters() if each.dim() > 1):
        weight.data[::2] *= 0.3
    return model


def whole(model):
    """All of the weights as this rank's node has them, end to end."""
    for module in model.modules():
        if hasattr(module, "reshard"):
            module.reshard()
    parameters = [each.full_tensor() if hasattr(each, "full_tensor") else each for each in model.parameters()]
    return torch.cat([each.detach().flatten().float().cpu() for each in parameters])


def on_all_ranks(value):
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def is_one(values):
    """Whether all ranks have these bits."""
    return all(torch.equal(each, values.cpu()) for each in on_all_ranks(values.cpu()))


class Small(nn.Module):
    """With batch norm, a constant buffer, a channels-last weight and a layer that only some batches use."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.convolution = nn.Conv2d(2, 5, 3, bias=False).to(memory_format=torch.channels_last)
        self.norm, self.rare, self.head = nn.BatchNorm1d(20), nn.Linear(20, 20), nn.Linear(20, 3)
        self.register_buffer("mask", torch.ones(3, dtype=torch.bool))

    def forward(self, step, rare=True):
        generator = torch.Generator().manual_seed(100 * step + dist.get_rank())
        images = torch.randn(8, 2, 4, 4, generator=generator).to(device(), self.head.weight.dtype)
        values = self.norm(self.convolution(images).flatten(1))
        return (self.head(self.rare(values) if rare else values) * self.mask - 1).float().square().mean()


def small_steps(model, optimizer, steps):
    for step in steps:
        model(step).backward()
        optimizer.step()
        optimizer.zero_grad()
