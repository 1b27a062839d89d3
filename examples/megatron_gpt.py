"""A small GPT under megatron-core's DDP and distributed optimizer, with LoCo. It needs two GPUs or more.

torchrun --nproc-per-node 2 examples/megatron_gpt.py
LOCO_WEIGHT_BITS=4 torchrun --nproc-per-node 2 examples/megatron_gpt.py
"""

import os

import torch
import torch.distributed as dist
from megatron.core import parallel_state
from megatron.core.distributed import (
    DistributedDataParallel,
    DistributedDataParallelConfig,
    finalize_model_grads,
)
from megatron.core.models.gpt import GPTModel
from megatron.core.models.gpt.gpt_layer_specs import get_gpt_layer_local_spec
from megatron.core.optimizer import OptimizerConfig, get_megatron_optimizer
from megatron.core.tensor_parallel import model_parallel_cuda_manual_seed
from megatron.core.transformer import TransformerConfig

from loco_hf import LoCoPlugin

VOCABULARY, LENGTH, STEPS = 128, 32, 40

torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
device = torch.cuda.current_device()
dist.init_process_group()
parallel_state.initialize_model_parallel()
model_parallel_cuda_manual_seed(0)
torch.manual_seed(0)

config = TransformerConfig(num_layers=2, hidden_size=64, num_attention_heads=4, use_cpu_initialization=True)
gpt = GPTModel(config, get_gpt_layer_local_spec(), VOCABULARY, LENGTH).to(device)
ddp_config = DistributedDataParallelConfig(use_distributed_optimizer=True, overlap_grad_reduce=True)
model = DistributedDataParallel(config, ddp_config, gpt)
optimizer_config = OptimizerConfig(lr=3e-3, clip_grad=0.0, use_distributed_optimizer=True)
optimizer = get_megatron_optimizer(optimizer_config, [model])

loco = LoCoPlugin().install(model, optimizer)

torch.manual_seed(parallel_state.get_data_parallel_rank())
positions = torch.arange(LENGTH, device=device).expand(4, LENGTH)
future = torch.ones(1, 1, LENGTH, LENGTH, dtype=torch.bool, device=device).triu(1)
for step in range(1, STEPS + 1):
    # The task is to count on from a random start.
    ids = (torch.randint(VOCABULARY, (4, 1), device=device) + positions) % VOCABULARY
    model.zero_grad_buffer()
    optimizer.zero_grad()
    loss = model(ids, positions, future, labels=(ids + 1) % VOCABULARY).mean()
    loss.backward()
    finalize_model_grads([model])
    optimizer.step()
    if dist.get_rank() == 0 and (step == 1 or step % 10 == 0):
        ratio = loco.stats()["loco/compression_ratio"]
        print(f"step {step}: loss {loss.item():.3f}, {ratio:.1f} times fewer bytes than bf16")

loco.remove()
dist.destroy_process_group()
