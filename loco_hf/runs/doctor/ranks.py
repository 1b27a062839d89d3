"""The start of a doctor's process: finding its rank and its device, and joining the process group."""

import os
from collections.abc import MutableMapping
from datetime import timedelta

from loco_hf.errors import LoCoError
from loco_hf.runs.training.launched import is_worker

# The rank, the number of ranks and the local rank, as launchers other than torch's name them.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID"),
    ("RANK", "WORLD_SIZE", "LOCAL_RANK"),
)


def is_launched(environ: MutableMapping[str, str] = os.environ) -> bool:
    """Return whether a launcher started this process as one of its ranks.

    Under srun or mpirun, this also copies the launcher's variables to the names that torch reads.
    """
    if is_worker(environ):
        return True
    for rank, size, local in _LAUNCHERS:
        if environ.get(size, "").isdigit() and int(environ[size]) > 1:
            if missing := [name for name in (rank, "MASTER_ADDR") if not environ.get(name)]:
                raise LoCoError(
                    f"{size} is {environ[size]}, but without {' and '.join(missing)} the processes cannot connect. "
                    "Export MASTER_ADDR, the first node's address, or start `torchrun -m loco_hf.doctor` on each node."
                )
            environ.update(RANK=environ[rank], WORLD_SIZE=environ[size], LOCAL_RANK=environ.get(local, "0"))
            environ.setdefault("MASTER_PORT", "29500")
            return True
    return False


def gpu_count() -> int:
    """Return how many GPUs this process can see, or 0 if CUDA is not available."""
    import torch

    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def own_gpu(gpus: int) -> int | None:
    """Return the index of this rank's GPU, or None if it runs on the CPU, as `loco train` would choose."""
    here = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    if 1 < gpus < here:
        raise LoCoError(f"{here} processes on this machine, but {gpus} GPUs. Start one for each GPU.")
    # srun may show each task its own GPU alone.
    return None if gpus < here else int(os.environ["LOCAL_RANK"]) % gpus


def join(backend: str, timeout: timedelta) -> None:
    """Start the default process group.

    Raises LoCoError if only some ranks have a GPU, since they would choose different backends and wait for each
    other forever.
    """
    import torch.distributed as dist

    store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
    # torchrun's store outlives a restart of its workers.
    store = dist.PrefixStore(f"doctor-{os.environ.get('TORCHELASTIC_RESTART_COUNT', '0')}", store)
    store.add("on-gpus", int(backend == "nccl"))
    if store.add("arrived", 1) == size:
        store.set("all-arrived", "1")
    store.wait(["all-arrived"], timeout)
    if 0 < (on_gpus := store.add("on-gpus", 0)) < size:
        raise LoCoError(
            f"{on_gpus} of the {size} ranks have a GPU, and rank {rank} has {'one' if backend == 'nccl' else 'none'}. "
            "Check the driver and CUDA_VISIBLE_DEVICES on each node."
        )
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=timeout)
