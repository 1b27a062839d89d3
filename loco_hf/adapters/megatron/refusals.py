"""Refusing the megatron-core releases and settings that LoCo does not support."""

import functools
from typing import Any

from loco_hf.adapters.megatron import releases
from loco_hf.adapters.private import require, require_signature
from loco_hf.adapters.refusals import refuse_weight_bits
from loco_hf.adapters.versions import tested
from loco_hf.codec import DTYPES
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError

require_names = functools.partial(require, tested=tested("megatron-core"))
require_parameters = functools.partial(require_signature, tested=tested("megatron-core"))


def check_settings(settings: Any, model_config: Any, config: LoCoConfig) -> None:
    """Raise if the DDP or model config would bypass LoCo, and name the setting to change."""
    if remedy := releases.full_iteration_graph_remedy(model_config):
        raise LoCoError(
            f"A CUDA graph of the full iteration is replayed without calling LoCo. {remedy}; graphs of single "
            "layers are fine."
        )
    if releases.shards_weights_beyond_tensor_parallelism(model_config):
        raise LoCoError(
            "Megatron's sharded tensor-parallel weights are gathered and reduced without LoCo. Leave "
            "tensor_parallel_num_weight_shards and expert_tensor_parallel_num_weight_shards unset."
        )
    if settings.num_distributed_optimizer_instances > 1:
        raise LoCoError(
            "LoCo does not support Megatron's all-reduce across optimizer instances. Set "
            "num_distributed_optimizer_instances=1; LoCo itself reduces inside each node first."
        )
    if not settings.use_distributed_optimizer:
        refuse_weight_bits(config, "Megatron gathers no weights. Set use_distributed_optimizer=True")


def check_optimizer(optimizer: Any) -> None:
    """Raise if the optimizer's step would bypass LoCo, or if its methods are not those that LoCo wraps."""
    for name in ("step", "prepare_grads", "step_with_ready_grads", "get_loss_scale"):
        require_parameters(optimizer, name)
    if releases.graphs_optimizer_step(getattr(optimizer, "config", None)):
        raise LoCoError(
            "A CUDA graph of the optimizer's step is replayed without calling LoCo. Turn off optimizer_cuda_graph."
        )


def check_gather(optimizer: Any, buffers: list[Any], config: LoCoConfig) -> None:
    """Raise if the optimizer's parameter gather cannot be compressed."""
    if optimizer.config.use_precision_aware_optimizer:
        refuse_weight_bits(config, "the master weights are hidden. Turn off use_precision_aware_optimizer")
    if optimizer.config.reuse_grad_buf_for_mxfp8_param_ag or any(
        buffer.param_dtype not in DTYPES for buffer in buffers
    ):
        refuse_weight_bits(
            config,
            "the weights are gathered quantized already. Turn off fp8_param_gather or fp4_param_gather",
        )
