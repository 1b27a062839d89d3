import pytest
import torch

from loco_hf import LoCoError
from tests.frameworks.deepspeed.engines import engine_for
from tests.frameworks.megatron import runs
from tests.workers import run_ranks


def refused():
    with pytest.raises(LoCoError, match=r"does not work under DeepSpeed.*HSDP"):
        engine_for(3, {"local_steps": 4})
    runs.start()
    with pytest.raises(LoCoError, match=r"does not work under Megatron.*HSDP"):
        runs.build("sharded", {"local_steps": 4}, torch.bfloat16)


def test_they_are_refused_naming_hsdp():
    run_ranks(refused)
