"""Translation of Accelerate's launch settings, from its YAML or its environment variables, into recipe keys.

Every way of launching then builds the same wrapper, from `fsdp` and `fsdp_config` or from `deepspeed`.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.files.shipped import shipped_dir
from loco_hf.runs.recipe.schema import FSDP_KINDS, top_level_kinds
from loco_hf.runs.recipe.settings import (
    Text,
    guessed,
    kinds_of,
    located,
    read_settings,
    typed,
    typed_section,
    unknown_key,
)

MACHINE_KEYS = ("num_processes", "num_machines", "machine_rank", "main_process_ip", "main_process_port")

_READ_KEYS = (
    *MACHINE_KEYS,
    "distributed_type",
    "mixed_precision",
    "use_cpu",
    "fsdp_config",
    "parallelism_config",
    "deepspeed_config",
)
# What `accelerate config` writes that does not change a run.
_INERT_KEYS = (
    "compute_environment",
    "debug",
    "downcast_bf16",
    "enable_cpu_affinity",
    "main_training_function",
    "rdzv_backend",
    "same_network",
    "tpu_env",
    "tpu_use_cluster",
    "tpu_use_sudo",
)
# What only `accelerate launch` can apply.
_UNSUPPORTED_KEYS = (
    "gpu_ids",
    "dynamo_config",
    "fp8_config",
    "megatron_lm_config",
    "mpirun_config",
)
_FSDP_RENAMES = {
    "offload_params": "cpu_offload",
    "transformer_cls_to_wrap": "transformer_layer_cls_to_wrap",
    "sharding_strategy": "reshard_after_forward",
}
_FSDP1_STRATEGIES = ("full_shard", "shard_grad_op", "no_shard", "hybrid_shard", "hybrid_shard_zero2")
_FSDP_DEFAULTS = {"version": 1, "cpu_ram_efficient_loading": True}  # as in `accelerate launch`
_DEEPSPEED_KINDS = {
    "zero_stage": "int",
    "gradient_accumulation_steps": "int",
    "gradient_clipping": "float",
    "offload_optimizer_device": "str",
    "offload_param_device": "str",
    "zero3_init_flag": "bool",
    "zero3_save_16bit_model": "bool",
    "deepspeed_config_file": "str",
    "deepspeed_multinode_launcher": "str",
}


def accelerate_settings(name: str | None, given: bool, environ: Mapping[str, str]) -> dict[str, Any]:
    """Return the recipe settings of the Accelerate config `name`, which is a path or a shipped name.

    `given` says that the file was named on the command line, not by the recipe. A config that shards, if it was
    given to `accelerate launch`, wins over the recipe's. The key `notes` holds lines to show to the user.
    """
    precision = environ.get("ACCELERATE_MIXED_PRECISION")
    launched: dict[str, Any] = {precision: True} if precision in ("bf16", "fp16") else {}
    if environ.get("ACCELERATE_USE_PARALLELISM_CONFIG", "").lower() == "true":
        sizes = (name for name in environ if name.startswith("PARALLELISM_CONFIG_"))
        launched["parallelism_config"] = {name.lower(): guessed(Text(environ[name], name)) for name in sizes}
    if environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true":
        return launched
    if environ.get("ACCELERATE_USE_FSDP", "").lower() == "true" and not given:
        found = {
            Text(key, variable): Text(environ[variable], variable)
            for key in (*FSDP_KINDS, *_FSDP_RENAMES)
            if (variable := f"FSDP_{key.upper()}") in environ
        }
        return launched | {"fsdp": True, "fsdp_config": _accelerate_fsdp(found)}
    if name is None:
        return launched
    shipped = shipped_dir("recipes") / "accelerate" / f"{Path(name).stem}.yaml"
    path = Path(os.path.expanduser(name))
    if os.path.isfile(path):
        return launched | _read(path)
    if not (os.path.isfile(shipped) and shipped.as_posix().endswith((f"/{name}", f"/{name}.yaml"))):
        raise LoCoError(f"The Accelerate config {name} does not exist.")
    settings = _read(shipped)
    if not given or settings["num_machines"] > 1:
        del settings["num_processes"]  # The run takes all GPUs, whatever count `accelerate launch` needs.
    if "deepspeed" in settings:
        settings["bf16"] = True  # As in the other shipped configs. These must leave it to a user's script.
    if settings["fsdp"]:
        # `loco train` gathers the final model itself, so no rank has to hold a whole checkpoint.
        settings["fsdp_config"]["state_dict_type"] = "SHARDED_STATE_DICT"
    return launched | settings


def fit_replicas_to_machines(launch: dict[str, Any], settings: Mapping[str, Any]) -> None:
    """Keep a config's one HSDP replica for each machine where `settings` change the cluster's size.

    `launch` is changed in place. On a single machine it keeps its number of replicas.
    """
    replicas = launch.get("parallelism_config", {}).get("parallelism_config_dp_replicate_size")
    if replicas is not None and replicas == launch.get("num_machines") and replicas > 1:
        machines = settings.get("num_machines") or replicas
        launch["parallelism_config"] |= {
            "parallelism_config_dp_replicate_size": machines if machines > 1 else replicas
        }
        launch["parallelism_config"].pop("parallelism_config_dp_shard_size", None)


def fsdp_settings(section: Any) -> dict[str, Any]:
    """Return a checked `fsdp_config` section with Transformers' names. It may have Accelerate's."""
    if not isinstance(section, dict):
        return typed("fsdp_config", section, kinds_of("dict | None")) or {}
    renamed: dict[str, Any] = {}
    for key, value in section.items():
        name = key.removeprefix("fsdp_")
        renamed[Text(_FSDP_RENAMES.get(name, name), key.origin)] = value
    config = typed_section(renamed, FSDP_KINDS, "fsdp_config.")
    for name in ("auto_wrap_policy", "state_dict_type", "backward_prefetch"):
        if name in config:
            config[name] = config[name].upper()
    return config


def check_fsdp(config: dict[str, Any]) -> None:
    """Raise an error for FSDP settings that would fail only in the workers, or at the first resume.

    `reshard_after_forward` is rewritten in place: to a strategy's name for FSDP1, and to a bool for FSDP2.
    """
    version, reshard = config.get("version", 2), config.get("reshard_after_forward", True)
    if version not in (1, 2):
        raise LoCoError(f"`fsdp_config.version` must be 1 or 2; got {version}.")
    if config.get("state_dict_type", "FULL_STATE_DICT") not in ("FULL_STATE_DICT", "SHARDED_STATE_DICT"):
        raise LoCoError("`fsdp_config.state_dict_type` must be FULL_STATE_DICT or SHARDED_STATE_DICT.")
    strategy = {True: "full_shard", False: "shard_grad_op"}.get(reshard) or reshard.lower()
    allowed = _FSDP1_STRATEGIES if version == 1 else _FSDP1_STRATEGIES[:2]
    if strategy not in allowed:
        raise LoCoError(
            f"Under FSDP{version}, `fsdp_config.reshard_after_forward` must be true, false or one of "
            f"{', '.join(allowed)}; got {reshard!r}."
        )
    config["reshard_after_forward"] = strategy if version == 1 else strategy == "full_shard"
    if version == 1 and config.get("state_dict_type") == "SHARDED_STATE_DICT":
        raise LoCoError(
            "FSDP1 resumes from sharded checkpoints without its optimizer state. "
            "Use --fsdp_config.state_dict_type FULL_STATE_DICT, or --fsdp_config.version 2."
        )


def data_parallel_sizes(config: dict[str, Any]) -> dict[str, int] | None:
    """Return the HSDP sizes in a `parallelism_config`.

    Other kinds of parallelism are refused, since they would change the global batch.
    """
    sizes = {}
    for key, size in config.items():
        name = key.removeprefix("parallelism_config_")
        if name in ("dp_replicate_size", "dp_shard_size") and type(size) is int and size > 0:
            sizes[name] = size
        elif not name.startswith(("tp_", "cp_", "sp_")) or (name.endswith("_size") and size != 1):
            raise LoCoError(
                "In `parallelism_config`, recipes take `dp_replicate_size` and `dp_shard_size` as positive "
                f"whole numbers; got `{name}: {size}`."
            )
    return sizes or None


def _accelerate_fsdp(section: dict[Any, Any]) -> dict[str, Any]:
    section = {Text(key.removeprefix("fsdp_"), key.origin): value for key, value in section.items()}
    # Accelerate may hold both names: the old one counts under FSDP1, unless the new one names a strategy.
    if "sharding_strategy" in section and "reshard_after_forward" in section:
        named = str(section["reshard_after_forward"]).lower() in _FSDP1_STRATEGIES[1:]
        del section[
            "sharding_strategy" if named or section.get("version") == "2" else "reshard_after_forward"
        ]
    if guessed(section.get("activation_checkpointing_offload")) is False:
        del section["activation_checkpointing_offload"]
    return _FSDP_DEFAULTS | fsdp_settings(section)


def _deepspeed(path: Path, section: dict[Any, Any]) -> dict[str, Any]:
    """Return the recipe settings for a `deepspeed_config` section, with DeepSpeed's own config as `deepspeed`."""
    for key in section:
        if key not in _DEEPSPEED_KINDS:
            raise _needs_accelerate(path, key)
    kinds = {key: kinds_of(kind) for key, kind in _DEEPSPEED_KINDS.items()}
    given = {key: value for key, value in section.items() if value not in ("auto", "")}
    values = typed_section(given, kinds, "deepspeed_config.")
    if file := values.get("deepspeed_config_file"):
        return {"deepspeed": file}
    if (stage := values.get("zero_stage", 2)) not in (0, 1, 2, 3):
        raise LoCoError(f"{located(section['zero_stage'])}`zero_stage` must be 0, 1, 2 or 3; got {stage}.")
    zero: dict[str, Any] = {"stage": stage}
    for offload in ("offload_optimizer", "offload_param"):
        if (device := values.get(f"{offload}_device", "none").lower()) == "cpu":
            zero[offload] = {"device": device}
        elif device != "none":
            raise _needs_accelerate(path, section[f"{offload}_device"])
    if stage == 3:
        # A run always ends by saving its model.
        zero["stage3_gather_16bit_weights_on_model_save"] = True
    # The Trainer fills in each "auto" from its arguments, and refuses a number that differs from them.
    config: dict[str, Any] = {
        "zero_optimization": zero,
        "bf16": {"enabled": "auto"},
        "fp16": {"enabled": "auto"},
    }
    config["train_micro_batch_size_per_gpu"] = "auto"
    config |= {key: values.get(key, "auto") for key in ("gradient_accumulation_steps", "gradient_clipping")}
    return {"deepspeed": config}


