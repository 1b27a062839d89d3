"""The manual's examples that need DeepSpeed or megatron-core."""

import pytest

from tests.docs.examples import blocks, run_block
from tests.workers import ON_GPU


@pytest.mark.skipif(ON_GPU, reason="these place several nodes on one machine")
@pytest.mark.parametrize("runs", list(blocks(frameworks=True)))
def test_it_runs(runs, tmp_path):
    run_block(runs, tmp_path)
