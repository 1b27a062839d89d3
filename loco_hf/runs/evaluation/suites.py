"""The suites of tasks that a model can be scored on, and the tasks that read a local file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from loco_hf.errors import LoCoError
from loco_hf.runs.files.shipped import shipped_dir
from loco_hf.runs.files.text import read_text
from loco_hf.spelling import did_you_mean

SUITE_VERSION = 1
MAX_SUITE_BYTES = 64 * 1024


@dataclass(frozen=True)
class Suite:
    """A list of lm-eval tasks, each with its number of shots."""

    description: str
    shots: dict[str, int | None]  # by task or group; None keeps the task's own


def suite_names() -> list[str]:
    """List the suites that ship with the package."""
    return sorted(path.stem for path in (shipped_dir("evaluation") / "suites").glob("*.yaml"))


def local_tasks() -> dict[str, dict[str, Any]]:
    """Return the metadata of each task that reads a local file."""
    paths = sorted((shipped_dir("evaluation") / "tasks").glob("*.yaml"))
    # BaseLoader reads a `!function` tag as plain text.
    return {path.stem: yaml.load(read_text(path), yaml.BaseLoader)["metadata"] for path in paths}


def load_suite(name: str) -> Suite:
    """Load a shipped suite by name, or a file of the same form.

    That form is an lm-eval group that gives only names and shots.
    """
    path = shipped_dir("evaluation") / "suites" / f"{name}.yaml" if name in suite_names() else Path(name)
    if not path.is_file():
        raise LoCoError(
            f"No suite or file {name!r}. The suites are {', '.join(suite_names())}.{did_you_mean(name, suite_names())}"
        )
    try:
        content = yaml.load(read_text(path, max_bytes=MAX_SUITE_BYTES), _SuiteLoader)
        _check_keys(content, ("group", "task", "metadata"))
        metadata = content.get("metadata") or {}
        _check_keys(metadata, ("version", "description"))
        if str(metadata.get("version", SUITE_VERSION)) not in (f"{SUITE_VERSION}", f"{SUITE_VERSION}.0"):
            raise ValueError(f"its version is {metadata['version']}, and this loco-hf reads {SUITE_VERSION}")
        if not isinstance(content.get("task"), list) or not content["task"]:
            raise ValueError("`task` must be a list of tasks")
        shots: dict[str, int | None] = {}
        for task, count in map(_read_entry, content["task"]):
            if task in shots:
                raise ValueError(f"{task} is listed twice")
            shots[task] = count
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise LoCoError(
            f"{path} is not a suite: {cause}{'' if cause.endswith(('.', '?')) else '.'}"
        ) from None
    return Suite(str(metadata.get("description", "")), shots)


class _SuiteLoader(yaml.BaseLoader):
    """A YAML loader that reads every value as text, and refuses a repeated key where PyYAML keeps the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        mapping = super().construct_mapping(node, deep)
        if len(mapping) < len(node.value):
            raise ValueError(f"a key is given twice in the mapping at line {node.start_mark.line + 1}")
        return mapping


def _read_entry(entry: Any) -> tuple[str, int | None]:
    if isinstance(entry, str):
        return entry, None
    _check_keys(entry, ("task", "group", "num_fewshot"))
    name, shots = entry.get("task", entry.get("group")), entry.get("num_fewshot")
    if not isinstance(name, str):
        raise ValueError("each entry needs a name, as in `- {task: gsm8k, num_fewshot: 8}`")
    if shots is not None and not (isinstance(shots, str) and shots.isdecimal()):
        raise ValueError(f"`num_fewshot` of {name} must be a whole number")
    return name, None if shots is None else int(shots)


def _check_keys(mapping: Any, known: tuple[str, ...]) -> None:
    if not isinstance(mapping, dict):
        raise ValueError(f"expected a mapping with the keys {', '.join(known)}")
    for key in mapping:
        if key not in known:
            raise ValueError(f"unknown key `{key}`.{did_you_mean(key, known)}")
