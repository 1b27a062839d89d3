"""The node's copy of one FSDP2 unit, for `weight_bits=4`. A unit may mix dtypes, and may have quantized weights."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from loco_hf.adapters.fsdp2.units import Unit, with_padding
from loco_hf.adapters.private import require
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.prefetch import WeightPrefetcher
from loco_hf.errors import LoCoError


class GatherInput(NamedTuple):
    """One tensor that FSDP2 puts into a gather. An ordinary parameter has one, and torchao's NF4 has several."""

    name: str
    master: Callable[[], Tensor]
    dtype: torch.dtype
    """As it is gathered."""
    part_size: int
    size: int
    pad: Callable[[Tensor], Tensor] = lambda master: master
    """Brings the master weights to `part_size`."""


def gather_inputs(unit: Unit) -> list[GatherInput]:
    """Return the tensors that FSDP2 gathers for a unit, in the order of its buffer."""
    assert unit.shards is not None
    inputs = []
    for index, (name, param) in enumerate(zip(unit.names, unit.params, strict=True)):
        if not unit.gathers_itself(index):
            master = functools.partial(getattr, param, "_sharded_param_data")
            sizes, pad = unit.part_and_size(index), functools.partial(with_padding, param)
            inputs.append(GatherInput(name, master, unit.gather_dtype(index), *sizes, pad))
            continue
        for place, inner in enumerate(inner_tensors(param)):
            sizes = len(inner), len(inner) * unit.shards.size()
            inputs.append(
                GatherInput(f"{name}[{place}]", functools.partial(_inner, param, place), inner.dtype, *sizes)
            )
    return inputs


def inner_tensors(param: Any) -> list[Tensor]:
    """Return what a tensor subclass gives FSDP2 to gather, even while its unit is unsharded."""
    require(param, "sharded_state")
    sharded = copy.copy(param)
    sharded.sharded_state = type(param.sharded_state).SHARDED
    with torch.no_grad():
        return list(sharded.all_gather_inputs)


def _inner(param: Any, place: int) -> Tensor:
    return inner_tensors(param)[place]


class UnitCopy:
    """The copy of one unit's weights, made of a `NodeCopy` for each of the unit's dtypes."""

    def __init__(
        self, unit: Unit, inputs: list[GatherInput], exchange: Exchange, prefetcher: WeightPrefetcher
    ) -> None:
        assert unit.shards is not None
        self._inputs, self._prefetcher, self._device = inputs, prefetcher, exchange.device
        self._link = exchange.weight_link(unit.shards)
        self._by_dtype: dict[torch.dtype, tuple[NodeCopy, list[int]]] = {}
        for dtype in dict.fromkeys(item.dtype for item in inputs):
            own = [item for item in inputs if item.dtype == dtype]
            layout = Layout.interleaved((item.name, item.part_size, item.size) for item in own)
            node_copy = NodeCopy(self._link, layout, exchange.compressor.backend, exchange.config.block_size)
            exchange.weight_bytes += NodeCopy.size(self._link, layout) * dtype.itemsize
            prefetcher.add(node_copy, functools.partial(self._read, own))
            self._by_dtype[dtype] = node_copy, [item.part_size * dtype.itemsize for item in own]
        self.copies = [node_copy for node_copy, _ in self._by_dtype.values()]
        self._bytes = sum(item.part_size * item.dtype.itemsize for item in inputs)
        self._dtype = inputs[0].dtype if len(self.copies) == 1 else torch.uint8

    def fill(self, out: Tensor) -> bool:
        """Fill FSDP2's all-gather output from the copy, and return whether that has changed since the last call."""
        if (out.dtype, out.nbytes) != (self._dtype, self._bytes * self._link.topology.size):
            raise LoCoError(
                f"FSDP2 gathers the unit of {self._inputs[0].name} in another dtype or size than at install(). "
                "Call remove() before casting or quantizing the model, and install() after."
            )
        changed = [self._prefetcher.refresh(node_copy) for node_copy in self.copies]
        if len(self.copies) == 1:
            self.copies[0].fill(out)
        else:
            self._link.assemble_in_node(self._as_bytes(), out)
        return any(changed)

    def _as_bytes(self) -> Tensor:
        parts = {
            dtype: iter(node_copy.peer_rows.view(torch.uint8).split(widths, dim=1))
            for dtype, (node_copy, widths) in self._by_dtype.items()
        }
        return torch.cat([next(parts[item.dtype]) for item in self._inputs], dim=1)

    def _read(self, inputs: list[GatherInput]) -> Tensor:
        masters = [item.pad(item.master()) for item in inputs]
        # Offloaded masters are joined where they are, so that no copy is still reading them when they change.
        shard = masters[0].new_empty(sum(item.part_size for item in inputs), dtype=inputs[0].dtype)
        torch._foreach_copy_(list(shard.split([item.part_size for item in inputs])), masters)
        return shard.to(self._device, non_blocking=True)
