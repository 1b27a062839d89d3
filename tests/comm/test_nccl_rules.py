"""The rules of NCCL's manual, checked on its code path over gloo."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoError, LoCoPlugin
from loco_hf.comm import link, streams
from tests.comm.test_link import connected
from tests.loops.launches import broken_rules, recorded
from tests.streams.simulator.simulation import simulated_gpu
from tests.training import batch, layers_of, local, plain, tiny_llama, train_steps
from tests.workers import ON_GPU, run_ranks

pytestmark = pytest.mark.skipif(ON_GPU, reason="these stand in for a GPU")
TWO_NODES = {"world": 4, "per_node": 2}


def launches_with_a_skipped_step():
    link.SEND_RECV_BACKENDS = ()
    by_setup = []
    for kind, settings in (("fsdp2", {"weight_bits": 4}), ("fsdp2", {"weight_bits": 8}), ("ddp", {})):
        with recorded() as launches:
            model, optimizer, _ = plain(kind, settings)
            train_steps(model, optimizer, range(3))
            model(**batch(3)).loss.backward()
            if dist.get_rank() != 1:
                optimizer.step()
            # A logged loss makes a GPU finish all that has been launched.
            dist.all_reduce(torch.ones(1))
            train_steps(model, optimizer, [4])
        by_setup.append(launches)
    return by_setup


@pytest.fixture(scope="module")
def complaints():
    ranks = run_ranks(launches_with_a_skipped_step, **TWO_NODES)
    return [each for by_rank in zip(*ranks, strict=True) for each in broken_rules(by_rank)]


@pytest.mark.parametrize("rule", ["communicators", "different orders", "aligned", "thread"])
def test_all_ranks_launch_aligned_messages_in_one_order_on_two_communicators(complaints, rule):
    assert not [each for each in complaints if rule in each]


def calls_between_nodes(kind, layers):
    settings, options = ({}, {"bucket_cap_mb": 0.05}) if kind == "ddp" else ({"weight_bits": 4}, {})
    model, optimizer, _ = plain(kind, settings, tiny_llama(num_hidden_layers=layers), **options)
    train_steps(model, optimizer, range(4))
    with recorded() as launches:
        train_steps(model, optimizer, [4])
    return len(launches)


def deep_models():
    link.SEND_RECV_BACKENDS = ()
    return calls_between_nodes("ddp", 12), calls_between_nodes("fsdp2", 12)


def test_a_deep_model_waits_for_a_few_calls_and_not_one_for_each_bucket():
    for ddp, fsdp2 in run_ranks(deep_models, per_node=1):
        # Four waves and one more crossing; and the dirty check with four waves each of deltas and of gradients.
        assert 2 < ddp <= 5 and 2 < fsdp2 <= 9


def gather_that_another_stream_waits_for():
    with simulated_gpu() as report, contextlib.ExitStack() as undo:
        _, weight_link = connected({}, "abc", undo)
        early, device = streams.side(torch.device("cpu")), torch.device("cpu")
        with early:
            buffer = torch.zeros(9, 35, dtype=torch.uint8)
            transfer = weight_link.start_gather(buffer, [3, 3, 3])
        streams.current(device).wait_stream(early)
        transfer.wait()
        del transfer
        # This allocation may get the memory that was just freed.
        with early:
            torch.zeros(1)
    return report.findings


def test_a_gather_keeps_its_temporaries_until_the_stream_that_waits_is_done():
    assert not any(run_ranks(gather_that_another_stream_waits_for, world=3))


def devices_of_object_collectives():
    own, current, used = torch.device("cuda", dist.get_rank()), [torch.device("cuda", 0)], set()
    model = torch.nn.Module()
    model.parameters = lambda: [SimpleNamespace(device=own)]

    @contextlib.contextmanager
    def select(device):
        current.append(device)
        yield
        current.pop()

    def all_gather(*args, original=dist.all_gather):
        used.add(current[-1].index)
        original(*args)

    with (
        mock.patch.object(torch.cuda, "device", select),
        mock.patch.object(dist, "all_gather", all_gather),
        pytest.raises(LoCoError, match="no wrapper"),
    ):
        LoCoPlugin().install(model)
    return used


def test_install_talks_on_the_models_gpu_though_the_script_never_chose_one():
    assert run_ranks(devices_of_object_collectives) == [{0}, {1}]


def seen_by_a_late_hook():
    link.SEND_RECV_BACKENDS = ()
    model, optimizer, _ = plain("fsdp2", {})
    train_steps(model, optimizer, range(4))
    weight, seen = layers_of(model)[1].mlp.up_proj.weight, []
    if dist.get_rank() == 0:
        weight.register_post_accumulate_grad_hook(lambda each: seen.append(local(each.grad).clone()))
    model(**batch(4)).loss.backward()
    return [bool(each.any()) and torch.equal(each, local(weight.grad)) for each in seen]


def test_a_hook_that_one_rank_adds_late_sees_the_whole_gradient():
    assert run_ranks(seen_by_a_late_hook, per_node=1) == [[True], []]
