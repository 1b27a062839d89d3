"""The Trainer's own state: capturing it for a snapshot, and writing it as the checkpoint of a restart."""

import dataclasses
import json
import os
import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_callback import ExportableState
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from loco_hf.comm import world
from loco_hf.elastic.folder import NodeFolder
from loco_hf.elastic.search import Start
from loco_hf.errors import LoCoError


def capture(trainer: Any) -> dict[str, Any]:
    """Return what the Trainer would write to `trainer_state.json` now."""
    state = {field.name: getattr(trainer.state, field.name) for field in dataclasses.fields(trainer.state)}
    exported: dict[str, list[Any]] = {}
    for each in (*trainer.callback_handler.callbacks, trainer.control):
        if isinstance(each, ExportableState):
            exported.setdefault(type(each).__name__, []).append(each.state())
    callbacks = {name: each if len(each) > 1 else each[0] for name, each in exported.items()}
    # Copies, since the header is written in the background.
    state["stateful_callbacks"] = json.loads(json.dumps(state["stateful_callbacks"] | callbacks, default=str))
    state["log_history"] = list(state["log_history"])
    return state


def to_resume(saved: Mapping[str, Any], start: Start, arguments: Any) -> dict[str, Any]:
    """Return the `saved` state with the change of nodes in its log. All ranks must call it."""
    state = dict(saved)
    if start.lost or start.joined:
        counts = {"loco/nodes_lost": len(start.lost), "loco/nodes_joined": len(start.joined)}
        entry = {"step": state["global_step"], "loco/nodes": len(start.nodes), **counts}
        state["log_history"] = [*state["log_history"], entry]
    _find_best_checkpoint(state, arguments)
    return state


def write_checkpoint(state: Mapping[str, Any], own: NodeFolder, undo: ExitStack) -> str:
    """Return a new checkpoint folder that holds `state` alone, and lasts until `undo` is closed."""
    problem = None
    # The disk may be full, and the two temporary folders are often in memory.
    for parent in (own.path, os.environ.get("TMPDIR") or "/tmp", "/dev/shm"):
        root = Path(parent, f"resume-{own.path.name}-rank-{own.local_rank}")
        try:
            # A killed worker has left its own here.
            shutil.rmtree(root, ignore_errors=True)
            root.mkdir(mode=0o700, parents=True)
            undo.callback(shutil.rmtree, root, ignore_errors=True)
            (folder := root / f"{PREFIX_CHECKPOINT_DIR}-{state['global_step']:d}").mkdir()
            (folder / TRAINER_STATE_NAME).write_text(json.dumps(state), encoding="utf-8")
            return str(folder)
        except OSError as error:
            problem = problem or error
    raise LoCoError(f"There is no room for the Trainer's state ({problem}). Make some, and start again.")


def _find_best_checkpoint(state: dict[str, Any], arguments: Any) -> None:
    """Point the state to this node's copy of the best checkpoint, or forget that if the first rank has none."""
    best = Path(arguments.output_dir, f"{PREFIX_CHECKPOINT_DIR}-{state.get('best_global_step') or 0:d}")
    own = bool(state["best_model_checkpoint"]), (best / TRAINER_STATE_NAME).is_file()
    had_best, has_best = zip(*world.all_gather_object(own), strict=True)
    state["best_model_checkpoint"] = str(best) if has_best[0] and has_best[world.rank()] else None
    is_needed = state["best_metric"] is not None and (any(had_best) or arguments.load_best_model_at_end)
    if is_needed and not has_best[0]:
        world.warn(
            f"LoCo: the best checkpoint so far, {best}, is not on the node that is now the first. The best model "
            "will be chosen from the checkpoints that come after this restart."
        )
        state["best_metric"] = state["best_global_step"] = None
