"""`recover`, with which a run under `elastic=True` goes on after its workers have been restarted."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from loco_hf.elastic.keeper import Request
from loco_hf.elastic.settings import as_json
from loco_hf.errors import LoCoError
from loco_hf.plugin import LoCoPlugin


def recover(
    owner: Any,
    *objects: Any,
    folder: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Any:
    """Find the newest state that the nodes hold, and send it to those that lack it. Call it on every rank.

    Args:
        owner: A Trainer that has a `LoCoCallback`, or an installed `LoCoPlugin`.
        objects: What else to keep, each with `state_dict` and `load_state_dict`, such as a loop's scheduler.
        folder: Where this node keeps its snapshots. By default it is `_loco-snapshots` in the Trainer's `output_dir`,
            in the Accelerator's `project_dir`, or else in the working folder.
        settings: Further values that make this run what it is, by name, such as its data's version. A node or a
            snapshot with other values is refused.

    Returns:
        None at a run's first start. After that, for a Trainer, a checkpoint to pass as `resume_from_checkpoint`. For a
        plugin, whose state is restored at once, the number of optimizer steps that have been taken.
    """
    for each in objects:
        if not (hasattr(each, "state_dict") and hasattr(each, "load_state_dict")):
            raise TypeError(f"recover() keeps objects with state_dict() and load_state_dict(); got {each!r}.")
    root = None if folder is None else Path(os.path.expanduser(folder))
    request = Request(objects, root, as_json(settings or {}))
    if isinstance(owner, LoCoPlugin):
        return owner._recover(request)
    from loco_hf.callback import LoCoCallback

    callbacks = getattr(getattr(owner, "callback_handler", None), "callbacks", None)
    if callbacks is None:
        raise TypeError(f"recover() takes a Trainer or a LoCoPlugin; got {type(owner).__name__}.")
    callback = next((each for each in callbacks if isinstance(each, LoCoCallback)), None)
    if callback is None:
        raise LoCoError(
            "This Trainer has no LoCoCallback. Before recover(), call "
            "trainer.add_callback(LoCoCallback(LoCoConfig(local_steps=8, elastic=True)))."
        )
    return callback._recover(owner, request)
