"""What matters under Megatron on a GPU, as far as a CPU can show it."""

import time

import pytest
import torch
import torch.distributed as dist
from megatron.core.optimizer import optimizer as optimizer_module
from megatron.core.transformer import TransformerConfig

from loco_hf import LoCoConfig, LoCoError, LoCoPlugin
from loco_hf.codec.numba import backend
from loco_hf.comm.reducer import Reducer
from tests.frameworks.megatron.runs import build, start
from tests.frameworks.stream_scenarios import ONE_LAYER
from tests.streams.simulator.simulation import simulated_gpu
from tests.workers import ON_GPU, run_ranks

on_cpu = pytest.mark.skipif(ON_GPU, reason="it stands in for a GPU")


def remove_during_an_exchange():
    start()
    run, original = build("replicated-overlap", {"bits": 16}, model=ONE_LAYER), Reducer.start
    for buffer in run.chunks[0].buffers:
        buffer.grad_data.fill_(dist.get_rank() + 1)
    Reducer.start = lambda *args: time.sleep(0.2) or original(*args)
    run.chunks[0].start_grad_sync()
    run.loco.remove()
    return {value for _, each in run.named_parameters() for value in each.main_grad.unique().tolist()}


def test_an_exchange_under_way_is_waited_for():
    assert run_ranks(remove_during_an_exchange) == [{1.5}, {1.5}]


def with_cuda_graphs():
    start()
    run = build("sharded", None, model=ONE_LAYER)
    config, loco = run.chunks[0].config, LoCoPlugin(LoCoConfig())

    def capture(scope):
        """A model with graphs cannot be built without CUDA, so it gets the settings, as Megatron reads them, later."""
        shape = {"num_layers": 1, "hidden_size": 8, "num_attention_heads": 2}
        read = TransformerConfig(**shape, cuda_graph_impl="local", cuda_graph_scope=scope)
        config.cuda_graph_impl, config.cuda_graph_scope = read.cuda_graph_impl, read.cuda_graph_scope

    capture("full_iteration")
    with pytest.raises(
        LoCoError, match=r"Take full_iteration out of cuda_graph_scope|Set cuda_graph_impl to"
    ):
        loco.install(run.chunks, run.optimizer)
    capture("full")
    loco.install(run.chunks, run.optimizer)


def test_a_cuda_graph_of_the_full_iteration_is_refused_and_those_of_layers_are_not():
    run_ranks(with_cuda_graphs)


class Offloadable(torch.Tensor):
    """Stands in for a master on a GPU. Once Megatron has moved it, it claims to be on another device."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True

    @property
    def device(self):
        return torch.device("cpu" if self.is_cuda else "cpu:1")

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, _):
        self.is_cuda = not self.is_cuda


def with_offloaded_masters():
    start()
    original, hashed_on, results = backend.fingerprint, set(), []

    def on_one_device(tensors):
        """As the Triton kernel demands."""
        (device,) = {tensor.device for tensor in tensors}
        hashed_on.add(str(device))
        return original(tensors)

    backend.fingerprint = on_one_device
    for offloads in (False, True):
        run = build("sharded-overlap", {"weight_bits": 4}, torch.bfloat16, model=ONE_LAYER)
        run.train(range(2))
        if offloads:
            for master in run.optimizer.get_parameters():
                master.__class__ = Offloadable
            run.optimizer.offload_to_cpu()
        # The overlapped gather looks for edits now.
        run.backward(2)
        run.optimizer.restore_from_cpu()
        for master in run.optimizer.get_parameters():
            master.__class__ = torch.Tensor
        run.optimizer.step()
        run.train([3])
        results.append((run.weights(), run.loco.stats()["loco/bytes_sent"]))
    return results, hashed_on


@on_cpu
@pytest.mark.skipif(
    not hasattr(optimizer_module, "logging"), reason="in 0.15.3, offload_to_cpu() fails on a missing import"
)
def test_offloaded_masters_are_hashed_where_they_are_and_count_as_unchanged():
    for ((weights, sent), (offloaded_weights, offloaded_sent)), hashed_on in run_ranks(
        with_offloaded_masters
    ):
        assert hashed_on == {"cpu", "cpu:1"}
        assert torch.equal(offloaded_weights, weights) and offloaded_sent == sent


def decodes_before_and_at_the_wait(mode, settings):
    """For each bucket: the decodes queued by starting its reduce, by waiting for it, and the same for its gather."""
    start()
    with simulated_gpu(), pytest.MonkeyPatch.context() as patch:
        run, original, decodes, counts = build(mode, settings, model=ONE_LAYER), backend.decode, [], []
        run.train(range(2))
        run.backward(2)
        patch.setattr(backend, "decode", lambda *args, **kwargs: decodes.append(original(*args, **kwargs)))
        groups = run.chunks[0].bucket_groups

        def count(action):
            decodes.clear()
            for group in groups:
                action(group)
            counts.append(len(decodes) / len(groups))

        # Newer releases finish only one sync between two resets.
        count(lambda group: (group.reset(), group.start_grad_sync()))
        count(lambda group: group.finish_grad_sync())
        if settings:
            run.optimizer.step()
            count(lambda group: group.start_param_sync())
            count(lambda group: group.finish_param_sync(skip_next_bucket_dispatch=True))
    return counts


@on_cpu
@pytest.mark.parametrize(
    ("mode", "settings", "expected"),
    [
        ("sharded-overlap", {"weight_bits": 8}, [0, 1, 0, 1]),
        ("sharded-overlap", {"weight_bits": 4}, [0, 1, 0, 1]),
        # An all-reduce must decode the mean to send it on.
        ("replicated-overlap", {}, [1, 1]),
    ],
)
def test_a_result_is_decoded_only_when_it_is_waited_for(mode, settings, expected):
    assert run_ranks(decodes_before_and_at_the_wait, mode, settings) == [expected, expected]
