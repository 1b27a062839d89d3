"""The benchmark of planning in a large world still runs against the exchange. No speed is asserted here."""

from benchmarks import scale
from tests.workers import run_ranks


def measure_two_units():
    scale.UNITS = [[(64, 64), (64,)]] * 2
    return scale.measure(2 * scale.RANKS_PER_NODE)


def test_it_plans_and_reduces_on_two_nodes():
    ((planning, _, seconds),) = run_ranks(measure_two_units, world=1, join=False)
    assert planning > 0 and seconds > 0
