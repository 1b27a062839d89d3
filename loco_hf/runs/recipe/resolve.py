"""Loading of a recipe, which merges and checks its files, the environment and the command line.

This module does not import torch.
"""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from loco_hf.config import LOCAL_SETTINGS, LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.runs.files.shipped import shipped_dir
from loco_hf.runs.recipe.accelerate_config import (
    MACHINE_KEYS,
    accelerate_settings,
    check_fsdp,
    data_parallel_sizes,
    fsdp_settings,
)
from loco_hf.runs.recipe.layers import (
    FORMAT_VERSION,
    SHORTHANDS,
    all_kinds,
    command_line_layer,
    earlier_run_layer,
    environment_layer,
    file_layers,
    find_recipe,
    is_off,
    merge,
    names_in,
)
from loco_hf.runs.recipe.lora import lora_spec
from loco_hf.runs.recipe.resumed import keep_prompt_format
from loco_hf.runs.recipe.schema import (
    SECTIONS,
    DataSpec,
    LoraSpec,
    ModelSpec,
    dataclass_kinds,
    top_level_kinds,
)
from loco_hf.runs.recipe.settings import (
    is_option,
    kinds_of,
    located,
    typed,
    typed_section,
    unknown_key,
)
from loco_hf.spelling import did_you_mean

MAX_BATCH = 10_000_000
RESOLVED_NAME = "resolved_recipe.yaml"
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


@dataclass(frozen=True)
class Machines:
    """The machines on which `loco train` starts workers, under Accelerate's names for the settings.

    `num_processes` counts the processes of all machines together.
    """

    num_processes: int | None = None
    num_machines: int = 1
    machine_rank: int = 0
    main_process_ip: str | None = None
    main_process_port: int | None = None


