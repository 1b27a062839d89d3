"""Starting of workers through torch's launcher."""

import json
import logging
import os
import shutil
import signal
import sys
import threading
import time
import uuid
from collections.abc import Sequence

from loco_hf.elastic import FOLDER_NAME
from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.recipe import Machines, Recipe
from loco_hf.runs.training.elastic import launch_elastically
from loco_hf.runs.training.record import STOPPED_NAME

STOPPED_STATUS = 128 + signal.SIGTERM

_LAUNCHER_PID = "LOCO_HF_LAUNCHER_PID"
_PREPARED_DATA = "LOCO_HF_PREPARED_DATA"
_PICKED_OPTIONS = "LOCO_HF_PICKED_OPTIONS"
# As `-m MODULE`, but a file in the working folder, such as datasets.py, cannot shadow a package.
_WORKER = "import sys; sys.path[:] = filter(None, sys.path); from {} import main; sys.exit(main())"


class WorkerFailed(LoCoError):
    """The worker of this `rank` ended with the exit `status`, which is negative for a signal."""

    def __init__(self, rank: int, status: int) -> None:
        killed = f"Worker {rank} was killed, most often for lack of memory."
        failed = f"Worker {rank} failed with status {status}; the cause is above."
        super().__init__(killed if status == -signal.SIGKILL else failed)
        self.status = status


def gpu_count(recipe: Recipe) -> int:
    """Return how many GPUs of this machine the recipe may use."""
    import torch

    usable = torch.accelerator.is_available() and not recipe.training.get("use_cpu")
    return torch.accelerator.device_count() if usable else 0


def uses_cpu(gpus: int, processes_here: int) -> bool:
    """Return whether this machine's processes run on the CPU.

    Processes cannot share a GPU, so with a single GPU, several processes run on the CPU.
    """
    if gpus > 1 and processes_here > gpus:
        raise LoCoError(
            f"{processes_here} processes on this machine, but {gpus} GPUs. Lower --num_processes."
        )
    return gpus < processes_here


def world_size(recipe: Recipe, gpus: int) -> int:
    """Return the number of processes: the recipe's, or else one for each GPU, or else two on the CPU."""
    machines = recipe.machines
    count = machines.num_processes or (gpus or 2) * machines.num_machines
    if count % machines.num_machines or machines.machine_rank >= machines.num_machines:
        raise LoCoError(
            f"`num_processes` ({count}) counts all machines, so it must be a multiple of `num_machines` "
            f"({machines.num_machines}), and `machine_rank` ({machines.machine_rank}) must be below that."
        )
    if machines.num_machines > 1 and not machines.main_process_ip:
        raise LoCoError("Several machines need --main_process_ip, the address of machine 0.")
    return count


