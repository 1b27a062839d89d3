import os

import pytest
import torch
from accelerate import Accelerator, FullyShardedDataParallelPlugin
from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments

from loco_hf.adapters.cpu_fsdp import disable_cpu_fsdp, enable_cpu_fsdp
from tests.workers import ON_GPU, run_ranks

pytestmark = pytest.mark.skipif(ON_GPU, reason="about CPU processes")


def wrapper(model):
    kinds = {
        FSDPModule: "FSDP2",
        FullyShardedDataParallel: "FSDP1",
        torch.nn.parallel.DistributedDataParallel: "DDP",
    }
    return next((name for kind, name in kinds.items() if isinstance(model, kind)), None)


def train(folder, version, enable="before", resume=None, seed=0):
    torch.manual_seed(seed)
    model = LlamaForCausalLM(
        LlamaConfig(
            vocab_size=32, hidden_size=16, intermediate_size=16, num_hidden_layers=1, num_attention_heads=2
        )
    )
    rows = [{"input_ids": ids, "labels": ids} for ids in torch.arange(128).remainder(29).view(16, 8)]
    if enable == "before":
        enable_cpu_fsdp()
    sharding = {"fsdp": True, "fsdp_config": {"version": version}} if version else {}
    arguments = TrainingArguments(
        folder,
        use_cpu=True,
        max_steps=4,
        save_steps=2,
        per_device_train_batch_size=2,
        learning_rate=0.01,
        **sharding,
    )
    if enable == "after":
        enable_cpu_fsdp()
    trainer = Trainer(model, arguments, train_dataset=rows)
    trainer.train(resume)
    trainer.accelerator.wait_for_everyone()
    return wrapper(trainer.model_wrapped), trainer.accelerator.get_state_dict(trainer.model_wrapped)


def train_every_way(folder, version):
    runs = [train(folder, version, "after"), train(folder, version, resume=f"{folder}/checkpoint-2")]
    os.environ.pop("ACCELERATE_USE_FSDP")
    runs.append(train(folder, None))
    disable_cpu_fsdp()
    runs.append(train(folder, 2, enable=None))
    if torch.distributed.get_rank() == 0:
        torch.testing.assert_close(runs[1][1], runs[0][1], rtol=0, atol=0)
        torch.testing.assert_close(runs[2][1], runs[0][1], rtol=0, atol=1e-4)
    return [kind for kind, _ in runs]


@pytest.mark.parametrize("version", [1, 2])
def test_trainer_shards_resumes_exactly_and_matches_ddp(version, tmp_path):
    kinds = run_ranks(train_every_way, str(tmp_path), version, join=False)[0]
    assert kinds == [f"FSDP{version}", f"FSDP{version}", "DDP", "DDP"]


def prepare(version):
    enable_cpu_fsdp()
    plugin = FullyShardedDataParallelPlugin(fsdp_version=version, sync_module_states=version == 1 or None)
    accelerator = Accelerator(fsdp_plugin=plugin)
    torch.manual_seed(accelerator.process_index if version == 1 else 0)
    model = torch.nn.Linear(4, 4)
    expected = model(torch.ones(4)).tolist()
    model, _ = accelerator.prepare(model, torch.optim.SGD(model.parameters()))
    return wrapper(model), expected, model(torch.ones(4)).tolist()


@pytest.mark.parametrize("version", [1, 2])
def test_a_plain_accelerator_joins_the_processes_with_rank_0s_weights(version):
    first, second = run_ranks(prepare, version, join=False)
    assert first[0] == second[0] == f"FSDP{version}"
    assert first[1] == first[2] == second[2]


def prepare_alone():
    for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE"):
        del os.environ[name]
    enable_cpu_fsdp()
    return wrapper(Accelerator().prepare(torch.nn.Linear(4, 4))), torch.distributed.is_initialized()


def test_one_process_is_left_alone():
    assert run_ranks(prepare_alone, world=1, join=False) == [(None, False)]
