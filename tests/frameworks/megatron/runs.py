"""A tiny GPT under megatron-core's DDP and optimizers. These run inside workers."""

import contextlib
import copy
from dataclasses import dataclass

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
from megatron.core.pipeline_parallel import get_forward_backward_func
from megatron.core.tensor_parallel import model_parallel_cuda_manual_seed
from megatron.core.transformer import TransformerConfig
from megatron.core.transformer.module import Float16Module

from loco_hf import LoCoConfig, LoCoPlugin
from tests.frameworks.megatron_on_cpu import pretend_cuda
from tests.training import LENGTH, joined, tokens
from tests.workers import ON_GPU, device

SHARDED = {"use_distributed_optimizer": True}
OVERLAP = {"overlap_grad_reduce": True, "bucket_size": 5000}
MODES = {
    "replicated": {},
    "replicated-overlap": OVERLAP,
    "sharded": SHARDED,
    "sharded-overlap": {**SHARDED, **OVERLAP, "overlap_param_gather": True},
}


def start(**parallelism):
    """Call it once in each worker."""
    if not ON_GPU:
        pretend_cuda()
    parallel_state.initialize_model_parallel(**parallelism)
    model_parallel_cuda_manual_seed(0)


@dataclass
class Run:
    chunks: list
    optimizer: object
    loco: LoCoPlugin | None

    @property
    def parts(self):
        return self.optimizer.chained_optimizers

    def backward(self, step, micro_batches=1, spoil=False):
        """Megatron's own schedule. With `spoil`, the last rank's gradient overflows."""
        for chunk in self.chunks:
            chunk.zero_grad_buffer()
        self.optimizer.zero_grad()
        rank = parallel_state.get_data_parallel_rank()
        batches = [tokens(1000 * step + 10 * index + rank).to(device()) for index in range(micro_batches)]
        with contextlib.ExitStack() as stack:
            if spoil and dist.get_rank() == dist.get_world_size() - 1:
                stack.enter_context(next(self.chunks[0].parameters()).register_hook(lambda grad: grad / 0))
            several = len(self.chunks) > 1
            losses = get_forward_backward_func()(
                forward_step_func=_forward,
                data_iterator=[iter(batches) for _ in self.chunks] if several else iter(batches),
                model=self.chunks,
                num_microbatches=micro_batches,
                seq_length=LENGTH,
                micro_batch_size=2,
                forward_only=False,
            )
        return sum(losses) / micro_batches

    def train(self, steps, micro_batches=1, spoil=()):
        losses = []
        for step in steps:
            losses.append(self.backward(step, micro_batches, step in spoil))
            self.optimizer.step()
        return losses

    def named_parameters(self):
        return [pair for chunk in self.chunks for pair in chunk.named_parameters()]

    def weights(self):
        """What the model computes with."""
        return joined(parameter for _, parameter in self.named_parameters())

    def masters(self):
        return joined(each for part in self.parts for each in part.get_parameters())

    def gradients(self):
        """Of the weights that this rank updates."""
        self.optimizer.prepare_grads()
        return joined(parameter.grad for parameter in self.optimizer.get_parameters())

    def gather_exact(self):
        for chunk in self.chunks:
            chunk.start_param_sync(force_sync=True)

    def save(self, folder):
        if self.loco:
            self.loco.save(folder)
        else:
            self.gather_exact()
        if self.chunks[0].ddp_config.use_distributed_optimizer:
            self.optimizer.save_parameter_state(f"{folder}/masters.pt")
        dist.barrier()
        return copy.deepcopy(([chunk.state_dict() for chunk in self.chunks], self.optimizer.state_dict()))

    def load(self, folder, saved):
        models, optimizer = copy.deepcopy(saved)
        for chunk, state in zip(self.chunks, models, strict=True):
            chunk.load_state_dict(state)
        self.optimizer.load_state_dict(optimizer)
        if self.chunks[0].ddp_config.use_distributed_optimizer:
            # Without Apex or Transformer Engine, Megatron's own load trips over torch's step counters.
            states = list(self.optimizer.optimizer.state.values())
            steps = [state.pop("step") for state in states]
            with torch.no_grad():
                self.optimizer.load_parameter_state(f"{folder}/masters.pt")
            for state, step in zip(states, steps, strict=True):
                state["step"] = step.clone()
        self.loco.load(folder)