def machine_count(recipe: Recipe, processes: int) -> int:
    """Return how many machines share the `processes`, by the launcher's variables or else by the recipe."""
    here = os.environ.get("LOCAL_WORLD_SIZE")
    return max(1, processes // int(here)) if here else recipe.machines.num_machines


def launch_workers(recipe: Recipe, count: int, arguments: Sequence[str], folders: list[str | None]) -> int:
    """Run this machine's workers of `python -m loco_hf.train ARGUMENTS`, and return an exit status.

    `folders` hold the tokenized data, if it has been prepared.
    """
    os.environ[_PREPARED_DATA] = json.dumps(folders)
    os.environ[_PICKED_OPTIONS] = json.dumps(recipe.picked)
    if recipe.training.get("enable_jit_checkpoint"):
        # torch would kill the workers 30 s after SIGTERM, in the middle of a step or of the checkpoint.
        os.environ.setdefault("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", str(recipe.training.get("ddp_timeout", 1800)))
    if recipe.loco and recipe.is_elastic:
        os.environ["TORCH_DISABLE_SHARE_RDZV_TCP_STORE"] = "1"
        os.environ["LOCO_ELASTIC_TIMEOUT"] = str(recipe.loco.elastic_timeout)
    try:
        status = start_workers("loco_hf.train", arguments, recipe.machines, count, recipe.is_elastic)
    except WorkerFailed as failure:
        if failure.status != STOPPED_STATUS:
            raise
        return STOPPED_STATUS  # The signal went to a worker or to another machine.
    if recipe.is_elastic and not status:
        # Not before, since the workers may be restarted until the last of them has exited.
        shutil.rmtree(recipe.output_dir / FOLDER_NAME, ignore_errors=True)
    if status and not (recipe.output_dir / STOPPED_NAME).exists():
        way_on = "--resume_from_checkpoint true continues from the last checkpoint"
        print(f"\nStopped. {'The same command continues' if recipe.is_elastic else way_on}.", file=sys.stderr)
    return status


def start_workers(
    module: str, arguments: Sequence[str], machines: Machines, count: int, elastic: bool = False
) -> int:
    """Run the `main` of `module` in those of the `count` workers that belong to this machine.

    The result is 0, or the exit status for the signal that stopped them. A worker's failure raises
    `WorkerFailed`. With `elastic`, the workers are first restarted many times, on whichever machines are there.
    """
    from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs, SignalException
    from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
    from torch.distributed.launcher.api import LaunchConfig, elastic_launch

    here = count // machines.num_machines
    no_log_files = DefaultLogsSpecs(log_dir=os.devnull)
    config = LaunchConfig(machines.num_machines, machines.num_machines, here, no_log_files, max_restarts=0)
    if machines.num_machines == 1:  # On a free port, so that runs can share a machine.
        config.rdzv_backend, config.run_id = "c10d", uuid.uuid4().hex
        config.local_addr, config.rdzv_endpoint = "127.0.0.1", "127.0.0.1:0"
        config.rdzv_configs["is_host"] = True
    else:
        config.rdzv_backend, config.run_id = "static", "loco"
        config.rdzv_endpoint = f"{machines.main_process_ip}:{machines.main_process_port or 29500}"
        config.rdzv_configs["rank"] = machines.machine_rank
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, cores // here)))
    os.environ[_LAUNCHER_PID] = str(os.getpid())
    logging.getLogger("torch.distributed.elastic").setLevel(logging.CRITICAL)

    def launch() -> None:
        elastic_launch(config, sys.executable)("-u", "-c", _WORKER.format(module), *arguments)

    try:
        if elastic:
            launch_elastically(launch, config, machines)
        else:
            launch()
    except SignalException as stop:  # The launcher has stopped the workers.
        return 128 + stop.sigval
    except ChildFailedError as error:
        rank, failure = error.get_first_failure()
        raise WorkerFailed(rank, failure.exitcode) from None
    except TimeoutError as error:
        raise LoCoError(f"The machines did not all connect to {config.rdzv_endpoint}: {error}") from None
    return 0


def prepared_folders() -> list[str | None]:
    """Return the folders of tokenized data that `loco train` prepared for this worker."""
    return json.loads(os.environ.get(_PREPARED_DATA, "[]"))


def picked_options() -> list[str] | None:
    """Return the options that `loco train` picked for this worker, or None under another launcher."""
    return json.loads(os.environ.get(_PICKED_OPTIONS, "null"))


def started_by_loco() -> bool:
    """Return whether `loco train` started this worker, and not another launcher."""
    return _PREPARED_DATA in os.environ


def stop_with_launcher() -> None:
    """Make this worker end at Ctrl-C even inside a collective, and when `loco train` is killed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if launcher := os.environ.pop(_LAUNCHER_PID, None):
        threading.Thread(target=_exit_when_orphaned, args=(int(launcher),), daemon=True).start()


def _exit_when_orphaned(launcher: int) -> None:
    while os.getppid() == launcher:
        time.sleep(0.5)
    os._exit(1)
