"""Refusing the DeepSpeed releases and configs that LoCo does not support."""

import functools
from typing import Any

import torch.distributed as dist

from loco_hf.adapters.private import require, require_signature
from loco_hf.adapters.versions import tested
from loco_hf.errors import LoCoError

require_names = functools.partial(require, tested=tested("deepspeed"))
require_method = functools.partial(require_signature, tested=tested("deepspeed"))


def check_settings(engine: Any) -> None:
    """Raise if the engine's config would bypass LoCo or give wrong results, and name the key to change."""
    require_names(engine, "_config", "is_deepcompile_enabled", "autotp_size", "super_offload")
    zero, settings = engine.optimizer, engine._config.zero_config
    require_names(settings, "zenflow")
    stage, kind = int(settings.stage), type(zero).__name__

    def refuse_if(condition: Any, cause: str, remedy: str) -> None:
        if condition:
            raise LoCoError(f"LoCo does not support this DeepSpeed config: {cause}. {remedy}.")

    def refuse_bypass(condition: Any, remedy: str) -> None:
        refuse_if(condition, "its gradients would bypass LoCo's hook", remedy)

    refuse_bypass(stage == 0, "Set `zero_optimization.stage` to 1, 2 or 3")
    refuse_if(kind == "DeepSpeedZeRoOffload", "the engine is for inference", "Give it an `optimizer`")
    refuse_bypass(kind == "BF16_Optimizer", "Remove `data_types.grad_accum_dtype`, or use ZeRO stage 2")
    refuse_bypass(engine.is_deepcompile_enabled(), "Set `compile.deepcompile` to false")
    refuse_bypass(settings.zenflow, "Remove `zero_optimization.zenflow`")
    refuse_bypass(getattr(settings, "reflow", None), "Remove `zero_optimization.reflow`")
    refuse_bypass(engine.super_offload(), "Remove `zero_optimization.offload_optimizer.super_offload`")
    known = kind in ("DeepSpeedZeroOptimizer", "DeepSpeedZeroOptimizer_Stage3")
    refuse_if(not known, f"it does not know {kind}", "Use a plain ZeRO stage")
    refuse_if(
        any(getattr(param, "use_muon", False) for param in engine.module.parameters()),
        "Muon needs whole matrices, and LoCo gives each rank its own part",
        "Choose another `optimizer.type`",
    )
    refuse_bypass(
        stage < 3 and not zero.contiguous_gradients, "Set `zero_optimization.contiguous_gradients` to true"
    )
    refuse_bypass(stage == 3 and not zero.reduce_scatter, "Set `zero_optimization.reduce_scatter` to true")
    refuse_if(
        settings.zero_quantized_gradients,
        "ZeRO++ quantizes the gradients too",
        "Set `zero_optimization.zero_quantized_gradients` to false",
    )
    # Copies of a weight are cut at different places on different ranks, and so would be rounded differently.
    drift = "weights that model-parallel ranks share would drift apart"
    refuse_if(engine.pipeline_parallelism, drift, "Train without `PipelineModule`, or use megatron-core")
    refuse_if(
        engine.autotp_size() > 1 or (zero.model_parallel_group and zero.model_parallel_group.size() > 1),
        drift,
        "Remove `tensor_parallel.autotp_size` and any model-parallel `mpu`, or use megatron-core",
    )


def why_weights_stay(engine: Any, offload: Any) -> str | None:
    """Return why a ZeRO-3 engine's weights cannot be compressed, or None if they can.

    `offload` is ZeRO's `parameter_offload` object, which manages the model's parameters.
    """
    settings = engine._config.zero_config
    params = [param for param in offload.module.parameters() if hasattr(param, "ds_tensor")]
    for key in ("zero_quantized_weights", "zero_quantized_nontrainable_weights"):
        if getattr(settings, key):
            return f"ZeRO++ quantizes the weights too. Set `zero_optimization.{key}` to false"
    if any(hasattr(param.ds_tensor, "ds_quant_scale") for param in params):
        return "ZeRO++ has quantized the frozen weights. Build the model without `zero_quantized_nontrainable_weights`"
    if any(param.ds_zero_param_process_group is not None for param in params):
        return (
            "hpZ keeps a copy of the weights on each node, as weight_bits=4 does. Remove "
            "`zero_optimization.zero_hpz_partition_size`"
        )
    if any(param.nvme_swapper is not None for param in params):
        return "the weights are on NVMe. Set `zero_optimization.offload_param.device` to cpu"
    if (
        len({tuple(dist.get_process_group_ranks(group)) for group in {p.ds_process_group for p in params}})
        > 1
    ):
        return "the parameters are partitioned over different groups. Train without expert parallelism"
    return None
