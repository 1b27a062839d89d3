"""The planner's table of losses, against the committed benchmark runs and the docs."""

import itertools

from benchmarks.loss.scratch import ALL
from loco_hf.runs.cost import SHARDINGS
from loco_hf.runs.cost.modes import ALL_MODES, MODES, STEPS_FOR_EQUAL_LOSS
from tests.runs.cost.measured import RESULTS, recorded_loss
from tests.workers import ROOT


def test_a_mode_has_a_loss_under_a_sharding_exactly_if_one_was_recorded_there():
    for (name, mode), sharding in itertools.product(ALL_MODES.items(), SHARDINGS):
        loss = mode.loss_under(sharding)
        assert (loss and list(vars(loss).values())) == recorded_loss(mode.config, sharding), (name, sharding)


def test_the_further_steps_that_local_steps_need_are_the_recorded_ones():
    assert -0.002 < RESULTS.change("local-16", "synchronous-shorter")[1] <= 0
    assert round(ALL["local-16"].steps / ALL["synchronous-shorter"].steps, 2) == STEPS_FOR_EQUAL_LOSS


def test_the_losses_are_the_documented_ones():
    page = (ROOT / "docs/measurements/loss.md").read_text(encoding="utf-8")
    for name, mode in MODES.items():
        rows = [line for line in page.splitlines() if line.replace("`", "").startswith(f"| {name} |")]
        for loss in mode.losses.values():
            assert any(str(loss) in row for row in rows), name
