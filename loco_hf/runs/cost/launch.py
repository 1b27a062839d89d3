"""The Accelerate config and the command that start a setup."""

import dataclasses
import json
import shlex
from dataclasses import dataclass

from loco_hf.config import ENV_PREFIX, LoCoConfig
from loco_hf.runs.cost.search import Setup

CONFIG_FILE = "loco_plan.yaml"
_SYNC_EACH_BATCH = json.dumps({"gradient_accumulation_kwargs": {"sync_each_batch": True}})


@dataclass(frozen=True)
class Launch:
    """What a user needs to start a setup: the text of `CONFIG_FILE`, a shell command, and any caveats."""

    config: str
    command: str
    notes: list[str]


def launch_for(setup: Setup, script: str, on_cpu: bool = False) -> Launch:
    """Write the config and the command that run `script` in this setup.

    The script must train with the Trainer, and read its `TrainingArguments` from the command line.
    """
    return Launch(_config(setup), _command(setup, script, on_cpu), _notes(setup, on_cpu))


def _config(setup: Setup) -> str:
    sharding, cluster = setup.job.sharding, setup.cluster
    kind = {"ddp": "MULTI_GPU", "optimizer": "DEEPSPEED"}.get(sharding, "FSDP")
    lines = [
        "compute_environment: LOCAL_MACHINE",
        f"distributed_type: {kind if cluster.size > 1 else repr('NO')}",
        "mixed_precision: bf16",
        f"num_machines: {cluster.nodes}",
        f"num_processes: {cluster.size}",
    ]
    if cluster.nodes > 1:
        lines += ["main_process_port: 29500", "rdzv_backend: static", "same_network: true"]
    if kind == "FSDP":
        lines += [
            "fsdp_config:",
            "  fsdp_version: 2",
            "  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP",
            f"  fsdp_reshard_after_forward: {json.dumps(sharding != 'no-reshard')}",
            "  fsdp_cpu_ram_efficient_loading: true",
            "  fsdp_state_dict_type: FULL_STATE_DICT",
        ]
    if sharding == "hsdp":
        lines += [
            "parallelism_config:",
            f"  parallelism_config_dp_replicate_size: {cluster.nodes}",
            f"  parallelism_config_dp_shard_size: {cluster.ranks_per_node}",
        ]
    if kind == "DEEPSPEED":
        # Stage 1 reduces once a step, as the cost model assumes. Stage 2 reduces every micro-batch.
        lines += [
            "deepspeed_config:",
            "  zero_stage: 1",
            "  deepspeed_multinode_launcher: standard",
            "  gradient_accumulation_steps: auto",
            "  gradient_clipping: auto",
        ]
    return "\n".join(lines) + "\n"


def _command(setup: Setup, script: str, on_cpu: bool) -> str:
    launcher = [*_variables(setup.config), "accelerate", "launch", "--config_file", CONFIG_FILE]
    machines = ["--machine_rank", "0", "--main_process_ip", "FIRST_NODE"] if setup.cluster.nodes > 1 else []
    program = ["-m", "loco_hf.run"] if setup.uses_loco else []
    # The launcher would take a name that starts with a dash for an option.
    program.append(f"./{script}" if script.startswith("-") else script)
    program += ["--bf16", "--gradient_accumulation_steps", str(setup.job.accumulation)]
    if on_cpu:
        program.append("--use_cpu")
    syncing = ["--accelerator_config", _SYNC_EACH_BATCH] if setup.job.sync_each_batch else []
    return " \\\n    ".join(shlex.join(words) for words in (launcher, machines, program, syncing) if words)


def _variables(config: LoCoConfig | None) -> list[str]:
    """Return `LOCO_NAME=value` for each setting that is not at its default."""
    settings = dataclasses.asdict(config or LoCoConfig())
    changed = {name: value for name, value in settings.items() if value != getattr(LoCoConfig, name)}
    return [f"{ENV_PREFIX}{name.upper()}={value}" for name, value in changed.items()]


def _notes(setup: Setup, on_cpu: bool) -> list[str]:
    job, cluster = setup.job, setup.cluster
    notes = ["The script must use the Trainer, and read its TrainingArguments from the command line."]
    if cluster.nodes > 1:
        notes.append(
            f"Run the command on every node, with --machine_rank from 0 to {cluster.nodes - 1}, "
            "and the first node's address for FIRST_NODE."
        )
    if job.sync_each_batch:
        notes.append("The Trainer of Transformers 4.57 ignores sync_each_batch, and then needs more memory.")
    if job.sharding == "optimizer":
        notes.append("It needs DeepSpeed, which overlaps less communication than this projection assumes.")
    elif job.sharding == "ddp":
        if cluster.size > 1 and job.gradient_bits == 16 and not setup.uses_loco:
            notes.append(
                "The projection assumes 16-bit gradients, which DDP sends only with PyTorch's bf16 hook or with "
                "bf16 weights. If your script has neither, plan again with --gradient-bits 32."
            )
    elif on_cpu and not setup.uses_loco:
        notes.append("On CPUs, the script must call loco_hf.enable_cpu_fsdp() first, or it will not shard.")
    return notes
