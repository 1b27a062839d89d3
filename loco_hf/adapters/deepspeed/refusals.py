"""The DeepSpeed versions and configs that LoCo cannot serve."""

import functools
from typing import Any

from loco_hf.adapters.private import require
from loco_hf.adapters.versions import tested
from loco_hf.errors import LoCoError

require_names = functools.partial(require, tested=tested("deepspeed"))


def check_settings(engine: Any) -> None:
    require_names(engine, "_config", "managed_gradient_accumulation", "is_deepcompile_enabled", "autotp_size")
    zero, settings = engine.optimizer, engine._config.zero_config
    # Releases without `reflow` also average differently, with offload or sequence parallelism.
    require_names(settings, "zenflow", "reflow")
    stage, kind = int(settings.stage), type(zero).__name__

    def refuse_if(condition: Any, cause: str, remedy: str) -> None:
        if condition:
            raise LoCoError(f"LoCo cannot serve this DeepSpeed config: {cause}. {remedy}.")

    def refuse_bypass(condition: Any, remedy: str) -> None:
        refuse_if(condition, "its gradients would bypass LoCo's hook", remedy)

    refuse_bypass(stage == 0, "Set `zero_optimization.stage` to 1, 2 or 3")
    refuse_if(kind == "DeepSpeedZeRoOffload", "the engine is for inference", "Give it an `optimizer`")
    refuse_bypass(kind == "BF16_Optimizer", "Remove `data_types.grad_accum_dtype`, or use ZeRO stage 2")
    refuse_bypass(engine.is_deepcompile_enabled(), "Set `compile.deepcompile` to false")
    refuse_bypass(settings.zenflow, "Remove `zero_optimization.zenflow`")
    refuse_bypass(settings.reflow, "Remove `zero_optimization.reflow`")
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