@dataclass(frozen=True)
class Recipe:
    """A training run, fully specified except for the number of processes.

    `training` holds the keyword arguments of TrainingArguments. `notes` are lines to show to the user.
    `given` names the settings that the command line or the launcher gave. A run without a recipe file
    `needs_picks` until it is loaded again with the options that were `picked` for it.
    """

    name: str
    model: ModelSpec
    data: DataSpec
    lora: LoraSpec | None
    loco: LoCoConfig | None
    training: dict[str, Any]
    machines: Machines
    global_batch_size: int | None
    resume_from_checkpoint: bool | str
    overwrite_output_dir: bool
    baseline: bool
    paper: str | None
    notes: tuple[str, ...] = ()
    given: frozenset[str] = field(default=frozenset(), compare=False)
    needs_picks: bool = False
    picked: tuple[str, ...] = ()

    @property
    def output_dir(self) -> Path:
        """Return the folder that the run writes to."""
        return Path(self.training["output_dir"])

    def training_for(self, world_size: int) -> dict[str, Any]:
        """Return `training` with the batch, and under HSDP the mesh, split over `world_size` processes."""
        return self.training | self._batch_for(world_size) | self._mesh_for(world_size)

    def _mesh_for(self, world_size: int) -> dict[str, Any]:
        if not (sizes := self.training.get("parallelism_config")):
            return {}
        replicas = sizes.get("dp_replicate_size") or max(1, world_size // sizes["dp_shard_size"])
        shards = sizes.get("dp_shard_size") or max(1, world_size // replicas)
        if replicas * shards != world_size:
            raise LoCoError(
                f"`parallelism_config` asks for {replicas} x {shards} processes, not {world_size}."
            )
        return {"parallelism_config": {"dp_replicate_size": replicas, "dp_shard_size": shards}}

    def _batch_for(self, world_size: int) -> dict[str, int]:
        if self.global_batch_size is None:
            return {}
        per_process, rest = divmod(self.global_batch_size, world_size)
        if rest:
            raise LoCoError(
                f"A `global_batch_size` of {self.global_batch_size} cannot be split over {world_size} "
                f"processes. Use a multiple such as --global_batch_size {(per_process + 1) * world_size}."
            )
        most = min(per_process, self.training.get("per_device_train_batch_size", 8))
        size = next(size for size in range(most, 0, -1) if per_process % size == 0)
        return {"per_device_train_batch_size": size, "gradient_accumulation_steps": per_process // size}

    def resolved(self, world_size: int) -> dict[str, Any]:
        """Return all settings as plain values which, saved as YAML, are a recipe for the same run."""
        model = {key: value for key, value in dataclasses.asdict(self.model).items() if value}
        model.pop("trust_remote_code", None)  # Only the command line may allow code to run.
        training = {key: value for key, value in self.training_for(world_size).items() if key != "hub_token"}
        return {
            "format_version": FORMAT_VERSION,
            **model,
            "data": dataclasses.asdict(self.data),
            "lora": self.lora and self.lora.to_dict(),
            "loco": self.loco and self.loco.to_dict(),
            "num_processes": world_size,
            **training,
        }


def load_recipe(
    recipe: str | None,
    overrides: Sequence[str] = (),
    *,
    picked: Sequence[str] | None = None,
    baseline: bool = False,
    stock: bool = False,
    environ: Mapping[str, str] | None = None,
) -> Recipe:
    """Read a recipe by its path or its shipped name.

    `LOCO_*` variables override the file, and the command-line arguments in `overrides` override both.
    `baseline` gives the same run with 16-bit communication, and `stock` the same run without LoCo.

    With no `recipe`, the options in `picked` take the file's place. If the run is being resumed, the settings
    that it began with do, since another machine might pick others.
    """
    environ = os.environ if environ is None else environ
    path = None if recipe is None else find_recipe(recipe)
    asked = command_line_layer(overrides)
    _refuse_unknown(asked)
    given = names_in(asked)
    name = _name(path) if path else _name_without_recipe(asked)
    suffix = "-baseline" if baseline else "-stock" if stock else ""
    earlier = None if path else _earlier_recipe(asked, f"outputs/{name}{suffix}")
    notes = [f"The settings are those of the run that is resumed, from {earlier}."] if earlier else []
    if path:
        settings = file_layers(path)
    else:
        settings = earlier_run_layer(earlier) if earlier else command_line_layer(picked or ())
    if not is_off(settings.get("loco")):
        settings = merge(settings, environment_layer(environ))
    inherited, settings = settings, merge(settings, asked)
    if _prompt_template(inherited) and not _prompt_template(settings) and "data.prompt_template" not in given:
        notes.append(
            f"Note: the recipe's prompt, {str(_prompt_template(inherited))!r}, belongs to its own data and is "
            "not used for yours. --data.prompt_template sets one."
        )
    _refuse_unknown(settings)

    sections = {name: settings.pop(name, None) for name in SECTIONS}
    values = _with_launch_settings(settings, asked, environ)
    loco = None if stock else _loco_config(sections["loco"], baseline)
    output_dir = values.get("output_dir") or f"outputs/{name}"
    if "output_dir" not in asked and suffix:
        output_dir = output_dir.rstrip("/") + suffix
    values["output_dir"] = os.path.expanduser(output_dir)
    values["report_to"] = [to for to in values.get("report_to", []) if str(to).lower() != "none"]
    data = keep_prompt_format(_data_spec(sections["data"]), values)
    _check_values(values, data)
    if loco and loco.local_steps:
        _check_local_steps(values)
    lora = lora_spec(sections["lora"])
    if lora and values.get("model_config"):
        notes.append(
            "Warning: LoRA saves only the adapter, and `model_config` makes a new, random model under it."
        )
    return Recipe(
        name=name,
        model=ModelSpec(**{key: values.pop(key) for key in dataclass_kinds(ModelSpec) if key in values}),
        data=data,
        lora=lora,
        loco=loco,
        machines=Machines(**{key: values.pop(key) for key in MACHINE_KEYS if key in values}),
        global_batch_size=values.pop("global_batch_size", None),
        resume_from_checkpoint=values.pop("resume_from_checkpoint", None) or False,
        overwrite_output_dir=values.pop("overwrite_output_dir", False),
        baseline=baseline,
        paper=values.pop("paper", None),
        notes=(*notes, *values.pop("notes", ())),
        given=frozenset(given | _given_by_launcher(values, environ)),
        needs_picks=not (path or earlier) and picked is None,
        picked=tuple(picked or ()),
        training=values,
    )


def _with_launch_settings(
    settings: dict[str, Any], asked: dict[str, Any], environ: Mapping[str, str]
) -> dict[str, Any]:
    """Return the top-level settings, converted to their types and merged over the Accelerate config."""
    own_fsdp = fsdp_settings(settings.pop("fsdp_config", {}))
    values = typed_section(settings, top_level_kinds())
    given = "accelerate_config" in asked
    launch = accelerate_settings(values.pop("accelerate_config", None), given, environ)
    fsdp_config = launch.pop("fsdp_config", {}) | own_fsdp
    if given:
        # The user's own launch file outranks the recipe, though not the rest of the command line.
        values |= {key: launch[key] for key in (*MACHINE_KEYS, "fsdp") if key in launch and key not in asked}
    if values.get("bf16") or values.get("fp16"):
        launch = {key: value for key, value in launch.items() if key not in ("bf16", "fp16")}
    if values.get("deepspeed"):
        launch["fsdp"] = False
    values = {"fsdp": bool(fsdp_config)} | launch | values
    if values["fsdp"]:
        check_fsdp(fsdp_config)
        values["fsdp_config"] = fsdp_config
    elif "fsdp_config" in asked or (own_fsdp and "fsdp" not in settings and not given):
        raise LoCoError("This run uses DDP, so `fsdp_config` would do nothing. Add --fsdp true.")
    if values.get("parallelism_config"):
        values["parallelism_config"] = data_parallel_sizes(values["parallelism_config"])
    return values


def _name(path: Path) -> str:
    root, path = shipped_dir("recipes").resolve(), path.resolve()
    return path.relative_to(root).with_suffix("").as_posix() if path.is_relative_to(root) else path.stem


def _name_without_recipe(asked: dict[str, Any]) -> str:
    """Name a run after its model and its data, as in "SmolLM2-135M-Instruct-chats"."""
    model = asked.get("model_name_or_path") or asked.get("model_config")
    data = asked["data"].get("path") if isinstance(asked.get("data"), dict) else None
    if not (model and data):
        raise LoCoError(
            "Give a model and data, as in `loco train --model HuggingFaceTB/SmolLM2-135M-Instruct --data "
            "chats.jsonl`, or a recipe, as in `loco train quickstart`."
        )
    model = model.get("model_type", "") if isinstance(model, dict) else model
    model, data = (os.path.basename(os.path.abspath(str(each))) for each in (model, data))
    return re.sub(r"[^\w.]+", "-", f"{model}-{data.partition('.')[0]}").strip("-.")[:96] or "run"


def _earlier_recipe(asked: dict[str, Any], default_output_dir: str) -> Path | None:
    """Return the resolved recipe of the run that is being resumed, if there is one."""
    resume = _typed_option(asked, "resume_from_checkpoint")
    if isinstance(resume, str):
        folder = Path(resume).expanduser().absolute().parent
    else:
        folder = Path(_typed_option(asked, "output_dir") or default_output_dir).expanduser()
    return folder / RESOLVED_NAME if resume and os.path.isfile(folder / RESOLVED_NAME) else None


def _prompt_template(settings: dict[str, Any]) -> str | None:
    """Return the settings' `data.prompt_template`, if it adds anything to the prompt."""
    template = settings["data"].get("prompt_template") if isinstance(settings.get("data"), dict) else None
    return template if isinstance(template, str) and "{prompt}" in template != "{prompt}" else None


def _typed_option(asked: dict[str, Any], key: str) -> Any:
    return typed(key, asked[key], top_level_kinds()[key]) if key in asked else None


def _given_by_launcher(values: dict[str, Any], environ: Mapping[str, str]) -> set[str]:
    """Return which of the precision and the wrapper an Accelerate or DeepSpeed config has settled."""
    deepspeed = values.get("deepspeed") or environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true"
    return {"bf16", "fp16"}.intersection(values) | ({"fsdp"} if values["fsdp"] or deepspeed else set())


def _refuse_unknown(settings: dict[str, Any]) -> None:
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


def _data_spec(section: Any) -> DataSpec:
    values = typed_section(section, dataclass_kinds(DataSpec), "data.") if isinstance(section, dict) else {}
    if "path" not in values:
        raise LoCoError("A recipe needs `data.path`: a file, a folder or the Hub id of a data set.")
    return DataSpec(**values)


def _loco_config(section: Any, baseline: bool) -> LoCoConfig | None:
    if not isinstance(section, dict):
        # An empty `loco:` has the defaults; only false or null turns LoCo off.
        if section and not typed("loco", section, kinds_of("bool | dict | None")) and not baseline:
            return None
        section = {}
    values = typed_section(section, dataclass_kinds(LoCoConfig), "loco.")
    try:
        config = LoCoConfig(**values)
    except ValueError as error:
        culprit = next((value for key, value in section.items() if f"`{key}`" in str(error)), None)
        raise LoCoError(f"{located(culprit)}{error}") from None
    if not baseline:
        return config
    synchronous = {name: getattr(LoCoConfig, name) for name in LOCAL_SETTINGS}
    return dataclasses.replace(config, bits=16, weight_bits=None, **synchronous)


def _check_values(values: dict[str, Any], data: DataSpec) -> None:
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


def _check_local_steps(values: dict[str, Any]) -> None:
    """Refuse local steps under a wrapper that LoCo would refuse only after the model has loaded."""
    hybrid = values.get("parallelism_config") and values.get("fsdp_config", {}).get("version", 2) == 2
    if values.get("deepspeed") or (values["fsdp"] and not hybrid):
        raise LoCoError(
            "`loco.local_steps` needs a whole model on each node, under DDP or FSDP2's HSDP. Use --fsdp false; or "
            "for HSDP, --parallelism_config.dp_shard_size with the processes of one node."
        )
