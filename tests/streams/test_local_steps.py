"""Local steps on the simulated GPU: nothing races, and between rounds the host never waits for the device."""

import pytest
import torch

from loco_hf import LoCoConfig, LoCoPlugin
from tests.streams.cases import BF16, SMALL_BUCKETS
from tests.streams.scenarios import Model, inputs
from tests.streams.simulator.simulation import simulated_gpu
from tests.training import wrap
from tests.workers import run_ranks

H = 4
CASES = {
    "ddp": ("ddp", {"gradient_as_bucket_view": True}, {"sync_start": 2}),
    "ddp behind compute": ("ddp", SMALL_BUCKETS, {"overlap_rounds": True}),
    "hsdp": ("hsdp", BF16, {}),
}


def _run(kind, options, settings):
    with simulated_gpu() as report:
        model = wrap(kind, Model(), **options)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.5)
        scaler = torch.amp.GradScaler("cpu", 64.0, growth_interval=2)
        config = LoCoConfig(local_steps=H, **settings)
        loco = LoCoPlugin(config).install(model, optimizer, scaler=scaler)
        for step in range(1, 2 * H - 1):
            # The first step of a round may follow a load, or a look at the one model.
            is_quiet = step % H == 2 and step > config.sync_start and not config.overlap_rounds
            report.phase = "between rounds" if is_quiet else "elsewhere"
            scaler.scale(model(inputs(step))).backward()
            scaler.step(optimizer)
            scaler.update()
            optimizer.zero_grad()
            report.phase = "elsewhere"
            if step == H:
                loco.synchronize()
                loco.load_state_dict(loco.state_dict())
        loco.remove()
        return report, loco.stats()


def _run_all():
    return {name: _run(*case) for name, case in CASES.items()}


@pytest.fixture(scope="module")
def results():
    return run_ranks(_run_all, world=4, per_node=2, timeout=250)


@pytest.mark.parametrize("name", CASES)
def test_nothing_races_and_only_rounds_wait_for_the_device(name, results):
    for report, figures in (rank[name] for rank in results):
        assert not report.findings, report.findings
        assert report.busy_streams > 1 and 0 < figures["loco/gradient_error"] < 0.25
        assert not report.waits.get("between rounds") and report.waits["elsewhere"]
