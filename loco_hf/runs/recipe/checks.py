"""Checks of a recipe's keys and values that need neither torch nor Transformers."""

from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.layers import SHORTHANDS, all_kinds
from loco_hf.runs.recipe.schema import SECTIONS, DataSpec, top_level_kinds
from loco_hf.runs.recipe.settings import is_option, unknown_key
from loco_hf.spelling import did_you_mean

MAX_BATCH = 10_000_000
# What other tools call our keys. No spelling leads from the one to the other.
_ELSEWHERE = {
    **dict.fromkeys(("torch_dtype", "dtype", "mixed_precision", "precision"), "bf16"),
    **dict.fromkeys(
        ("max_seq_length", "max_seq_len", "cutoff_len", "sequence_len", "seq_len"), "data.max_length"
    ),
    **dict.fromkeys(("dataset", "datasets", "dataset_name", "train_file", "data_path"), "data.path"),
    **dict.fromkeys(("base_model", "model_name", "model_id"), "model_name_or_path"),
    **dict.fromkeys(("nproc_per_node", "gpus", "num_gpus"), "num_processes"),
    "lr": "learning_rate",
    "wd": "weight_decay",
    "batch_size": "global_batch_size",
    "micro_batch_size": "per_device_train_batch_size",
    "evaluation_strategy": "eval_strategy",
    "warmup_ratio": "warmup_steps",
    "lora_rank": "lora.r",
}
_AT_LEAST = {
    **dict.fromkeys(("learning_rate", "weight_decay", "warmup_steps", "machine_rank", "seed"), 0),
    **dict.fromkeys(("per_device_train_batch_size", "per_device_eval_batch_size", "global_batch_size"), 1),
    **dict.fromkeys(("gradient_accumulation_steps", "num_processes", "num_machines"), 1),
}


def refuse_unknown(settings: dict[str, Any]) -> None:
    """Raise an error for an unknown top-level key, with the nearest known one.

    The suggestion may be a key inside a section, since a lost indent is a common mistake.
    """
    for key in settings:
        if key not in (*top_level_kinds(), *SECTIONS):
            others = (
                ("baseline", "stock", "dry-run", "help") if is_option(key) else ("extends", "format_version")
            )
            ours = _ELSEWHERE.get(key)
            hint = did_you_mean(ours, [ours], "--" * is_option(key)) if ours else ""
            raise unknown_key(key, [*all_kinds(), *SHORTHANDS, *others], hint=hint)


def check_values(values: dict[str, Any], data: DataSpec) -> None:
    """Raise an error for a top-level value that is out of range, or that contradicts another."""
    for key, least in _AT_LEAST.items():
        if values.get(key) is not None and values[key] < least:
            raise LoCoError(f"`{key}` must be {least} or more; got {values[key]}.")
    if (values.get("global_batch_size") or 0) > MAX_BATCH:
        raise LoCoError(
            f"`global_batch_size` counts sequences, not tokens, and may be {MAX_BATCH:,} at most."
        )
    steps = values.get("max_steps", -1)
    if steps == 0 or (steps < 0 and values.get("num_train_epochs", 1) <= 0):
        raise LoCoError("`max_steps` or `num_train_epochs` must be positive, or nothing is trained.")
    if values.get("global_batch_size") and "gradient_accumulation_steps" in values:
        raise LoCoError("Set `global_batch_size` or `gradient_accumulation_steps`: each gives the other.")
    if values.get("overwrite_output_dir") and values.get("resume_from_checkpoint"):
        raise LoCoError("`overwrite_output_dir` would delete what `resume_from_checkpoint` needs. Use one.")
    if data.streaming and steps < 0:
        raise LoCoError("A stream has no length to count epochs by. Set `max_steps`.")
    if data.streaming and values.get("dataloader_num_workers", 0) > 1:
        raise LoCoError("With `data.streaming`, `dataloader_num_workers` must be 0 or 1.")


def check_local_steps(values: dict[str, Any]) -> None:
    """Refuse local steps under a wrapper that LoCo would refuse only after the model has loaded."""
    hybrid = values.get("parallelism_config") and values.get("fsdp_config", {}).get("version", 2) == 2
    if values.get("deepspeed") or (values["fsdp"] and not hybrid):
        raise LoCoError(
            "`loco.local_steps` needs a whole model on each node, under DDP or FSDP2's HSDP. Use --fsdp false; or "
            "for HSDP, --parallelism_config.dp_shard_size with the processes of one node."
        )
