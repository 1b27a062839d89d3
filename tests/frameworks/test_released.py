"""The first release's state under DeepSpeed opens whole."""

from tests.frameworks.deepspeed.engines import engine_for
from tests.probe import Probe
from tests.released.state.test_state import SHAPES, assert_loads
from tests.workers import run_ranks


def load_each():
    for stage in (2, 3):
        assert_loads(engine_for(stage, {}, Probe(SHAPES))[1], f"zero{stage}")


def test_the_error_and_the_schedule_come_back():
    assert "zero error" not in "".join(run_ranks(load_each).output)
