"""The two sources from which ZeRO-3's gathers get their values: 8-bit blocks from the owners, or the node's copy."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from loco_hf.adapters.private import in_backward
from loco_hf.comm import streams
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.transfers import Transfer
from loco_hf.comm.weights.dirty_checks import DirtyChecks
from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.prefetch import WeightPrefetcher
from loco_hf.comm.weights.quantized import QuantizedGather
from loco_hf.errors import LoCoError
from loco_hf.self_check.windows import upload

# What is gathered together follows ZeRO's trace, which changes with the model's path.
MAX_LAYOUTS = 1024
# A copy is one message a step. Many let forward start early, and each costs a header and a few kernels.
COPIES, FEWEST_VALUES, MOST_VALUES = 32, 1 << 18, 1 << 27


class RoundedSource:
    """Gathers in 8 bits, for `weight_bits=8`. It runs in the background, so that ZeRO's prefetch still hides it."""

    def __init__(self, exchange: Exchange, group: dist.ProcessGroup) -> None:
        self._exchange, self._link = exchange, exchange.weight_link(group)
        self._background = exchange.background(group)
        self._is_exact: dict[str, bool] = {}
        self._gatherer = functools.lru_cache(MAX_LAYOUTS)(self._make_gather)

    def attach(self, undo: ExitStack) -> None:
        """Have the background thread stop when `undo` is closed."""
        undo.callback(self._background.close)

    def set_forward_pass(self, outermost: nn.Module | None) -> None:
        """Do nothing, since this source keeps no copy that could go stale."""

    def invalidate(self, params: Iterable[Any]) -> None:
        """Do nothing, for the same reason."""

    def start(self, params: Sequence[Any]) -> Transfer:
        """Start gathering. The result has a row for each rank, with its parts of `params` end to end."""
        gatherer = self._gatherer(
            tuple((str(each.ds_id), each.partition_numel(), each.ds_numel) for each in params),
            tuple(str(each.ds_id) for each in params if len(each.ds_shape) < 2),
        )
        shard = shard_of(params, self._exchange.device)
        rows = shard.new_empty(self._link.topology.size, len(shard))

        def gather() -> None:
            streams.record_on_current(shard)
            gatherer.start(shard, rows.view(-1)).wait()

        return Transfer(rows, [self._background.submit(rows, gather)])

    def _make_gather(
        self, parameters: tuple[tuple[str, int, int], ...], vectors: tuple[str, ...]
    ) -> QuantizedGather:
        backend, block_size = self._exchange.compressor.backend, self._exchange.config.block_size
        layout = Layout.interleaved(parameters)
        return QuantizedGather(self._link, layout, backend, block_size, vectors, self._is_exact)


class CopiedSource:
    """Gathers from the node's copy, for `weight_bits=4`.

    Neighbouring parameters share one `NodeCopy`, from which a gather takes those that it needs.
    """

    def __init__(
        self,
        exchange: Exchange,
        group: dist.ProcessGroup,
        names: Mapping[Any, str],
        on_change: Callable[[list[Any]], None],
    ) -> None:
        self._link, self._device, self._on_change = exchange.weight_link(group), exchange.device, on_change
        by_copy = list(_group_into_copies(names))
        ordered = [param for params in by_copy for param in params]
        self.prefetcher = WeightPrefetcher(
            exchange, group, [names[param] for param in ordered], lambda: [each.ds_tensor for each in ordered]
        )
        self._places: dict[Any, tuple[NodeCopy, slice]] = {}
        self._members: dict[NodeCopy, list[Any]] = {}
        for params in by_copy:
            dtype, start = params[0].ds_tensor.dtype, 0
            layout = Layout.interleaved(
                (names[each], each.partition_numel(), each.ds_numel) for each in params
            )
            copy = NodeCopy(self._link, layout, exchange.compressor.backend, exchange.config.block_size)
            exchange.weight_bytes += NodeCopy.size(self._link, layout) * dtype.itemsize
            self.prefetcher.add(copy, functools.partial(self._read, params, dtype))
            self._members[copy] = params
            for param in params:
                self._places[param] = copy, slice(start, start := start + param.partition_numel())
        self._copies_in = functools.cache(lambda module: self._copies_of(module.parameters()))
        self._dirty_checks = DirtyChecks(self.prefetcher)

    def attach(self, undo: ExitStack) -> None:
        """Have the copies dropped when `undo` is closed."""
        undo.callback(self.prefetcher.close)

    def set_forward_pass(self, outermost: nn.Module | None) -> None:
        """Begin a forward pass at the module `outermost`, or with None, end it."""
        self._dirty_checks.set_forward_pass(() if outermost is None else self._copies_in(outermost))

    def invalidate(self, params: Iterable[Any]) -> None:
        """Have these parameters checked for changes before their next gather."""
        self._dirty_checks.invalidate(self._copies_of(params))

    def start(self, params: Sequence[Any]) -> Transfer:
        """Gather inside the node. The result has a row for each rank, with its parts of `params` end to end."""
        copies = self._copies_of(params)
        self._dirty_checks.before_gather(copies, in_backward())
        for copy in copies:
            if self.prefetcher.refresh(copy):
                self._on_change(self._members[copy])
        parts = [copy.peer_rows[:, place] for copy, place in map(self._places.__getitem__, params)]
        peer_rows = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        rows = peer_rows.new_empty(self._link.topology.size, peer_rows.shape[1])
        self._link.assemble_in_node(peer_rows, rows)
        return Transfer(rows, [])

    def _copies_of(self, params: Iterable[Any]) -> list[NodeCopy]:
        return list(dict.fromkeys(self._places[param][0] for param in params if param in self._places))

    def _read(self, params: list[Any], dtype: torch.dtype) -> Tensor:
        if any(param.ds_tensor.dtype != dtype for param in params):
            raise LoCoError(
                "ZeRO-3 keeps the weights in another dtype than at install(). Call remove() before casting or "
                "quantizing the model, and install() after."
            )
        return shard_of(params, self._device)


def shard_of(params: Sequence[Any], device: torch.device) -> Tensor:
    """Return a copy of this rank's partitions end to end. With offloading, some may be on the host."""
    return torch.cat([upload(param.ds_tensor.detach(), device) for param in params])


def _group_into_copies(params: Iterable[Any]) -> Iterator[list[Any]]:
    """Yield the parameters of each copy. Frozen ones stay apart, so that a step neither reads nor sends them."""
    kinds: dict[tuple[bool, torch.dtype], list[Any]] = {}
    for param in params:
        kinds.setdefault((param.requires_grad, param.ds_tensor.dtype), []).append(param)
    for members in kinds.values():
        enough = min(max(sum(each.ds_numel for each in members) // COPIES, FEWEST_VALUES), MOST_VALUES)
        members_of_copy, values = [], 0
        for param in members:
            members_of_copy.append(param)
            values += param.ds_numel
            if values >= enough or param is members[-1]:
                yield members_of_copy
                members_of_copy, values = [], 0
