"""Loading of a recipe, which merges and checks its files, the environment and the command line.

This module does not import torch.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

from loco_hf.config import LOCAL_SETTINGS, LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.accelerate_config import (
    MACHINE_KEYS,
    accelerate_settings,
    check_fsdp,
    data_parallel_sizes,
    fit_replicas_to_machines,
    fsdp_settings,
)
from loco_hf.runs.recipe.checks import check_local_steps, check_values, refuse_unknown
from loco_hf.runs.recipe.layers import (
    DroppedPrompt,
    command_line_layer,
    environment_layer,
    is_off,
    merge,
    names_in,
)
from loco_hf.runs.recipe.lora import lora_spec
from loco_hf.runs.recipe.recipe import Machines, Recipe
from loco_hf.runs.recipe.resumed import keep_prompt_format
from loco_hf.runs.recipe.schema import (
    SECTIONS,
    DataSpec,
    ModelSpec,
    dataclass_kinds,
    top_level_kinds,
)
from loco_hf.runs.recipe.settings import (
    kinds_of,
    located,
    typed,
    typed_section,
)
from loco_hf.runs.recipe.starting import find_start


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

    With no `recipe`, the options in `picked` take the file's place.
    """
    environ = os.environ if environ is None else environ
    asked = command_line_layer(overrides)
    refuse_unknown(asked)
    suffix = "-baseline" if baseline else "-stock" if stock else ""
    start = find_start(recipe, asked, picked, suffix)
    settings = start.settings
    if not is_off(settings.get("loco")):
        settings = merge(settings, environment_layer(environ))
    settings = merge(settings, asked)
    refuse_unknown(settings)

    sections = {name: settings.pop(name, None) for name in SECTIONS}
    values = _with_launch_settings(settings, asked, environ)
    loco = None if stock else _loco_config(sections["loco"], baseline)
    output_dir = values.get("output_dir") or f"outputs/{start.name}"
    if "output_dir" not in asked and suffix:
        output_dir = output_dir.rstrip("/") + suffix
    values["output_dir"] = os.path.expanduser(output_dir)
    values["report_to"] = [to for to in values.get("report_to", []) if str(to).lower() != "none"]
    data = keep_prompt_format(_data_spec(sections["data"]), values)
    check_values(values, data)
    if loco and loco.local_steps:
        check_local_steps(values)
    lora = lora_spec(sections["lora"])
    notes = [*start.notes, *values.pop("notes", ()), *_dropped_prompt(sections["data"], data)]
    if lora and values.get("model_config"):
        notes.append("Warning: LoRA saves only the adapter, so the new, random model under it will be lost.")
    return Recipe(
        name=start.name,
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
        notes=tuple(notes),
        given=frozenset(names_in(asked) | _given_by_launcher(values, environ)),
        needs_picks=start.needs_picks,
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
        values |= {
            key: launch[key]
            for key in (*MACHINE_KEYS, "fsdp", "deepspeed")
            if key in launch and key not in asked
        }
    fit_replicas_to_machines(launch, values)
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


def _dropped_prompt(section: dict[str, Any], data: DataSpec) -> list[str]:
    """Return a note if new data has replaced data that had a prompt of its own."""
    template = section.get("prompt_template")
    if not isinstance(template, DroppedPrompt) or data.prompt_template is not None:
        return []
    return [
        f"Note: the recipe's prompt, {template.was!r}, belongs to its own data and is not used for yours. "
        "--data.prompt_template sets one."
    ]


def _given_by_launcher(values: dict[str, Any], environ: Mapping[str, str]) -> set[str]:
    """Return which of the precision and the wrapper an Accelerate or DeepSpeed config has settled."""
    deepspeed = values.get("deepspeed") or environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true"
    return {"bf16", "fp16"}.intersection(values) | ({"fsdp"} if values["fsdp"] or deepspeed else set())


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
    return dataclasses.replace(config, bits=16, weight_bits=None, column_scales=None, **synchronous)
