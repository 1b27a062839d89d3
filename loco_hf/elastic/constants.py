"""Which of a model's buffers and frozen weights a snapshot must hold, since a new start would not make them again."""

import zlib
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from loco_hf.adapters.local.training import LocalSteps
from loco_hf.adapters.models import plain_name, without_ddp
from loco_hf.adapters.private import local_tensor
from loco_hf.comm import world
from loco_hf.elastic.search import Node
from loco_hf.errors import LoCoError
from loco_hf.rounds.buffers import fingerprint

# A tensor up to this size is always kept, which costs less than finding out whether it has to be.
SMALL_VALUES = 1 << 16
_SAMPLED_VALUES = 4096


def find_random(model: nn.Module, nodes: list[Node]) -> list[str]:
    """Return the names of the untrained tensors that each node has built differently. All ranks must call it.

    A script that sets no seed draws them anew at each start, such as the new rows of a resized embedding.
    """
    frozen = {
        plain_name(name): each
        for name, each in without_ddp(model).named_parameters(remove_duplicate=False)
        if not each.requires_grad
    }
    # With `cpu_ram_efficient_loading`, only a node's first rank has values until the model is sharded.
    has_values = len(nodes) == 1 or any(node.ranks[0] == world.rank() for node in nodes)
    samples = {}
    for name, each in {**frozen, **_buffers(model)}.items():
        own, is_shard = local_tensor(each).data, hasattr(each, "device_mesh")
        if (has_values or is_shard) and type(own) is Tensor and not own.is_meta and own.numel():
            # Rows that were added to an embedding are at its end.
            sample = torch.cat([own.flatten()[:_SAMPLED_VALUES], own.flatten()[-_SAMPLED_VALUES:]]).cpu()
            shard = each.device_mesh.get_coordinate()[-1] if is_shard else 0  # type: ignore[attr-defined]
            samples[name, shard] = zlib.crc32(sample.view(torch.uint8).numpy().tobytes())
    everyone = world.all_gather_object(samples)
    last = {key: value for each in everyone for key, value in each.items()}
    return sorted({key[0] for each in everyone for key, value in each.items() if value != last[key]})


def warn_if_random_is_hidden(model: nn.Module) -> None:
    """Warn of large frozen weights under DDP, which has made them equal on all ranks before `find_random` looked."""
    frozen = (each for each in model.parameters() if not each.requires_grad)
    if without_ddp(model) is not model and any(each.numel() > SMALL_VALUES for each in frozen):
        world.warn(
            "LoCo: the ranks have different seeds, and a snapshot leaves large frozen weights out. If your script "
            "draws any of those at random, set one seed before it builds the model, or no restart can go on."
        )


class Constants:
    """Keeps the untrained tensors that are small, random or changed, and checks all others by their hashes."""

    def __init__(self, local: LocalSteps, random: Collection[str]) -> None:
        self._local, self._backend = local, local.group.reducer.compressor.backend
        # The hash of each large tensor that is still as the script built it.
        self._hashes = {
            name: fingerprint(self._backend, each)
            for name, each in self._find().items()
            if each.numel() > SMALL_VALUES and name not in random
        }

    def capture(self) -> tuple[dict[str, int], dict[str, Tensor]]:
        """Return the hashes of the tensors that need not be kept, and the other tensors."""
        present = self._find()
        self._hashes = {
            name: value
            for name, value in self._hashes.items()
            if name in present and value == fingerprint(self._backend, present[name])
        }
        return self._hashes, {name: each for name, each in present.items() if name not in self._hashes}

    def check(self, hashes: Mapping[str, int], kept: Mapping[str, Tensor]) -> None:
        """Raise `LoCoError` unless this model is the one from which `capture` returned these."""
        present = self._find()
        differing = [name for name, value in hashes.items() if self._hashes.get(name) != value]
        differing += [
            name for name, each in kept.items() if name not in present or present[name].shape != each.shape
        ]
        if differing:
            raise LoCoError(
                f"The snapshot is of another model: {differing[0]}, which is not trained, had other values there. "
                "Load the same base model on every node, and set a seed before you build it."
            )

    def restore(self, hashes: Mapping[str, int], kept: Mapping[str, Tensor]) -> None:
        """Put back what has passed `check`."""
        self._hashes, present = dict(hashes), self._find()
        for name, each in kept.items():
            present[name].copy_(each)

    def _find(self) -> dict[str, Tensor]:
        """Return the tensors by name, and one that is tied under its first name alone."""
        found: dict[Any, tuple[str, Tensor]] = {}
        for name, each in {**_buffers(self._local.model), **self._local.wrapper.frozen()}.items():
            found.setdefault((each.data_ptr(), each.shape) if each.numel() else name, (name, each))
        return dict(found.values())


def _buffers(model: nn.Module) -> dict[str, Tensor]:
    """Return the persistent buffers, including those that the wrapper leaves to each rank."""
    return {
        plain_name(path, name): local_tensor(buffer)
        for path, module in without_ddp(model).named_modules()
        for name, buffer in module.named_buffers(recurse=False)
        if name not in module._non_persistent_buffers_set
    }
