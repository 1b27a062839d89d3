"""LoCo's own groups, and each way in which a buffer can travel through them."""

import gc
from contextlib import ExitStack
from unittest import mock

import psutil
import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoConfig
from loco_hf.comm import link, plans
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.reducer import Reduction
from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.quantized import QuantizedGather
from tests.probe import noise
from tests.training import distance, plain, train_steps
from tests.workers import device, run_ranks

TWO_NODES = {"world": 4, "per_node": 2}
PARAMETERS = [("a", 0, 700), ("b", 700, 3), ("c", 710, 490)]
WAYS = {
    "as on gloo": {},
    "as on NCCL": {(link, "SEND_RECV_BACKENDS"): ()},
    "as on many nodes": {(link, "MAX_NODES_IN_PLACE"): 1},
    "in chunks": {(link, "SEND_RECV_BACKENDS"): (), (link, "CHUNK_BYTES"): 900, (plans, "CHUNK_VALUES"): 250},
}


def connected(settings, nodes, undo):
    exchange = Exchange(LoCoConfig(**settings), list(nodes), device())
    reducer, weight_link = exchange.reducer(dist.group.WORLD), exchange.weight_link(dist.group.WORLD)
    exchange.connect(undo)
    return reducer, weight_link


def exchange_everything(bits, nodes):
    """Each kind of layout twice, so that the error counts, and then each gather."""
    rank, results = dist.get_rank(), {}
    with ExitStack() as undo:
        reducer, weight_link = connected({"bits": bits}, nodes, undo)
        layouts = {
            "flat": Layout.flat(PARAMETERS, 300),
            "interleaved": Layout.interleaved([("d", 200, 799), ("e", 1, 1), ("f", 99, 200)]),
            "all-reduce": reducer.all_reduce_layout([("g", 0, 1000), ("h", 1000, 200)]),
            "listed": Layout.listed({"i": {2: (0, 900), 3: (900, 100)}, "j": {3: (1000, 200)}}),
        }
        for name, layout in layouts.items():
            job, out = Reduction(layout, replicate=name == "all-reduce"), torch.zeros(1200, device=device())
            reducer.reduce(job, noise((1200,), 0), out)
            reducer.reduce(job, noise((1200,), 1), out, reducer.sum_in_node(job, noise((1200,), 2)))
            exact = noise((1200,), 1) + noise((1200,), 2)
            dist.all_reduce(exact)
            expected = exact / 4 if job.replicate else torch.zeros_like(out)
            for start, size, target in zip(*(each[0] for each in layout.segments_of([rank])), strict=True):
                expected[target : target + size] = exact[start : start + size] / 4
            results[name] = out, expected

        parts = (
            weight_link,
            Layout.interleaved([("d", 200, 800), ("f", 100, 400)]),
            reducer.compressor.backend,
            64,
        )
        shard, whole, outs = (
            noise((300,), 3),
            torch.empty(4, 300, device=device()),
            torch.zeros(2, 1200, device=device()),
        )
        dist.all_gather(list(whole), shard)
        QuantizedGather(*parts, vectors=["f"]).start(shard, outs[0]).wait()
        copy = NodeCopy(*parts)
        copy.start_gather(torch.cat([shard[:200] * 0.95, shard[200:] * 3]), outs[1], {"d", "f"}, ()).wait()
        copy.start_gather(shard, outs[1], {"f"}, {"d"}).wait()
        if bits < 16:
            results.update(
                {"8-bit weights": (outs[0], whole.flatten()), "the copy": (outs[1], whole.flatten())}
            )
    return results


def in_every_way(nodes):
    results = {}
    for way, changes in WAYS.items():
        with ExitStack() as undo:
            for (module, name), value in changes.items():
                undo.enter_context(mock.patch.object(module, name, value))
            results[way] = [exchange_everything(bits, nodes) for bits in (8, 16)]
    return results


@pytest.mark.parametrize("nodes", ["aabb", "abba", "aaaa"])
def test_every_way_gives_the_same_bits_and_the_right_values(nodes):
    for results in run_ranks(in_every_way, nodes, world=4):
        for way, by_bits in results.items():
            for cases, usual, most in zip(by_bits, results["as on gloo"], (0.02, 1e-6), strict=True):
                for name, (actual, expected) in cases.items():
                    assert torch.equal(actual, usual[name][0]), (way, name)
                    assert distance(actual, expected) < most if expected.any() else not actual.any(), (
                        way,
                        name,
                    )


def calls_as_on_nccl():
    link.SEND_RECV_BACKENDS = ()
    reducer, _ = connected({}, "aaaa", ExitStack())
    calls, source = [], noise((1200,), 0)
    for layout in (Layout.flat(PARAMETERS, 300), Layout.listed({"i": {2: (0, 1200)}})):
        with mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as batches:
            reducer.reduce(Reduction(layout), source, source)
        calls.append([[each.group_peer for each in call.args[0]] for call in batches.call_args_list])
    return calls


def test_an_inter_node_group_takes_one_call_and_no_peer_is_named_for_nothing():
    for rank, (even, one_owner) in enumerate(run_ranks(calls_as_on_nccl, world=4)):
        assert even == [2 * [peer for peer in range(4) if peer != rank]]
        assert one_owner == [[0, 1, 3] if rank == 2 else [2]]


def largest_temporary(size):
    link.CHUNK_BYTES, plans.CHUNK_VALUES = 1 << 16, 1 << 14
    reducer, _ = connected({}, "aabb", ExitStack())
    source, largest = noise((size,), 0), []
    layouts = (
        Layout.flat([("a", 0, size)], size // 4),
        reducer.all_reduce_layout([("b", 0, size)]),
        Layout.listed({"c": {1: (0, size)}}),
    )
    for layout in layouts:
        job = Reduction(layout, replicate=layout is layouts[1])
        reducer.reduce(job, source, source)
        with torch.profiler.profile(profile_memory=True) as profile:
            reducer.reduce(job, source, source)
        largest += [
            max(max(each.self_cpu_memory_usage, each.self_device_memory_usage) for each in profile.events())
        ]
    return largest


def test_no_temporary_outgrows_a_chunk():
    assert all(
        0 < size <= 1 << 16 for sizes in run_ranks(largest_temporary, 1 << 18, **TWO_NODES) for size in sizes
    )


def install_again_and_again():
    def in_use():
        gc.collect()
        return len(dist.distributed_c10d._world.pg_map), psutil.Process().num_fds()

    model, optimizer, loco = plain("fsdp2", {"weight_bits": 4})
    other, other_optimizer, second = plain("ddp", {})
    installed = in_use()
    for step in range(3):
        loco.remove()
        removed = in_use()
        train_steps(other, other_optimizer, [step])
        loco.install(model, optimizer)
        train_steps(model, optimizer, [step])
        # Sockets close a moment late, but an install has twenty.
        assert in_use()[0] == installed[0] and in_use()[1] < installed[1] + 10
    # The order in which a script ends is its own.
    dist.destroy_process_group()
    second.remove()
    return installed[0] - removed[0]


def test_remove_destroys_its_own_groups_and_no_others():
    assert run_ranks(install_again_and_again, **TWO_NODES) == [5] * 4
