"""FSDP2 beside tensor and pipeline parallelism, from Transformers' own sharding, and under inductor."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

from loco_hf import LoCoConfig, LoCoError, LoCoPlugin
from tests import older
from tests.self_check import faults
from tests.training import distance, make_trainer, tiny_llama, weights
from tests.workers import device, run_ranks

WAYS = (None, {"bits": 16}, {"weight_bits": 4})


def block():
    return nn.Sequential(nn.Linear(44, 72), nn.Tanh(), nn.Linear(72, 44)).to(device())


def inputs(step, replica):
    return torch.randn(8, 44, generator=torch.Generator().manual_seed(10 * step + replica)).to(device())


def tensor_parallel():
    mesh = init_device_mesh(device().type, (2, 2), mesh_dim_names=("data", "tensor"))
    model = parallelize_module(block(), mesh["tensor"], {"0": ColwiseParallel(), "2": RowwiseParallel()})
    fully_shard(model, mesh=mesh["data"])
    return model, lambda step: model(inputs(step, mesh["data"].get_local_rank())).square().mean().backward()


def pipeline_parallel():
    from torch.distributed.pipelining import PipelineStage, ScheduleGPipe

    mesh = init_device_mesh(device().type, (2, 2), mesh_dim_names=("stage", "data"))
    model, index = fully_shard(block(), mesh=mesh["data"]), mesh["stage"].get_local_rank()
    stage = PipelineStage(model, index, 2, device(), group=mesh["stage"].get_group())
    schedule = ScheduleGPipe(stage, 2, loss_fn=nn.functional.mse_loss)

    def backward(step):
        rows = inputs(step, mesh["data"].get_local_rank())
        schedule.step(target=rows) if index else schedule.step(rows)

    return model, backward


def compiled():
    model = block()
    # Dynamo skips a frame that is torch's own.
    model[2].forward = torch.compile(
        lambda x, layer=model[2]: x @ layer.weight.T + layer.bias, backend="inductor"
    )
    fully_shard(model, mesh=init_device_mesh(device().type, (2,)))

    def backward(step):
        model(inputs(step, dist.get_rank())).square().mean().backward()
        assert any(torch._dynamo.utils.counters["inductor"].values())

    return model, backward


def updates(build, settings):
    torch.manual_seed(0)
    model, backward = build()
    start, optimizer = weights(model), torch.optim.SGD(model.parameters(), lr=0.1)
    loco = settings is not None and LoCoPlugin(LoCoConfig(**settings)).install(model, optimizer)
    for step in range(3):
        backward(step)
        optimizer.step()
        optimizer.zero_grad()
    return weights(model) - start, loco and loco.stats()


def three_ways_and_a_fault(build):
    results = [updates(build, settings) for settings in WAYS]
    with faults.wrong_divisor(), pytest.raises(LoCoError, match="self-check failed"):
        updates(build, {})
    return results


def assert_tracks(results):
    (baseline, _), (exact, _), (compressed, stats) = results
    assert distance(exact, baseline) < 1e-4
    assert 0.01 < distance(compressed, baseline) < 0.15
    assert 0.03 < stats["loco/gradient_error"] < 0.2


@pytest.mark.sweep(quick_every=3)
@pytest.mark.parametrize(("build", "world"), [(tensor_parallel, 4), (pipeline_parallel, 4), (compiled, 2)])
def test_16_bits_match_the_baseline_and_4_bits_track_it(build, world):
    if build is pipeline_parallel and not older.pipelines_over_gloo():
        pytest.skip("this torch's pipeline does not start on gloo")
    for results in run_ranks(three_ways_and_a_fault, build, world=world, timeout=280):
        assert_tracks(results)


def sharded_by_transformers(folder):
    from peft import LoraConfig, get_peft_model
    from transformers import LlamaForCausalLM
    from transformers.distributed import DistributedConfig

    def load():
        return LlamaForCausalLM.from_pretrained(
            folder / "model", distributed_config=DistributedConfig(fsdp_size=2)
        )

    results = []
    for settings in WAYS:
        start = weights(model := load())
        trainer = make_trainer("ddp", settings, folder, model, max_steps=3)
        trainer.train()
        results.append((weights(model) - start, trainer.state.log_history[-1]))
    adapted = get_peft_model(load(), LoraConfig(r=2, target_modules=["q_proj"]))
    with pytest.raises(
        LoCoError, match=r"lora_A\.default\.weight and 3 more outside FSDP2.*distributed_config"
    ):
        make_trainer("ddp", {}, folder, adapted).train()
    return results


def test_distributed_config_is_supported_and_lora_on_top_of_it_is_refused(tmp_path):
    if not hasattr(pytest.importorskip("transformers.distributed").DistributedConfig, "fsdp_size"):
        pytest.skip("this Transformers does not shard by itself")
    tiny_llama().save_pretrained(tmp_path / "model")
    ranks = run_ranks(sharded_by_transformers, tmp_path)
    for results in ranks:
        assert_tracks(results)
    assert ranks.output[0].count("LoCo: attached to FSDP2") == 2
