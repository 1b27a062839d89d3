"""Short runs under Megatron and DeepSpeed on the simulated GPU of `tests.streams`. They run inside workers."""

import pytest
import torch
from deepspeed.accelerator import get_accelerator

from tests.frameworks.deepspeed import engines
from tests.frameworks.megatron import runs
from tests.streams.scenarios import RESET_INTERVAL, STEPS, Model, Outcome, inputs
from tests.streams.simulator.simulation import simulated_gpu

ONE_LAYER = {"num_layers": 1, "add_bias_linear": False}


def megatron(mode, settings, dtype=torch.bfloat16, fault=None):
    """The outcome, and the number of buckets."""
    with simulated_gpu() as report, pytest.MonkeyPatch.context() as patch:
        if fault:
            fault(patch)
        outcome = Outcome(report)
        run = runs.build(mode, _with_reset(settings), dtype, model=ONE_LAYER)
        for step in range(STEPS):
            report.phase = "forward and backward"
            run.backward(step)
            report.phase = "step"
            run.optimizer.step()
            outcome.after_step(run.loco, step)
        return outcome.finish(run.loco), len(run.chunks[0].bucket_groups)


def deepspeed(stage, settings, zero=None, changes=None, fault=None):
    zero = {"overlap_comm": True, "reduce_bucket_size": 600, **(zero or {})}
    with simulated_gpu() as report, pytest.MonkeyPatch.context() as patch:
        _give_deepspeed_streams(patch)
        if fault:
            fault(patch)
        engine, loco = engines.engine_for(stage, _with_reset(settings), Model(), zero=zero, **(changes or {}))
        count, dtype = engine.gradient_accumulation_steps(), next(engine.parameters()).dtype
        outcome = Outcome(report)
        for index in range(STEPS * count):
            is_last = index % count == count - 1
            report.phase = "forward"
            loss = engine(inputs(index).to(dtype), skip_last_layer=is_last and count > 1)
            report.phase = "backward"
            engine.backward(loss)
            report.phase = "step"
            engine.step()
            if is_last:
                outcome.after_step(loco, index // count)
        return outcome.finish(loco)


def _give_deepspeed_streams(patch):
    """Its CPU accelerator has none, and says so; all of ZeRO's stream code hangs on that answer."""
    kind, default = type(get_accelerator()), torch.cpu.current_stream()
    patch.setattr(kind, "is_synchronized_device", lambda _: False)
    patch.setattr(kind, "use_host_timers", lambda _: True)
    patch.setattr(kind, "default_stream", lambda *_: default)
    for name in ("Stream", "Event", "stream", "current_stream", "synchronize"):
        patch.setattr(kind, name, staticmethod(getattr(torch.cpu, name)))


def _with_reset(settings):
    return None if settings is None else {"reset_interval": RESET_INTERVAL, **settings}
