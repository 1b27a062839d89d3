"""Telling a run from scratch from a fine-tune, which decides what the default outer step does."""

import pytest
import torch
from torch import nn
from transformers import AutoModel

from loco_hf.rounds.gains import looks_random
from tests.hub import require_model
from tests.local import as_if_trained, one_layer
from tests.training import lora, plain, train_steps
from tests.workers import run_ranks


@pytest.mark.parametrize(
    "initialize",
    [nn.init.normal_, nn.init.kaiming_uniform_, nn.init.trunc_normal_, nn.init.orthogonal_, nn.init.zeros_],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_every_usual_initialization_looks_random(initialize, dtype):
    torch.manual_seed(0)
    for shape in [(2000, 40), (40, 2000), (64, 32, 3, 3), (4, 64, 64)]:
        others = [torch.ones(64), torch.ones(()), torch.ones(0, 64)]
        assert looks_random([initialize(torch.empty(shape)).to(dtype), *others])


@pytest.mark.parametrize("name", ["sentence-transformers/all-MiniLM-L6-v2", "microsoft/resnet-50"])
def test_a_pretrained_model_does_not_and_the_same_one_without_its_weights_does(name):
    model = AutoModel.from_pretrained(require_model(name))
    assert not looks_random(model.parameters())
    assert looks_random(AutoModel.from_config(model.config).parameters())


def verdict(model, loco, optimizer, steps=4):
    train_steps(model, optimizer, range(steps))
    answer = loco.stats()["loco/from_scratch"]
    loco.remove()
    return answer


def verdicts(folder):
    found = {}
    for name, model in {"random": one_layer(), "trained": as_if_trained(one_layer()), "lora": lora()}.items():
        model, optimizer, loco = plain("ddp", {"local_steps": 2}, model)
        found[name] = verdict(model, loco, optimizer)

    model, optimizer, loco = plain("ddp", {"local_steps": 2}, one_layer())
    model.module.load_state_dict(as_if_trained(one_layer()).state_dict())
    found["loaded after install"] = verdict(model, loco, optimizer)

    model, optimizer, loco = plain("ddp", {"local_steps": 2, "sync_start": 2}, one_layer())
    train_steps(model, optimizer, [0])
    as_if_trained(model)
    train_steps(model, optimizer, range(3))
    loco.synchronize()
    loco.save(folder)
    found["changed by the synchronous steps"] = verdict(model, loco, optimizer)
    return found


def verdict_after_a_resume(folder):
    model, optimizer, loco = plain("ddp", {"local_steps": 2}, as_if_trained(one_layer()))
    loco.load(folder)
    return verdict(model, loco, optimizer)


def test_the_weights_of_the_first_step_decide_and_a_resume_on_more_nodes_remembers(tmp_path):
    expected = {
        "random": 1,
        "trained": 0,
        "lora": 0,
        "loaded after install": 0,
        "changed by the synchronous steps": 1,
    }
    assert list(run_ranks(verdicts, tmp_path)) == [expected] * 2
    assert list(run_ranks(verdict_after_a_resume, tmp_path, world=3)) == [1] * 3
