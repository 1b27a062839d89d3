"""The methods in the race, each from its own package, and the step that they all take."""

import copy
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.distributed as dist
from accelerate import Accelerator
from accelerate.local_sgd import LocalSGD
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

from benchmarks.loss import task
from benchmarks.speed.network import Host
from loco_hf import LoCoConfig, LoCoPlugin
from loco_hf.config import LOCAL_SETTINGS

PEERS = ("powersgd", "localsgd", "diloco", "bf16")
METHODS = ("loco", *PEERS, "alone")
ENTRANTS = {
    "loco-local": "LoCo, local steps",
    "loco": "LoCo, synchronous",
    "powersgd": "PowerSGD",
    "localsgd": "Accelerate's LocalSGD",
    "diloco": "torchft's DiLoCo",
    "bf16": "accumulation, bf16 hook",
    "alone": "one host alone",
}
LIGHTHOUSE_PORTS = iter(range(20000, 30000))


@dataclass(frozen=True)
class Setting:
    """All that decides a run's traffic. `options` are the method's own, and `accumulate` is batches a step."""

    method: str
    accumulate: int = 1
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def period(self) -> int:
        """The number of batches in a round, after which the traffic repeats."""
        return self.accumulate * self.options.get("local_steps", 1)

    @property
    def entrant(self) -> str:
        """The key in `ENTRANTS` under which the setting competes."""
        return "loco-local" if self.method == "loco" and "local_steps" in self.options else self.method

    def phases(self, batches: float) -> list[tuple["Setting", float]]:
        """Split a run of `batches` into settings that can be timed, each with its number of batches."""
        later = {name: value for name, value in self.options.items() if name != "sync_start"}
        if later == self.options:
            return [(self, batches)]
        first = {name: value for name, value in later.items() if name not in LOCAL_SETTINGS}
        in_step = min(batches, self.options["sync_start"] * self.accumulate)
        return [(replace(self, options=first), in_step), (replace(self, options=later), batches - in_step)]

    def __str__(self) -> str:
        words = [f"{name}={value}" for name, value in self.options.items()]
        return " ".join([self.method, *words, *[f"accumulate={self.accumulate}"] * (self.accumulate > 1)])


@dataclass
class Training:
    """A model and its optimizer on one host, with a method installed."""

    model: nn.Module
    optimizer: torch.optim.Optimizer
    undo: ExitStack
    hosts: tuple[Host, Host]
    after_step: Callable[[], None] = lambda: None
    one_model: Callable[[nn.Module], nn.Module] = lambda model: model
    """What to evaluate at the end of a round, for methods whose hosts differ even then."""

    def step(self, batches: Tensor, rate: float) -> None:
        """Take one optimizer step at learning rate `rate`, accumulating over `batches`."""
        self.optimizer.param_groups[0]["lr"] = rate
        for index, rows in enumerate(batches, start=1):
            waits = index < len(batches) and isinstance(self.model, DistributedDataParallel)
            with self.model.no_sync() if waits else nullcontext():
                with torch.autocast("cpu"):
                    loss = self.model(rows)
                (loss / len(batches)).backward()
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), task.MAX_GRAD_NORM, foreach=True)
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.after_step()


@contextmanager
def start(setting: Setting, model: nn.Module, hosts: tuple[Host, Host]) -> Iterator[Training]:
    """Install the setting's method on `model`, and remove it when the block ends."""
    optimizer, _ = task.build_optimizer(model)
    with ExitStack() as undo:
        training = Training(model, optimizer, undo, hosts)
        if setting.method not in ("diloco", "alone"):
            # The hosts start from the same seed. The model fits one bucket, as PowerSGD needs on gloo.
            training.model = DistributedDataParallel(model, init_sync=False, bucket_cap_mb=25)
        _INSTALL[setting.method](training, **setting.options)
        yield training


def _loco(training: Training, **options: Any) -> None:
    plugin = LoCoPlugin(LoCoConfig(**options)).install(training.model, training.optimizer)
    training.undo.callback(plugin.remove)
    if plugin.config.overlap_rounds:
        training.one_model = lambda model: plugin.synchronize() or model


def _bf16(training: Training) -> None:
    # Under its own name, DDP takes the hook only where there is NCCL.
    training.model.register_comm_hook(None, lambda _, bucket: default_hooks.bf16_compress_hook(None, bucket))


def _powersgd(training: Training, rank: int) -> None:
    state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2, min_compression_rate=1)
    training.model.register_comm_hook(state, powerSGD_hook.powerSGD_hook)


def _localsgd(training: Training, local_steps: int) -> None:
    # Without a thread count, Accelerate would give each host all the cores.
    os.environ.update(MASTER_ADDR=training.hosts[0].address, OMP_NUM_THREADS=str(torch.get_num_threads()))
    local = LocalSGD(Accelerator(cpu=True), training.model, local_steps)
    training.after_step = training.undo.enter_context(local).step


def _diloco(
    training: Training,
    local_steps: int,
    outer: tuple[float, float],
    fragments: int = 1,
    delay: int = 0,
    alpha: float = 0.0,
) -> None:
    """Install torchft's DiLoCo, in fp32 since its quantized exchange needs a GPU.

    `outer` is the outer step's rate and Nesterov momentum.
    """
    from torchft import Manager, ProcessGroupGloo
    from torchft.coordination import LighthouseServer
    from torchft.local_sgd import DiLoCo

    rank, port, model = dist.get_rank(), next(LIGHTHOUSE_PORTS), training.model
    first, own = training.hosts[0].address, training.hosts[rank].address
    if rank == 0:
        training.undo.callback(LighthouseServer(f"{first}:{port}", min_replicas=2).shutdown)
    store = dist.TCPStore(own, 0, is_master=True, wait_for_workers=False)
    dist.barrier()
    manager = Manager(
        ProcessGroupGloo(),
        load_state_dict=None,
        state_dict=None,
        min_replica_size=2,
        use_async_quorum=False,
        rank=0,
        world_size=1,
        store_addr=own,
        store_port=store.port,
        lighthouse_addr=f"http://{first}:{port}",
        replica_id=f"host{rank}",
        hostname=own,
        init_sync=False,
    )
    training.undo.callback(lambda store=store: manager.shutdown(wait=False))
    training.undo.callback(dist.barrier)

    layers = model.layers()
    size = len(layers) // fragments
    parts = [nn.ModuleList(layers[start : start + size]) for start in range(0, len(layers), size)]
    rate, momentum = outer
    steps = [torch.optim.SGD(part.parameters(), rate, momentum, nesterov=momentum > 0) for part in parts]
    options = {"use_bucketization": True, "fragment_sync_delay": delay, "fragment_update_alpha": alpha}
    training.undo.enter_context(DiLoCo(manager, parts, training.optimizer, steps, local_steps, **options))

    def check() -> None:
        # It would drop the round and train on.
        if error := manager.errored():
            raise error

    training.after_step = check
    if fragments > 1:
        training.one_model = _mean_of_hosts


def _mean_of_hosts(model: nn.Module) -> nn.Module:
    mean = copy.deepcopy(model)
    for weight in mean.parameters():
        dist.all_reduce(weight.detach().div_(2))
    return mean


_INSTALL: dict[str, Callable[..., None]] = {
    "loco": _loco,
    "bf16": _bf16,
    "powersgd": _powersgd,
    "localsgd": _localsgd,
    "diloco": _diloco,
    "alone": lambda _: None,
}
