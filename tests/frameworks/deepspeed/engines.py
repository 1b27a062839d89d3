"""The tiny Llama under a DeepSpeed engine. These run inside workers."""

import inspect
from unittest import mock

import deepspeed
import deepspeed.runtime.zero.muon.muon_optimizer  # ZeRO imports it in its first backward pass, slowly.
import torch
import torch.distributed as dist
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.zero.config import DeepSpeedZeroConfig
from deepspeed.runtime.zero.partition_parameters import Init
from deepspeed.runtime.zero.stage3 import DeepSpeedZeroOptimizer_Stage3
from deepspeed.runtime.zero.stage_1_and_2 import DeepSpeedZeroOptimizer
from deepspeed.utils import safe_get_full_fp32_param, safe_get_full_grad
from torch import nn

from loco_hf import LoCoConfig, LoCoPlugin
from loco_hf.adapters.deepspeed import releases
from tests.training import VOCABULARY, batch, joined, tiny_llama
from tests.workers import ON_GPU, device

if not ON_GPU:
    # Compiling this op takes minutes, and the CPU can do fp16, if slowly.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    type(get_accelerator()).is_fp16_supported = lambda self: True


def _step(zero, closure=None, original=DeepSpeedZeroOptimizer.step):
    """On gloo, 0.18.9 cannot step with autograd on. LoCo turns it off, and this does so for the baseline."""
    with torch.set_grad_enabled(torch.is_grad_enabled() and "step" in vars(zero)):
        return original(zero, closure)


def _gather_and_wait(init, *args, original=Init._allgather_params_coalesced, **kwargs):
    """0.18 waits only for the last of these gathers. That is enough on NCCL, but gloo ends them in any order."""
    gather = deepspeed.comm.all_gather_into_tensor

    def waited(*arguments, **options):
        work = gather(*arguments, **options)
        work.wait()
        return work

    with mock.patch.object(deepspeed.comm, "all_gather_into_tensor", waited):
        return original(init, *args, **kwargs)


DeepSpeedZeroOptimizer.step = _step
if not ON_GPU and "launch_handles[-1].wait()" in inspect.getsource(Init):
    Init._allgather_params_coalesced = _gather_and_wait

# What older releases lack, and whether they have the faults that `releases.known_faults` names.
ALIGNED = {"parameter_alignment": True} if "parameter_alignment" in DeepSpeedZeroConfig.model_fields else {}
KEEPS_MODULES_IN_FP32 = hasattr(DeepSpeedZeroOptimizer_Stage3, "_is_kept_in_fp32")
LOSES_GRADIENTS = releases.known_faults() is not None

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


def exact_weights(engine):
    """By name, in the model's dtype. It goes round the gathers that LoCo takes over."""
    zero, params = engine.optimizer, dict(engine.module.named_parameters())
    if engine.zero_optimization_stage() == 3:
        flat = {each: _from_all(each.ds_tensor)[: each.ds_numel] for each in params.values()}
    else:
        flat = {each: each.detach() for each in params.values()}
        for index, master in enumerate(zero.single_partition_of_fp32_groups):
            whole = _from_all(master, zero.real_dp_process_group[index])
            # The parameters are views of the flat buffer.
            first = zero.bit16_groups_flat[index].storage_offset()
            for each in zero.bit16_groups[index]:
                flat[each] = whole.narrow(0, each.storage_offset() - first, each.numel())
    return {
        name: flat[each].to(each.dtype, copy=True).view(getattr(each, "ds_shape", each.shape))
        for name, each in params.items()
    }


def _from_all(shard, group=None):
    own = shard.detach().to(device()).view(torch.uint8)
    parts = [torch.empty_like(own) for _ in range(dist.get_world_size(group))]
    dist.all_gather(parts, own, group)
    return torch.cat(parts).view(shard.dtype)


def used_and_true(engine, call=None):
    """The weights that a forward pass really uses, and the exact ones, each end to end."""
    names, used = {param: name for name, param in engine.module.named_parameters()}, {}

    def record(module, _):
        used.update({names[each]: each.detach().clone() for each in module.parameters(recurse=False)})

    handles = [module.register_forward_pre_hook(record) for module in engine.module.modules()]
    with torch.no_grad():
        (call or engine)(**batch(0))
    for handle in handles:
        handle.remove()
    true = exact_weights(engine)
    return joined(used.values()), joined(true[name] for name in used)


class Branches(nn.Module):
    """Uses `sometimes` in the first and third of four micro-batches, `never` in none, and has a frozen layer."""

    def __init__(self, middle=None):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.head = nn.Embedding(VOCABULARY, 44), nn.Linear(44, VOCABULARY)
        self.sometimes, self.never, self.frozen = (nn.Linear(44, 44) for _ in range(3))
        self.frozen.requires_grad_(False)
        self.middle, self.calls = middle and middle(), 0

    def forward(self, input_ids, labels):
        hidden = self.frozen(self.embedding(input_ids))
        if self.calls % 2 == 0:
            hidden = self.sometimes(hidden)
        if self.middle:
            hidden = hidden + self.middle(hidden)[0]
        self.calls += 1
        return nn.functional.cross_entropy(self.head(hidden).flatten(0, 1).float(), labels.flatten())
