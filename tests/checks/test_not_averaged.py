"""A parameter that trains outside the wrapper is refused at install."""

import pytest
import torch
from torch import nn

from loco_hf import LoCoError, LoCoPlugin
from tests.training import tiny_llama, train_steps, wrap
from tests.workers import device, run_ranks


def install(model, parameters=None):
    optimizer = torch.optim.SGD(parameters or model.parameters())
    LoCoPlugin().install(model, optimizer)
    return optimizer


def with_a_parameter_added(kind):
    model = wrap(kind, tiny_llama())
    wrapped = list(model.parameters())
    getattr(model, "module", model).lm_head.extra = nn.Parameter(torch.ones(3, device=device()))
    with pytest.raises(LoCoError, match=r"trains (module\.)?lm_head\.extra outside"):
        install(model)
    train_steps(model, install(model, wrapped), range(1))


def outside_each_wrapper():
    for kind in ("fsdp2", "fsdp1", "ddp"):
        with_a_parameter_added(kind)

    model = tiny_llama()
    model.lm_head.requires_grad_(False)
    model = wrap("ddp", model).requires_grad_(True)
    with pytest.raises(LoCoError, match=r"lm_head\.weight outside DDP"):
        install(model)

    model = tiny_llama().to(device())
    wrap("fsdp2", model.model)
    with pytest.raises(LoCoError, match=r"lm_head\.weight outside FSDP2"):
        install(model)


def test_a_parameter_added_unfrozen_or_left_out_is_named():
    run_ranks(outside_each_wrapper)


def ignored_on_purpose():
    model = tiny_llama()
    nn.parallel.DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(model, ["lm_head.weight"])
    other = tiny_llama().to(device())
    for wrapped in (wrap("ddp", model), wrap("fsdp1", other, ignored_modules=[other.lm_head])):
        train_steps(wrapped, install(wrapped), range(2))


def test_what_the_wrapper_was_told_to_ignore_is_the_users_own():
    assert "".join(run_ranks(ignored_on_purpose).output).count("LoCo: attached") == 2
