"""Measure the host's work for one rank of a large world, on Llama-2-70B's shapes: planning, and each unit's reduce.

    python -m benchmarks.scale [RANKS ...]

It runs on torch's fake process group with tensors that hold no data, and launches no kernel.
"""

import argparse
import math
import multiprocessing
import resource
import statistics
import time
from contextlib import ExitStack
from unittest import mock

import torch
import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore

from loco_hf import LoCoConfig
from loco_hf.codec import reference
from loco_hf.codec.format import check_buffers
from loco_hf.comm import world
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction

RANKS_PER_NODE, LAYERS, WIDTH, MLP, KEYS, VOCABULARY = 8, 80, 8192, 28672, 1024, 32000
LAYER = [*[(WIDTH, WIDTH), (KEYS, WIDTH), (WIDTH,)] * 2, (MLP, WIDTH), (MLP, WIDTH), (WIDTH, MLP)]
UNITS = [*[LAYER] * LAYERS, [(VOCABULARY, WIDTH), (VOCABULARY, WIDTH), (WIDTH,)]]
DEVICE = torch.device("meta")


def layout_of(unit, ranks):
    """Return a unit's layout as FSDP2 would shard it over `ranks`."""
    shapes = enumerate(UNITS[unit])
    return Layout.interleaved(
        (f"{unit}.{index}", -(-shape[0] // ranks) * math.prod(shape[1:]), math.prod(shape))
        for index, shape in shapes
    )


def requests_of_all(ranks):
    """Return a stand-in for `world.all_gather_object`, which gives the groups that all ranks would ask for."""
    nodes = [tuple(range(first, first + RANKS_PER_NODE)) for first in range(0, ranks, RANKS_PER_NODE)]
    kinds = {"all_node": nodes, "all_inter_node": list(zip(*nodes, strict=True))}
    return lambda own, _: [
        [request._replace(ranks=each) for request in own for each in kinds[request.purpose]]
    ]


def measure(ranks):
    """Return the time and the memory of planning, and the median time of a unit's reduce, in a world of `ranks`."""
    dist.init_process_group("fake", rank=0, world_size=ranks, store=FakeStore())
    reference.encode = lambda source, segments, wire, message, feedback, **_: check_buffers(
        segments, wire, message, source, feedback=feedback
    )
    reference.decode = lambda messages, segments, wire, out, **_: check_buffers(
        segments, wire, messages, out, stacked=True
    )
    # The fake backend sends nothing anyway, and torch refuses to batch tensors on the meta device.
    dist.batch_isend_irecv = lambda operations: []
    memory, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()

    exchange = Exchange(
        LoCoConfig(backend="reference"), [str(rank // RANKS_PER_NODE) for rank in range(ranks)], DEVICE
    )
    reducer, jobs = (
        exchange.reducer(dist.group.WORLD),
        [Reduction(layout_of(unit, ranks)) for unit in range(len(UNITS))],
    )
    for job in jobs:
        reducer.prepare(job.layout)
    with mock.patch.multiple(world, all_gather_object=requests_of_all(ranks), barrier=lambda: None):
        exchange.connect(ExitStack())
    exchange.compressor.errors.clear_if = lambda flag: None

    def reduce(job):
        source = torch.empty(ranks * job.layout.shard_size, dtype=torch.bfloat16, device=DEVICE)
        out, before = source.new_empty(job.layout.shard_size), time.process_time()
        reducer.reduce(job, source, out)
        return time.process_time() - before

    # The first pass builds each unit's tables, so it counts as planning.
    list(map(reduce, jobs))
    planning = time.process_time() - start
    seconds = statistics.median(map(reduce, jobs))
    dist.destroy_process_group()
    return planning, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory) * 1024, seconds


def main():
    """Print the figures for each size of the world, each measured in a fresh process."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ranks", nargs="*", type=int, default=[64, 512, 4096], help="multiples of 8, from 16")
    args = parser.parse_args()
    if any(ranks % RANKS_PER_NODE or ranks <= RANKS_PER_NODE for ranks in args.ranks):
        parser.error("give multiples of 8, from 16")
    print("| ranks | planning | its memory | a layer's reduce |\n|---:|---:|---:|---:|")
    for ranks in args.ranks:
        with multiprocessing.get_context("fork").Pool(1) as fresh:
            # The first use of such tensors loads much of torch.
            fresh.apply(measure, [2 * RANKS_PER_NODE])
            planning, memory, seconds = fresh.apply(measure, [ranks])
        print(f"| {ranks:,} | {planning:.2f} s | {memory / 1e6:.0f} MB | {seconds * 1e3:.2f} ms |")


if __name__ == "__main__":
    main()
