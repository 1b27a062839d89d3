"""`Recipe`, the settings of one training run after they have been merged and checked."""

import dataclasses
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.layers import FORMAT_VERSION
from loco_hf.runs.recipe.schema import DataSpec, LoraSpec, ModelSpec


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

    @property
    def is_elastic(self) -> bool:
        """Return whether the number of machines may change during the run."""
        return self.loco is not None and self.loco.elastic

    def training_for(self, world_size: int) -> dict[str, Any]:
        """Return `training` with the batch, and under HSDP the mesh, split over `world_size` processes."""
        return self.training | self._batch_for(world_size) | self._mesh_for(world_size)

    def _mesh_for(self, world_size: int) -> dict[str, Any]:
        if not (sizes := self.training.get("parallelism_config")):
            return {}
        if self.is_elastic:
            # Each machine is one replica, however many there are now.
            here = int(os.environ.get("LOCAL_WORLD_SIZE") or world_size // self.machines.num_machines)
            sizes = {"dp_shard_size": sizes.get("dp_shard_size") or here}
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
        if self.is_elastic:
            per_process = max(1, round(self.global_batch_size / world_size))
        elif rest:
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
