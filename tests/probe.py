"""A model whose gradients are whatever it is given."""

import torch
import torch.distributed as dist
from torch import nn

from tests.training import joined
from tests.workers import device


class Probe(nn.Module):
    def __init__(self, shapes):
        super().__init__()
        self.values = nn.ParameterList(torch.zeros(shape) for shape in shapes)

    def forward(self, given):
        """A parameter that is given None goes unused."""
        return sum(
            (value * each).sum() for value, each in zip(self.values, given, strict=True) if each is not None
        )


def noise(shape, seed):
    """Different on each rank."""
    generator = torch.Generator().manual_seed(abs(seed) * 2000 + (seed < 0) * 1000 + dist.get_rank())
    return torch.randn(shape, generator=generator).to(device())


def probe_gradients(model, given):
    """This rank's part of each parameter's gradient after one fresh backward pass."""
    model.zero_grad()
    model(given).backward()
    return current_gradients(model)


def current_gradients(model):
    return [joined([] if parameter.grad is None else [parameter.grad]) for parameter in model.parameters()]
