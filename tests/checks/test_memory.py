"""What LoCo will take is worked out at install, and what does not fit is found there."""

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoError
from loco_hf.checks import memory
from loco_hf.comm.weights.node_copy import NodeCopy
from tests.probe import Probe, current_gradients, noise
from tests.training import distance, plain
from tests.workers import run_ranks

TWO_NODES = {"world": 4, "per_node": 2}
SHAPES = [(1000, 1000)]
# For each rank: its gradient and Adam's two moments, then the error, the temporaries, the copy and the sum.
WITHOUT_LOCO, ERROR, TEMPORARIES, COPY, SUM = 3_000_000, 523_538, 8_000_000, 2_000_000, 2_000_000


def with_free(on_last_rank, settings):
    memory.free_bytes = lambda *_: on_last_rank if dist.get_rank() == 3 else 10**12
    return plain("fsdp2", settings, Probe(SHAPES), torch.optim.AdamW)


def told_and_taken():
    copies, fill = [], NodeCopy.fill
    NodeCopy.fill = lambda self, *args: copies.append(self) or fill(self, *args)
    model, _, loco = with_free(10**12, {"weight_bits": 4})
    with loco.accumulating():
        model([noise(SHAPES[0], 0)]).backward()
    (node_sum,) = loco._adapter._deferred._sums.values()
    return (
        loco._adapter.exchange.compressor.errors.records.nbytes,
        copies[0]._copy.nbytes,
        node_sum.values.nbytes,
    )


def test_the_opening_line_has_what_is_then_taken():
    ranks = run_ranks(told_and_taken, **TWO_NODES)
    assert ranks == [(ERROR, COPY, SUM)] * 4
    assert "It takes up to 10.5 MB more on a rank, and 2 MB while it sums micro-batches." in ranks.output[0]


def too_little():
    enough = WITHOUT_LOCO + ERROR + TEMPORARIES + COPY
    with pytest.raises(LoCoError) as caught:
        with_free(enough - 1, {"weight_bits": 4})
    with_free(enough - 1, {})
    with_free(enough, {"weight_bits": 4})
    return str(caught.value)


def test_what_does_not_fit_on_one_rank_is_refused_on_all_with_the_setting_to_change():
    for message in run_ranks(too_little, **TWO_NODES):
        assert "needs 10.5 MB more" in message and "Of that, weight_bits=4 keeps 2 MB: use 8" in message


def accumulate_with_little_room():
    results = []
    for room in (2 * SUM, 2 * SUM - 2):
        model, optimizer, loco = with_free(WITHOUT_LOCO + ERROR + TEMPORARIES + room, {})
        for step in range(2):
            with loco.accumulating():
                model([noise(SHAPES[0], step)]).backward()
        model([noise(SHAPES[0], 2)]).backward()
        optimizer.step()
        results.append((current_gradients(model)[0], loco.stats()["loco/bytes_sent"]))
    return results


def test_where_only_the_sum_does_not_fit_all_ranks_exchange_each_micro_batch():
    ranks = run_ranks(accumulate_with_little_room, **TWO_NODES)
    for (summed, once), (exchanged, each_time) in ranks:
        assert each_time == 3 * once and distance(exchanged, summed) < 0.2
    assert "".join(ranks.output).count("LoCo exchanges every micro-batch") == 1


def test_this_machines_free_memory_is_shared_among_its_ranks():
    import psutil

    assert memory.free_bytes(torch.device("cpu"), 4) == pytest.approx(
        psutil.virtual_memory().available / 4, rel=0.3
    )
