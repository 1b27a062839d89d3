"""Detection of the launcher that started this process, from its environment variables."""

import os
from collections.abc import Mapping

from loco_hf.errors import LoCoError

_TASK_COUNTS = ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "WORLD_SIZE")


def is_worker(environ: Mapping[str, str] = os.environ) -> bool:
    """Return whether a launcher has already given this process a rank."""
    return all(name in environ for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_ADDR"))


def check_not_alone(environ: Mapping[str, str] = os.environ) -> None:
    """Raise an error if this is one of several processes that would each train alone."""
    if is_worker(environ):
        return
    for name in _TASK_COUNTS:
        if environ.get(name, "").isdigit() and int(environ[name]) > 1:
            raise LoCoError(
                f"{name} is {environ[name]}, but RANK, LOCAL_RANK, WORLD_SIZE and MASTER_ADDR are not all "
                "set, so each process would train alone. On each machine, start one torchrun or one "
                "`loco train --num_machines N --machine_rank I --main_process_ip HOST`."
            )


def dropped_by_accelerate(environ: Mapping[str, str] = os.environ) -> bool:
    """Return whether `accelerate launch` was asked for several processes and started only this one.

    It does that for a MULTI_CPU config, without a message.
    """
    return not is_worker(environ) and "ACCELERATE_USE_CPU" in environ and "MASTER_ADDR" in environ
