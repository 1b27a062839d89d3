"""Memory stays flat over 5,000 steps."""

import gc

import psutil
import pytest

from tests.probe import Probe, noise
from tests.training import plain
from tests.workers import run_ranks

SHAPES, STEPS, WARM_UP = [(64, 512), (300,)], 5000, 500


def growth(kind, settings):
    model, optimizer, loco = plain(kind, settings, Probe(SHAPES))
    given, marks = [noise(shape, 0) for shape in SHAPES], []
    for step in range(1, STEPS + 1):
        model(given).backward()
        optimizer.step()
        optimizer.zero_grad()
        if step % 50 == 0:
            loco.stats()
        if step in (WARM_UP, STEPS):
            gc.collect()
            marks.append((psutil.Process().memory_info().rss, len(gc.get_objects())))
    return [last - first for first, last in zip(*marks, strict=True)]


@pytest.mark.timeout(1200)
@pytest.mark.parametrize(("kind", "settings"), [("fsdp2", {"weight_bits": 4}), ("fsdp1", {}), ("ddp", {})])
def test_memory_is_flat(kind, settings):
    for resident, objects in run_ranks(growth, kind, settings, timeout=1100):
        print(kind, f"grew by {resident / 1e6:.2f} MB and {objects} objects")
        # Keeping one step's message would add 80 MB, and keeping one object a step 4,500 objects.
        assert resident < 4e6
        assert objects < 200