def _read(path: Path) -> dict[str, Any]:
    config = read_settings(path)
    for key, value in config.items():
        if key in _UNSUPPORTED_KEYS and guessed(value) not in (None, {}, "all"):
            raise _needs_accelerate(path, key)
        if key not in (*_READ_KEYS, *_INERT_KEYS, *_UNSUPPORTED_KEYS):
            raise unknown_key(key, (*_READ_KEYS, *_INERT_KEYS, *_UNSUPPORTED_KEYS))
    section, sizes = (_section(config, key) for key in ("fsdp_config", "parallelism_config"))
    kind = str(config.get("distributed_type") or ("fsdp" if section else "no")).upper()
    if kind not in ("FSDP", "DEEPSPEED", "MULTI_GPU", "MULTI_CPU", "NO"):
        raise _needs_accelerate(path, config["distributed_type"])
    settings = typed_section({key: config[key] for key in config if key in MACHINE_KEYS}, top_level_kinds())
    settings["fsdp"] = kind == "FSDP"
    if kind == "FSDP":
        settings["fsdp_config"] = _accelerate_fsdp(section)
    elif section:
        settings["notes"] = [
            f"Note: {path} has `distributed_type: {kind}`, so its `fsdp_config` is not used. "
            "To shard the model, make the type FSDP."
        ]
    if kind == "DEEPSPEED":
        settings |= _deepspeed(path, _section(config, "deepspeed_config"))
    elif _section(config, "deepspeed_config"):
        raise LoCoError(f"{path} has a `deepspeed_config`, which needs `distributed_type: DEEPSPEED`.")
    use_cpu = "use_cpu" in config and typed("use_cpu", config["use_cpu"], kinds_of("bool | None"))
    if kind == "MULTI_CPU" or use_cpu:
        settings["use_cpu"] = True
    precision = str(config.get("mixed_precision") or "no").lower()
    if precision in ("bf16", "fp16"):
        settings[precision] = True
    elif precision != "no":
        raise _needs_accelerate(path, config["mixed_precision"])
    if sizes:
        settings["parallelism_config"] = guessed(sizes)
    return settings


def _section(config: dict[str, Any], key: str) -> dict[str, Any]:
    value = config.get(key, {})
    return value if isinstance(value, dict) else typed(key, value, kinds_of("dict | None")) or {}


def _needs_accelerate(path: Path, setting: str) -> LoCoError:
    return LoCoError(
        f"{located(setting)}`loco train` cannot apply `{setting}`. If it is meant, launch with "
        f"`accelerate launch --config_file {path} -m loco_hf.train RECIPE`."
    )