def _forward(batches, model):
    ids = next(batches)
    positions = torch.arange(LENGTH, device=ids.device).expand_as(ids)
    future = torch.ones(1, 1, LENGTH, LENGTH, dtype=torch.bool, device=ids.device).triu(1)
    output = model(ids, positions, future, labels=ids.roll(-1, 1))
    if model.config.calculate_per_token_loss:
        count = torch.tensor(ids.numel(), dtype=torch.int, device=ids.device)
        return output, lambda losses: (losses.sum(), count, losses.mean().item())
    return output, lambda losses: (losses.mean(), losses.mean().item())


def build(mode, settings, dtype=torch.float32, ddp=None, model=None, optimizer=None):
    """`ddp`, `model` and `optimizer` change those three configs. Without `settings`, LoCo is left out."""
    precision = {"bf16": dtype == torch.bfloat16, "fp16": dtype == torch.float16, "params_dtype": dtype}
    stages = parallel_state.get_pipeline_model_parallel_world_size()
    virtual = parallel_state.get_virtual_pipeline_model_parallel_world_size()
    sizes = {"hidden_size": 44, "ffn_hidden_size": 70, "num_layers": max(2, stages * (virtual or 1))}
    config = TransformerConfig(
        num_attention_heads=2,
        hidden_dropout=0.0,
        attention_dropout=0.0,
        use_cpu_initialization=True,
        pipeline_dtype=dtype,
        tensor_model_parallel_size=parallel_state.get_tensor_model_parallel_world_size(),
        expert_model_parallel_size=parallel_state.get_expert_model_parallel_world_size(),
        pipeline_model_parallel_size=stages,
        virtual_pipeline_model_parallel_size=virtual,
        finalize_model_grads_func=finalize_model_grads,
        **{**sizes, **precision, **(model or {})},
    )
    ddp_config = DistributedDataParallelConfig(**{**MODES[mode], **(ddp or {})})
    chunks = [_chunk(config, ddp_config, index) for index in (range(virtual) if virtual else [None])]
    options = {
        # With so large an epsilon, Adam's update is in proportion to the gradient, and shows a wrong factor.
        "adam_eps": 10.0,
        "lr": 1.0,
        "weight_decay": 0.0,
        "clip_grad": 0.0,
        "initial_loss_scale": 256,
        "loss_scale_window": 3,
        "use_distributed_optimizer": ddp_config.use_distributed_optimizer,
        "overlap_param_gather": ddp_config.overlap_param_gather,
    }
    optimizer = get_megatron_optimizer(
        OptimizerConfig(**{**options, **precision, **(optimizer or {})}), chunks
    )
    config.grad_scale_func = optimizer.scale_loss
    if ddp_config.overlap_grad_reduce:
        config.no_sync_func = [chunk.no_sync for chunk in chunks] if virtual else chunks[0].no_sync
    loco = None if settings is None else LoCoPlugin(LoCoConfig(**settings)).install(chunks, optimizer)
    return Run(chunks, optimizer, loco)


def _chunk(config, ddp_config, index):
    torch.manual_seed(0)
    place = {"ignore_virtual": False, "vp_stage": index}
    model = GPTModel(
        config,
        get_gpt_layer_local_spec(num_experts=config.num_moe_experts),
        vocab_size=68,
        max_sequence_length=LENGTH,
        pre_process=parallel_state.is_pipeline_first_stage(**place),
        post_process=parallel_state.is_pipeline_last_stage(**place),
        share_embeddings_and_output_weights=True,
        vp_stage=index,
    ).to(device())
    if config.bf16 or config.fp16:
        model = Float16Module(config, model)
    return DistributedDataParallel(config, ddp_config, model)
