"""Building of lm-eval's tasks, each with its own number of shots."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lm_eval.tasks import TaskManager

from loco_hf.errors import LoCoError
from loco_hf.runs.files.shipped import shipped_dir
from loco_hf.spelling import did_you_mean


def task_manager(names: Sequence[str], include_path: Sequence[Path], metadata: dict[str, Any]) -> TaskManager:
    """Return an lm-eval task manager that knows all of `names`, and passes `metadata` to each task."""
    paths: list[str | Path] = [shipped_dir("evaluation") / "tasks", *include_path]
    manager = TaskManager(include_path=paths, include_defaults=False, metadata=metadata)
    # Indexing lm-eval's own thousands of tasks takes many seconds, so local tasks go without.
    if not set(names) <= set(manager.all_subtasks):
        manager = TaskManager(include_path=paths, metadata=metadata)
    for name in names:
        if name not in manager.task_index:
            raise LoCoError(f"lm-eval has no task `{name}`.{did_you_mean(name, manager.all_tasks)}")
    return manager


def runs_generated_code(manager: TaskManager, name: str) -> bool:
    """Return whether a task or group runs code that the model writes.

    This reads only the index, since merely building such a task fetches and runs its metric.
    """
    return any(config.get("unsafe_code") for config in _configs(manager, name, set()))


def _configs(manager: TaskManager, item: Any, seen: set[str]) -> Iterator[Mapping[str, Any]]:
    """Yield the settings of a task, group or tag, and of all that it contains."""
    if isinstance(item, list):
        for member in item:
            yield from _configs(manager, member, seen)
    elif isinstance(item, dict):
        yield item
        yield from _configs(manager, [item.get("group"), item.get("task")], seen)
    elif item in manager.task_index and item not in seen:
        seen.add(item)
        entry = manager.task_index[item]
        yield from _configs(manager, entry.cfg or sorted(entry.tags), seen)


def build_tasks(
    manager: TaskManager, shots: Mapping[str, int | None], *, allow_code: bool, own_length: bool = True
) -> list[Any]:
    """Return the tasks and groups with their data loaded, so that a fault in it shows before the model loads.

    Without `own_length`, a task's `max_length` is dropped, since it would win over the user's limit.
    """
    if allow_code:
        os.environ["HF_ALLOW_CODE_EVAL"] = "1"  # the metric's own consent switch
    built: list[Any] = []
    owners: dict[str, str] = {}
    for name, count in shots.items():
        try:
            loaded = manager.load([name])
        except (ImportError, AssertionError) as error:  # minerva_math asserts its parser's version.
            raise LoCoError(f"Task `{name}` cannot be set up here: {error}") from error
        except OSError as error:
            cause = str(error).strip().partition("\n")[0][:200]
            raise LoCoError(
                f"Cannot fetch the data of task `{name}` ({cause}). "
                "Without the Hub, use a local task: see `loco eval --list`."
            ) from error
        for leaf, task in loaded["tasks"].items():
            if owners.setdefault(leaf, name) != name:
                raise LoCoError(f"`{owners[leaf]}` and `{name}` both contain `{leaf}`. Drop one of them.")
            # As in lm-eval, a task that fixes its shots at 0 has no examples to show.
            if count is not None and task.get_config("num_fewshot") != 0:
                task.set_config("num_fewshot", count)
            if not own_length:
                (task.get_config("generation_kwargs") or {}).pop("max_length", None)
        groups = loaded.get("groups", {})
        built += [groups[name]] if name in groups else loaded["tasks"].values()
    return built
