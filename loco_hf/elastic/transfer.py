"""Sending a snapshot to the nodes that lack it."""

import json
from collections.abc import Mapping

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

from loco_hf.comm import world
from loco_hf.comm.transfers import wait_all
from loco_hf.elastic.snapshot import Snapshot, allocate

# All ranks meet after each chunk, so that no collective times out however long the whole transfer takes.
CHUNK_BYTES = 1 << 24


def transfer(held: Snapshot | None, sources: Mapping[int, int], shows_progress: bool) -> Snapshot:
    """Return this rank's snapshot, after each rank in `sources` has received that of the rank it maps to.

    All ranks must call it. `held` is None on the receivers.
    """
    header = b"" if held is None else json.dumps(held.header).encode()
    sizes = world.all_gather_object((len(header), 0 if held is None else len(held.data)))
    source = sources.get(world.rank())
    if held is None:
        assert source is not None
        parts = [allocate(size) for size in sizes[source]]
    else:
        parts = [torch.frombuffer(bytearray(header), dtype=torch.uint8), held.data]
    receivers = [rank for rank, sender in sources.items() if sender == world.rank()]
    with tqdm(
        desc="LoCo: fetching the run's state",
        total=sum(map(len, parts)),
        unit="B",
        unit_scale=True,
        mininterval=1,
        disable=held is not None or not shows_progress,
    ) as progress:
        for part, longest in zip(parts, map(max, zip(*sizes, strict=True)), strict=True):
            for start in range(0, longest, CHUNK_BYTES):
                if len(chunk := part[start : start + CHUNK_BYTES]):
                    _exchange(chunk, source, receivers)
                progress.update(len(chunk))
                world.barrier()
    return held or Snapshot(json.loads(parts[0].numpy().tobytes()), parts[1])


def _exchange(chunk: Tensor, source: int | None, receivers: list[int]) -> None:
    if source is None and not receivers:
        return
    staged = chunk.to(world.device())
    operations = [dist.P2POp(dist.isend, staged, each) for each in receivers]
    if source is not None:
        operations.append(dist.P2POp(dist.irecv, staged, source))
    wait_all(dist.batch_isend_irecv(operations))
    if source is not None:
        chunk.copy_(staged)
