"""The node's copy of one FSDP2 unit, for `weight_bits=4`. A unit may mix dtypes, and hold quantized weights."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from loco_hf.adapters.fsdp2.units import Unit
from loco_hf.adapters.private import require
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.prefetch import WeightPrefetcher
from loco_hf.errors import LoCoError


class Piece(NamedTuple):
    """One tensor that FSDP2 puts into the gather. An ordinary parameter is one, and torchao's NF4 is several."""

    name: str
    master: Callable[[], Tensor]
    dtype: torch.dtype
    """As it is gathered."""
    chunk: int
    size: int


def pieces_of(unit: Unit) -> list[Piece]:
    assert unit.shards is not None
    pieces = []
    for index, (name, param) in enumerate(zip(unit.names, unit.params, strict=True)):
        if not unit.gathers_itself(index):
            master = functools.partial(getattr, param, "_sharded_param_data")
            pieces.append(Piece(name, master, unit.gather_dtype(index), *unit.chunk_and_size(index)))
            continue
        for place, inner in enumerate(inner_tensors(param)):
            sizes = len(inner), len(inner) * unit.shards.size()
            pieces.append(
                Piece(f"{name}[{place}]", functools.partial(_inner, param, place), inner.dtype, *sizes)
            )
    return pieces


def inner_tensors(param: Any) -> list[Tensor]:
    """What a tensor subclass gives FSDP2 to gather. FSDP2 would ask only while the unit is sharded."""
    require(param, "sharded_state")
    sharded = copy.copy(param)
    sharded.sharded_state = type(param.sharded_state).SHARDED
    with torch.no_grad():
        return list(sharded.all_gather_inputs)


def _inner(param: Any, place: int) -> Tensor:
    return inner_tensors(param)[place]


class UnitCopy:
    """A `NodeCopy` for each of the unit's dtypes."""

    def __init__(self, unit: Unit, pieces: list[Piece], exchange: Exchange, feed: WeightPrefetcher) -> None:
        assert unit.shards is not None
        self._pieces, self._feed, self._device = pieces, feed, exchange.device
        self._link = exchange.weight_link(unit.shards)
        self._by_dtype: dict[torch.dtype, tuple[NodeCopy, list[int]]] = {}
        for dtype in dict.fromkeys(piece.dtype for piece in pieces):
            own = [piece for piece in pieces if piece.dtype == dtype]
            layout = Layout.interleaved((piece.name, piece.chunk, piece.size) for piece in own)
            node_copy = NodeCopy(self._link, layout, exchange.compressor.backend, exchange.config.block_size)
            exchange.weight_bytes += NodeCopy.size(self._link, layout) * dtype.itemsize
            feed.add(node_copy, functools.partial(self._read, own))
            self._by_dtype[dtype] = node_copy, [piece.chunk * dtype.itemsize for piece in own]
        self.copies = [node_copy for node_copy, _ in self._by_dtype.values()]
        self._bytes = sum(piece.chunk * piece.dtype.itemsize for piece in pieces)
        self._dtype = pieces[0].dtype if len(self.copies) == 1 else torch.uint8

    def fill(self, out: Tensor) -> bool:
        """Gather the unit, and say whether it has changed since the last time."""
        if (out.dtype, out.nbytes) != (self._dtype, self._bytes * self._link.topology.size):
            raise LoCoError(
                f"FSDP2 gathers the unit of {self._pieces[0].name} in another dtype or size than at install(). "
                "Call remove() before casting or quantizing the model, and install() after."
            )
        changed = [self._feed.refresh(node_copy) for node_copy in self.copies]
        if len(self.copies) == 1:
            self.copies[0].fill(out)
        else:
            self._link.spread_column(self._as_bytes(), out)
        return any(changed)

    def _as_bytes(self) -> Tensor:
        parts = {
            dtype: iter(node_copy.column.view(torch.uint8).split(widths, dim=1))
            for dtype, (node_copy, widths) in self._by_dtype.items()
        }
        return torch.cat([next(parts[piece.dtype]) for piece in self._pieces], dim=1)

    def _read(self, pieces: list[Piece]) -> Tensor:
        masters = [piece.master() for piece in pieces]
        # Offloaded masters are joined where they are, so that no copy is still reading them when they change.
        shard = masters[0].new_empty(sum(piece.chunk for piece in pieces), dtype=pieces[0].dtype)
        torch._foreach_copy_(list(shard.split([piece.chunk for piece in pieces])), masters)
        return shard.to(self._device, non_blocking=True)
