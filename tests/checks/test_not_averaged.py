"""A parameter that trains outside the wrapper is named at install. The loop may still average it itself."""

import re

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from loco_hf import LoCoConfig, LoCoError, LoCoPlugin
from tests.training import tiny_llama, train_steps, wrap
from tests.workers import device, run_ranks


def install(model, parameters=None, **settings):
    optimizer = torch.optim.SGD(parameters or model.parameters())
    LoCoPlugin(LoCoConfig(**settings)).install(model, optimizer)
    return optimizer


def with_a_parameter_added(kind):
    model = wrap(kind, tiny_llama())
    wrapped = list(model.parameters())
    getattr(model, "module", model).lm_head.extra = nn.Parameter(torch.ones(3, device=device()))
    return model, wrapped


def outside_each_wrapper():
    for kind in ("fsdp2", "fsdp1", "ddp"):
        install(with_a_parameter_added(kind)[0])
        # No warning is due if the optimizer does not train it.
        model, wrapped = with_a_parameter_added(kind)
        train_steps(model, install(model, wrapped), range(1))

    model = tiny_llama()
    model.lm_head.requires_grad_(False)
    install(wrap("ddp", model).requires_grad_(True))

    model = tiny_llama().to(device())
    wrap("fsdp2", model.model)
    install(model)

    with pytest.raises(LoCoError, match=r"lm_head\.extra outside DDP.*local_steps"):
        install(with_a_parameter_added("ddp")[0], local_steps=2)


def test_a_parameter_added_unfrozen_or_left_out_is_named():
    output = run_ranks(outside_each_wrapper).output[0]
    assert re.findall(r"trains (?:module\.)?lm_head\.(\w+) outside (\w+)", output) == [
        ("extra", "FSDP2"),
        ("extra", "FSDP1"),
        ("extra", "DDP"),
        ("weight", "DDP"),
        ("weight", "FSDP2"),
    ]


def averaged_by_the_loop(settings):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 64), nn.PReLU(), nn.Linear(64, 64)).to(device())
    slope = model[1].weight
    fully_shard(model, mesh=init_device_mesh(device().type, (2,)), ignored_params={slope})
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, foreach=False)
    if settings is not None:
        LoCoPlugin(LoCoConfig(**settings)).install(model, optimizer)
    for step in range(4):
        torch.manual_seed(2 * step + dist.get_rank())
        model(torch.randn(16, 64, device=device())).square().mean().backward()
        dist.all_reduce(slope.grad.div_(2))
        optimizer.step()
        optimizer.zero_grad()
    return slope.item() - 0.25


def with_and_without_loco():
    return averaged_by_the_loop({}), averaged_by_the_loop(None)


def test_a_parameter_that_fsdp2_ignores_and_the_loop_averages_trains():
    for moved, baseline in run_ranks(with_and_without_loco):
        assert baseline != 0 and moved == pytest.approx(baseline, rel=0.02)


def ignored_on_purpose():
    model = tiny_llama()
    nn.parallel.DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(model, ["lm_head.weight"])
    other = tiny_llama().to(device())
    for wrapped in (wrap("ddp", model), wrap("fsdp1", other, ignored_modules=[other.lm_head])):
        train_steps(wrapped, install(wrapped), range(2))


def test_what_the_wrapper_was_told_to_ignore_is_the_users_own():
    output = "".join(run_ranks(ignored_on_purpose).output)
    assert output.count("LoCo: attached") == 2 and "outside" not in output
