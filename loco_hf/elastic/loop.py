"""Recovery in a loop of the user's own, under Accelerate or in plain torch."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch.optim.lr_scheduler import LRScheduler

from loco_hf.adapters.local.training import LocalSteps
from loco_hf.adapters.private import require
from loco_hf.comm import world
from loco_hf.elastic import FOLDER_NAME, settings
from loco_hf.elastic.data import Place
from loco_hf.elastic.keeper import Keeper, Request, Stateful
from loco_hf.errors import LoCoError


class LoopRecovery:
    """Restores a loop's state, and keeps it from then on."""

    def __init__(
        self, local: LocalSteps, accelerator: Any, place: Place, schedule: Stateful, request: Request
    ) -> None:
        """Restore the snapshot, with the data's `place` and the reset `schedule`. All ranks must call it."""
        objects = list(request.objects)
        if accelerator is not None:
            require(accelerator, "_custom_objects")
            objects += [
                each
                for each in accelerator._custom_objects
                if not any(each is own for own in request.objects)
            ]
        _check_schedulers(local, objects)
        root = request.root or Path(getattr(accelerator, "project_dir", None) or ".", FOLDER_NAME)
        self._local, self._place = local, place
        self.keeper = Keeper(
            local.config, local.model, root, settings.of_optimizers(local.optimizers) | request.settings
        )
        # By the time of a snapshot, the loop has taken the next step's first batch.
        self._place_after_step = dataclasses.replace(place)
        try:
            self.keeper.attach(local, [self._place_after_step, schedule, *objects])
        except BaseException:
            self.keeper.close()
            raise
        place.load_state_dict(self._place_after_step.state_dict())
        self._has_looked_at_loader = False

    def after_step(self) -> None:
        """Note how far the data has come."""
        self._place_after_step.load_state_dict(self._place.state_dict())
        if not self._has_looked_at_loader and self._local.shared_loader() and not self._place.rows:
            world.warn(
                "LoCo does not know this loop's place in its data, so a restart would read it from the beginning. "
                "Take the batches from the plugin's `batches(loader)`, unless the loop finds its place by itself."
            )
        self._has_looked_at_loader = True


def _check_schedulers(local: LocalSteps, objects: Sequence[Stateful]) -> None:
    """Refuse a learning rate that a restart would silently change."""
    schedulers = [
        each for each in (*local.schedulers(), *objects) if isinstance(_unwrapped(each), LRScheduler)
    ]
    if any(getattr(each, "step_with_optimizer", False) and not each.split_batches for each in schedulers):
        raise LoCoError(
            "A scheduler that Accelerate has prepared steps once for each process, so it would jump when their number "
            "changes. Leave it out of prepare(), give it the number of optimizer steps, and pass it to recover()."
        )
    groups = (group for optimizer in local.optimizers for group in optimizer.param_groups)
    if not schedulers and any("initial_lr" in group for group in groups):
        raise LoCoError(
            "The optimizer has a scheduler, which a restart would take back to its first step. Pass it too, as in "
            "loco_hf.recover(plugin, scheduler)."
        )


def _unwrapped(scheduler: Any) -> Any:
    return getattr(scheduler, "scheduler", scheduler)
