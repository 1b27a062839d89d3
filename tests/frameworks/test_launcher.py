"""`python -m loco_hf.run` with programs that drive a DeepSpeed engine themselves, as OpenRLHF does."""

import atexit
import os
import sys

import pytest
import torch

from loco_hf import run
from tests.workers import run_ranks

PROGRAM = """
import sys
import deepspeed
from loco_hf import LoCoConfig, LoCoPlugin
from tests.frameworks.deepspeed.engines import config_for, engine_for, engine_steps, loss_of, masters
from tests.training import tiny_llama

stage, case = int(sys.argv[1]), sys.argv[2]
if case == "accelerate":
    import accelerate
    accelerate.Accelerator(cpu=True)
engine, _ = engine_for(stage, {"bits": 2} if case == "own" else None)
if case == "reference":
    frozen, *_ = deepspeed.initialize(model=tiny_llama(), config=config_for(stage))
    result = [loss_of(each, 0).item() for each in (engine, frozen)]
else:
    if case == "resume":
        engine.load_checkpoint("out")
    else:
        engine_steps(engine, range(2))
        engine.save_checkpoint("out")
    engine_steps(engine, range(2, 4))
    result = masters(engine)
"""


def launched(folder, stage, case, **variables):
    os.chdir(folder)
    os.environ.update(variables)
    (folder / f"train{os.environ['RANK']}.py").write_text(PROGRAM)
    sys.argv = ["run.py", f"train{os.environ['RANK']}.py", str(stage), case]
    at_exit = []
    atexit.register = lambda *call, **_: at_exit.append(call)
    run.main()
    report, name = at_exit[0]
    report(name)
    return sys.modules["__main__"].result


def test_an_engine_gets_loco_and_resumes_with_its_state(tmp_path):
    straight, resumed = (run_ranks(launched, tmp_path, 2, case) for case in ("train", "resume"))
    for ranks in (straight, resumed):
        assert ranks.output[0].count("attached to DeepSpeed ZeRO-2 on 2 ranks, sending 4-bit") == 1
        assert "did nothing" not in ranks.output[0]
    assert torch.equal(straight[0], resumed[0])


@pytest.mark.parametrize(("case", "line"), [("own", "sending 2-bit"), ("accelerate", "LoCo did nothing")])
def test_an_engine_with_its_own_plugin_or_under_accelerate_is_left_alone(case, line, tmp_path):
    output = run_ranks(launched, tmp_path, 2, case).output[0]
    assert line in output and "sending 4-bit" not in output


def test_a_frozen_engine_is_rounded_like_the_trained_one(tmp_path):
    ranks = run_ranks(launched, tmp_path, 3, "reference", LOCO_WEIGHT_BITS="8")
    assert "8-bit weights" in ranks.output[0]
    for trained, frozen in ranks:
        assert trained == frozen
