"""The small model that the trials train, with its size for a given link and its wrappers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

from loco_hf.runs.doctor.effort import Effort
from loco_hf.runs.doctor.results import Links

CHECKED_STEPS = 3
ROWS = 64
# Odd, so that shards are padded and blocks are cut short.
NARROWEST, WIDEST = 97, {"cpu": 725, "cuda": 4001}
# What one step of every trial together sends of a parameter, with gloo's own collectives.
BITS_IN_ALL_TRIALS = 400
LONG_ROUND_TRIP = 0.005


@dataclass(frozen=True)
class Shape:
    """The size of the trials' model, and how many of its steps are timed."""

    width: int
    layers: int
    timed_steps: int

    @classmethod
    def for_link(cls, link: Links, device: torch.device, effort: Effort) -> "Shape":
        """Choose the largest model whose trials `link` can carry in the time that `effort` allows.

        Each layer and step also costs several round trips, so a link with a long one gets fewer of both.
        """
        brief = link.round_trip_seconds > LONG_ROUND_TRIP or effort.rough
        layers, timed_steps = (2, 1) if brief else (4, effort.timed_steps)
        bits = link.bits_per_second * effort.traffic_seconds / (CHECKED_STEPS + timed_steps)
        width = math.isqrt(int(bits / BITS_IN_ALL_TRIALS / layers)) | 1
        return cls(min(max(width, NARROWEST), WIDEST[device.type]), layers, timed_steps)

    @property
    def parameters(self) -> int:
        """Return the number of weights and biases in a model of this shape."""
        return self.layers * (self.width + 1) * self.width


class Layer(nn.Module):
    """A square linear layer with a tanh, initialized from the given generator."""

    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.weight, self.bias = (
            nn.Parameter(torch.randn(size, generator=generator, device=generator.device) / math.sqrt(width))
            for size in ((width, width), (width,))
        )

    def forward(self, rows: Tensor) -> Tensor:
        """Apply the layer to a batch of rows, computing in fp32."""
        # In fp32, since many CPUs take far longer in bf16. What is gathered and reduced stays bf16.
        return nn.functional.linear(rows, self.weight.float(), self.bias.float()).tanh()


class Stack(nn.Module):
    """A stack of layers that has the same initial weights on every rank and in every trial."""

    def __init__(self, shape: Shape, device: torch.device) -> None:
        super().__init__()
        generator = torch.Generator(device).manual_seed(0)
        self.layers = nn.ModuleList(Layer(shape.width, generator) for _ in range(shape.layers))

    def forward(self, rows: Tensor) -> Tensor:
        """Pass a batch of rows through each layer in turn."""
        for layer in self.layers:
            rows = layer(rows)
        return rows


def meshes(nodes: Sequence[Sequence[int]], device: torch.device) -> dict[str, DeviceMesh | None]:
    """Return the wrappers that these nodes can try, each with its device mesh.

    DDP has None for a mesh. HSDP needs several nodes of equal size, each with several ranks.
    """
    assert dist.group.WORLD is not None
    found = {"FSDP2": DeviceMesh.from_group(dist.group.WORLD, device.type), "DDP": None}
    sizes, ranks = set(map(len, nodes)), [rank for node in nodes for rank in node]
    if len(nodes) > 1 and len(sizes) == 1 and sizes != {1} and ranks == sorted(ranks):
        found["HSDP"] = DeviceMesh(device.type, list(map(list, nodes)), mesh_dim_names=("replicate", "shard"))
    return found


def wrapped(shape: Shape, mesh: DeviceMesh | None, device: torch.device) -> nn.Module:
    """Build a fresh model, sharded over `mesh`, or wrapped in DDP if that is None."""
    model = Stack(shape, device)
    if mesh is None:
        return nn.parallel.DistributedDataParallel(model, [device] if device.type == "cuda" else None)
    policy = MixedPrecisionPolicy(torch.bfloat16, cast_forward_inputs=False)
    for module in (*model.layers, model):
        fully_shard(module, mesh=mesh, mp_policy=policy)
    return model
