"""`weight_bits=8`. Every rank, the owner included, computes with the decoded values."""

import functools

from torch import Tensor

from loco_hf.codec import Backend, Format
from loco_hf.comm.layout import Layout
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk, ExchangePlan
from loco_hf.comm.stages import Finish, gather_records, in_turn


class QuantizedGather:
    """Every gather sends the weights block by block in 8 bits."""

    def __init__(self, link: Link, layout: Layout, backend: Backend, block_size: int) -> None:
        self._link, self._backend, self._wire = link, backend, Format(8, block_size)
        self._routes = ExchangePlan(layout, link, block_size, to_all=True)

    def start(self, shard: Tensor, out: Tensor) -> Finish:
        """Fill `out`, which is all ranks' shards end to end. `shard` may be a view of it."""
        backend, wire = self._backend, self._wire

        def start(part: Chunk) -> Finish:
            return gather_records(
                self._link,
                part,
                functools.partial(wire.empty, device=out.device),
                lambda records: backend.encode(shard, part.shard, wire, records),
                lambda records, segments: backend.decode(records, segments, wire, out),
            )

        return in_turn(self._routes.slices, start)
