"""The tiny Llama under a DeepSpeed engine. These run inside workers."""

import deepspeed
import deepspeed.runtime.zero.muon.muon_optimizer  # ZeRO imports it in its first backward pass, slowly.
import torch
import torch.distributed as dist
from deepspeed.accelerator import get_accelerator
from deepspeed.utils import safe_get_full_fp32_param, safe_get_full_grad

from loco_hf import LoCoConfig, LoCoPlugin
from tests.training import batch, joined, tiny_llama
from tests.workers import ON_GPU

if not ON_GPU:
    # Compiling this op takes minutes, and the CPU can do fp16, if slowly.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    type(get_accelerator()).is_fp16_supported = lambda self: True

BF16 = {"bf16": {"enabled": True}}
FP16 = {"fp16": {"enabled": True, "initial_scale_power": 8, "hysteresis": 2, "loss_scale_window": 3}}
FP32_SUMS = {**BF16, "data_types": {"grad_accum_dtype": "fp32"}}


def config_for(stage, zero=None, **changes):
    # The bucket is smaller than the largest parameters, and holds several of the others.
    zero = {"stage": stage, "reduce_bucket_size": 3000, **(zero or {})}
    if stage == 3:
        zero.setdefault("stage3_param_persistence_threshold", 50)
    return {
        "train_micro_batch_size_per_gpu": 2,
        "gradient_clipping": 0.0,
        "zero_allow_untested_optimizer": True,
        "zero_force_ds_cpu_optimizer": False,
        "zero_optimization": zero,
        **changes,
    }


def engine_for(stage, settings, model=None, groups=None, mpu=None, **changes):
    """The engine and the plugin, which is None when `settings` is."""
    model = tiny_llama() if model is None else model
    optimizer = torch.optim.SGD(groups or model.parameters(), lr=0.1, momentum=0.5)
    engine, *_ = deepspeed.initialize(
        model=model, optimizer=optimizer, config=config_for(stage, **changes), mpu=mpu
    )
    return engine, None if settings is None else LoCoPlugin(LoCoConfig(**settings)).install(engine)


def loss_of(engine, step):
    output = engine(**batch(step))
    return getattr(output, "loss", output)


def engine_steps(engine, steps, spoil=()):
    """One micro-batch for each of `steps`. In those of `spoil`, the last rank's gradient overflows."""
    losses = []
    for step in steps:
        loss = loss_of(engine, step)
        overflows = step in spoil and dist.get_rank() == dist.get_world_size() - 1
        engine.backward(loss * float("inf") if overflows else loss)
        engine.step()
        losses.append(loss.item())
    return losses


def masters(engine):
    return joined(safe_get_full_fp32_param(each) for each in engine.module.parameters() if each.requires_grad)


def full_gradients(engine):
    return joined(safe_get_full_grad(each) for each in engine.module.parameters())
