"""What newer releases of megatron-core have added. Each test is skipped on the releases before its feature."""

import inspect
from types import SimpleNamespace

import pytest
import torch
from megatron.core.distributed import DistributedDataParallelConfig, param_and_grad_buffer
from megatron.core.optimizer import ChainedOptimizer, OptimizerConfig
from megatron.core.transformer import TransformerConfig

from loco_hf import LoCoError, LoCoPlugin
from tests.frameworks.megatron.runs import build, start
from tests.frameworks.stream_scenarios import ONE_LAYER
from tests.training import distance, joined
from tests.workers import run_ranks


def needs_field(config, name):
    return pytest.mark.skipif(name not in config.__dataclass_fields__, reason=f"this release has no {name}")


def needs_in_bucket_groups(name):
    source = inspect.getsource(param_and_grad_buffer._ParamAndGradBucketGroup)
    return pytest.mark.skipif(name not in source, reason=f"this release has no {name}")


def accumulated_in_fp32(mode):
    start()
    ddp = {"param_name_patterns_for_fp32_local_accumulation": ("*mlp*",)}
    results = []
    # The self-check looks at only a few steps, so the gradients must be right without it too.
    for settings in (None, {"self_check": False}, {}):
        run = build(mode, settings, torch.bfloat16, ddp=ddp)
        kinds = {each.main_grad.dtype for _, each in run.named_parameters()}
        assert kinds == {torch.float32, torch.bfloat16}
        before = run.masters()
        run.train(range(3), micro_batches=2)
        results.append(run.masters() - before)
    return results


@needs_field(DistributedDataParallelConfig, "param_name_patterns_for_fp32_local_accumulation")
@pytest.mark.parametrize("mode", ["replicated", "sharded-overlap"])
def test_gradients_that_accumulate_in_fp32_outside_the_bucket_are_sent(mode):
    for baseline, unchecked, checked in run_ranks(accumulated_in_fp32, mode):
        assert 0.005 < distance(unchecked, baseline) < 0.2
        assert torch.equal(checked, unchecked)


def written_by_a_cuda_graph(settings):
    """The graph's gradient is there only for a stream that has waited for its event."""
    start()
    run = build("replicated", settings, model=ONE_LAYER)
    param = run.named_parameters()[0][1]
    param._cudagraph_wgrad_ready_event = lambda: param.main_grad.fill_(3)
    torch.cuda.current_stream = lambda: SimpleNamespace(wait_event=lambda event: event())
    run.chunks[0].finish_grad_sync()
    return joined([param.main_grad]).unique().tolist()


@needs_in_bucket_groups("_cudagraph_wgrad_ready_event")
@pytest.mark.parametrize("settings", [None, {"bits": 16, "self_check": False}])
def test_gradients_are_read_only_after_a_layers_cuda_graph_has_written_them(settings):
    assert run_ranks(written_by_a_cuda_graph, settings) == [[3], [3]]


def finished_twice():
    start()
    run = build("sharded-overlap", {}, model=ONE_LAYER)
    for step in range(2):
        run.backward(step)
        run.chunks[0].finish_grad_sync()
        run.optimizer.step()
    return run.loco._adapter.self_check.passes


@needs_in_bucket_groups("grad_reduce_finished")
def test_finishing_a_sync_twice_is_one_pass_for_the_self_check():
    assert run_ranks(finished_twice) == [2, 2]


def skipped_for_its_norm():
    start()
    run, results = build("sharded", {}, model=ONE_LAYER), []
    for step, threshold in enumerate((1e6, 1e-6, 1e6)):
        run.parts[0].config.grad_norm_skip_threshold = threshold
        run.backward(step)
        results.append((run.optimizer.step()[0], run.loco.stats()["loco/error_norm"] > 0))
    return results


@needs_field(OptimizerConfig, "grad_norm_skip_threshold")
def test_a_gradient_that_is_dropped_for_its_norm_leaves_no_error():
    assert run_ranks(skipped_for_its_norm) == [[(True, True), (False, False), (True, True)]] * 2


def refused(owner, key, value, message):
    """These need CUDA or Transformer Engine to start, so they are turned on in a run that is built already."""
    start()
    run = build("sharded", None, model=ONE_LAYER)
    setattr(run.optimizer.config if owner is OptimizerConfig else run.chunks[0].config, key, value)
    with pytest.raises(LoCoError, match=message):
        LoCoPlugin().install(run.chunks, run.optimizer)


@pytest.mark.parametrize(
    ("owner", "key", "value", "message"),
    [
        pytest.param(owner, key, value, message, marks=needs_field(owner, since), id=key)
        for owner, since, key, value, message in (
            (
                TransformerConfig,
                "cuda_graph_modules",
                "cuda_graph_impl",
                "full_iteration",
                "Set cuda_graph_impl",
            ),
            (OptimizerConfig, "optimizer_cuda_graph", "optimizer_cuda_graph", True, "optimizer_cuda_graph"),
            (TransformerConfig, "gtp_weight_remat_size", "gtp_weight_remat_size", 2, "num_weight_shards"),
        )
    ],
)
def test_what_would_bypass_loco_is_refused_by_its_key(owner, key, value, message):
    run_ranks(refused, owner, key, value, message)


def with_changed_signatures():
    start()
    run = build("sharded", None, model=ONE_LAYER)
    group = type(run.chunks[0].bucket_groups[0])
    for owner, name, changed in (
        (group, "start_grad_sync", lambda self, async_op=False: None),
        (group, "start_param_sync", lambda self, async_op=False, force_sync=False: None),
        (group, "check_grads", lambda self, check_for_large, check_for_nan_or_inf: None),
        (type(run.optimizer), "prepare_grads", lambda self, scale: None),
    ):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(LoCoError, match=rf"needs `\w+\.{name}\("):
            patch.setattr(owner, name, changed)
            LoCoPlugin().install(run.chunks, run.optimizer)


def test_a_replaced_method_whose_parameters_have_changed_is_refused():
    run_ranks(with_changed_signatures)


def with_a_chain_in_a_chain():
    start()
    run = build("sharded", None, model=ONE_LAYER)
    chain = ChainedOptimizer([ChainedOptimizer(run.parts * 2)])
    LoCoPlugin().install(run.chunks, chain).remove()


def test_chains_of_optimizers_may_be_nested():
    run_ranks(with_a_chain_in_a_chain)
