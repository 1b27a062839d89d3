"""LoCo and its peers. All compute in bf16 and keep fp32 master weights, as Trainer does with `bf16=True`."""

import contextlib
import functools
import importlib.util
import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel

from benchmarks.speed.workload import adamw, with_lora
from loco_hf import LoCoConfig, LoCoPlugin
from loco_hf.codec import Format
from loco_hf.comm import groups

POWERSGD_RANK = 4
ZERO_STAGES = {"optimizer": 2, "zero3": 3, "zero3-lora": 3}


@dataclass(frozen=True)
class Training:
    """A wrapped model, in which `loss(batch)` runs forward, and `update(loss)` backward and the optimizer."""

    loss: Callable[[dict[str, Tensor]], Tensor]
    update: Callable[[Tensor], None]


@dataclass(frozen=True)
class Contender:
    """One way to train the workload: a wrapper, with LoCo, with a peer's method, or as the baseline."""

    label: str
    sharding: str
    """One of `WRAPPERS`. Contenders are compared with the baseline of the same sharding."""
    loco: LoCoConfig | None = None
    hook: str | None = None
    bucket_cap_mb: int | None = None
    auto_buckets: bool = False

    @property
    def available(self) -> bool:
        """Whether the packages that it needs are installed."""
        return self.sharding not in ZERO_STAGES or importlib.util.find_spec("deepspeed") is not None

    def prepare(self) -> None:
        """Import what it needs, so that the import does not count as its memory."""
        if self.sharding in ZERO_STAGES:
            _deepspeed()

    def build(self, model: Any, device: torch.device) -> Training:
        """Wrap `model` on `device`, and install the contender's method."""
        if self.hook == "control":
            return _perfect_overlap(self, model.to(device), device)
        wrap = _zero if self.sharding in ZERO_STAGES else _ddp if self.sharding == "ddp" else _fsdp2
        return wrap(self, (with_lora(model) if self.sharding.endswith("-lora") else model).to(device), device)


CONTENDERS = {
    "fsdp2": Contender("baseline", "no-reshard"),
    "fsdp2-all-to-all": Contender("uncompressed all-to-all", "no-reshard", LoCoConfig(bits=16)),
    "fsdp2-loco": Contender("LoCo", "no-reshard", LoCoConfig()),
    "full": Contender("baseline", "full"),
    "full-all-to-all": Contender("uncompressed all-to-all", "full", LoCoConfig(bits=16)),
    "full-loco": Contender("LoCo", "full", LoCoConfig()),
    "full-loco-w8": Contender("LoCo, weight_bits=8", "full", LoCoConfig(weight_bits=8)),
    "full-loco-w4": Contender("LoCo, weight_bits=4", "full", LoCoConfig(weight_bits=4)),
    "full-loco-w4-plain": Contender(
        "LoCo, weight_bits=4, column_scales=False", "full", LoCoConfig(weight_bits=4, column_scales=False)
    ),
    "ddp": Contender("baseline", "ddp"),
    "ddp-bf16": Contender("bf16 hook", "ddp", hook="bf16"),
    "ddp-powersgd": Contender(f"PowerSGD, rank {POWERSGD_RANK}", "ddp", hook="powersgd"),
    "ddp-loco": Contender("LoCo", "ddp", LoCoConfig()),
    "ddp-loco-4mb": Contender("LoCo, bucket_cap_mb=4", "ddp", LoCoConfig(), bucket_cap_mb=4),
    "ddp-loco-plain": Contender("LoCo, column_scales=False", "ddp", LoCoConfig(column_scales=False)),
    "control": Contender("control: no DDP, and nothing waits for the bytes", "ddp", hook="control"),
    "zero2": Contender("baseline", "optimizer"),
    "zero2-loco": Contender("LoCo", "optimizer", LoCoConfig()),
    "zero2-loco-w4": Contender("LoCo, weight_bits=4", "optimizer", LoCoConfig(weight_bits=4)),
    "zero2-loco-w4-auto": Contender(
        'LoCo, weight_bits=4, buckets of "auto"', "optimizer", LoCoConfig(weight_bits=4), auto_buckets=True
    ),
    "zero3": Contender("baseline", "zero3"),
    "zero3-hpz": Contender("zero_hpz_partition_size", "zero3", hook="hpz"),
    "zero3-loco-w4": Contender("LoCo, weight_bits=4", "zero3", LoCoConfig(weight_bits=4)),
    "zero3-lora": Contender("baseline", "zero3-lora"),
    "zero3-lora-hpz": Contender("zero_hpz_partition_size", "zero3-lora", hook="hpz"),
    "zero3-lora-loco-w4": Contender("LoCo, weight_bits=4", "zero3-lora", LoCoConfig(weight_bits=4)),
    "full-lora": Contender("baseline", "full-lora"),
    "full-lora-loco-w4": Contender("LoCo, weight_bits=4", "full-lora", LoCoConfig(weight_bits=4)),
}
FOR_OVERLAP_ONLY = ("ddp-loco-4mb", "control")
# Those whose whole exchange can run behind compute.
OVERLAPPED = ("full-loco-w4", "zero3-loco-w4", "ddp-loco", *FOR_OVERLAP_ONLY)
# `--contenders` can set these beside their twins, to show what column scales cost.
ON_REQUEST = ("ddp-loco-plain", "full-loco-w4-plain")
COMPARED = [name for name in CONTENDERS if name not in (*FOR_OVERLAP_ONLY, *ON_REQUEST, "zero2-loco-w4-auto")]
WRAPPERS = {
    "no-reshard": "FSDP2, no resharding",
    "full": "FSDP2, full shard",
    "ddp": "DDP",
    "optimizer": "DeepSpeed ZeRO-2",
    "zero3": "DeepSpeed ZeRO-3",
    "zero3-lora": "DeepSpeed ZeRO-3, LoRA",
    "full-lora": "FSDP2, full shard, LoRA",
}
# The shardings that `loco plan` has a model of, under the same names.
PLANNED = ("no-reshard", "full", "ddp", "optimizer")


def _fsdp2(contender: Contender, model: Any, device: torch.device) -> Training:
    mesh = init_device_mesh(device.type, (dist.get_world_size(),))
    policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16, reduce_dtype=torch.bfloat16)
    reshard = contender.sharding != "no-reshard"
    for module in (*model.model.layers, model):
        fully_shard(module, mesh=mesh, mp_policy=policy, reshard_after_forward=reshard)
    return Training(lambda batch: model(**batch).loss, _torch_update(contender, model))


def _ddp(contender: Contender, model: Any, device: torch.device) -> Training:
    # PowerSGD starts collectives from callbacks. On gloo, those of two buckets can pair up wrongly.
    one_bucket = contender.hook == "powersgd" and device.type == "cpu"
    cap = 2**20 if one_bucket else contender.bucket_cap_mb
    # The ranks start from the same seed, so there is nothing to broadcast.
    model = DistributedDataParallel(model, init_sync=False, bucket_cap_mb=cap)
    if contender.hook == "bf16":
        model.register_comm_hook(None, _bf16_hook)
    elif contender.hook == "powersgd":
        state = powerSGD_hook.PowerSGDState(None, POWERSGD_RANK, start_powerSGD_iter=2)
        model.register_comm_hook(state, powerSGD_hook.powerSGD_hook)

    return Training(functools.partial(_loss_in_bf16, model, device), _torch_update(contender, model))


def _loss_in_bf16(model: Any, device: torch.device, batch: dict[str, Tensor]) -> Tensor:
    with torch.autocast(device.type, torch.bfloat16):
        return model(**batch).loss


def _perfect_overlap(contender: Contender, model: Any, device: torch.device) -> Training:
    """Build the control, which shows what sending LoCo's bytes costs even if nothing waits for them.

    Each rank trains alone, and sends that many bytes to the next rank all through the step.
    """
    rank, size, step = dist.get_rank(), dist.get_world_size(), _torch_update(contender, model)
    request = groups.Request("control", tuple(range(size)), dist.get_backend(), None, between_machines=True)
    group = groups.make([request], contextlib.ExitStack())[request]
    values, wire = (
        sum(parameter.numel() for parameter in model.parameters()),
        Format.of_gradients(LoCoConfig()),
    )
    sent, received = (
        wire.empty(2 * values * (size - 1) // size // wire.block_size, device=device) for _ in range(2)
    )
    swap = [
        dist.P2POp(dist.irecv, received, (rank - 1) % size, group),
        dist.P2POp(dist.isend, sent, (rank + 1) % size, group),
    ]
    in_flight = []

    def loss(batch: dict[str, Tensor]) -> Tensor:
        if torch.is_grad_enabled():
            in_flight.extend(dist.batch_isend_irecv(swap))
        return _loss_in_bf16(model, device, batch)

    def update(loss: Tensor) -> None:
        step(loss)
        while in_flight:
            in_flight.pop().wait()

    return Training(loss, update)


def _bf16_hook(group: Any, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
    """Call torch's bf16 hook. Under its own name DDP takes it only with NCCL, though gloo carries bf16."""
    return default_hooks.bf16_compress_hook(group, bucket)


def _torch_update(contender: Contender, model: Any) -> Callable[[Tensor], None]:
    optimizer = adamw(model)
    if contender.loco is not None:
        LoCoPlugin(contender.loco).install(model, optimizer)

    def update(loss: Tensor) -> None:
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    return update


def _zero(contender: Contender, model: Any, device: torch.device) -> Training:
    # Its default buckets of 500M values would be all of its memory at this size.
    zero = {"stage": ZERO_STAGES[contender.sharding], "reduce_bucket_size": 5_000_000}
    if contender.auto_buckets:
        # What the Trainer makes of "auto".
        zero["reduce_bucket_size"] = model.config.hidden_size**2
    if zero["stage"] == 3:
        # By default it keeps up to 1B values gathered: all of this model. Here that is the same fraction as of 7B.
        kept = sum(parameter.numel() for parameter in model.parameters()) // 7
        zero["stage3_max_reuse_distance"] = zero["stage3_max_live_parameters"] = kept
        # What the Trainer makes of "auto".
        zero["stage3_prefetch_bucket_size"] = int(0.9 * model.config.hidden_size**2)
        zero["stage3_param_persistence_threshold"] = 10 * model.config.hidden_size
    config = {
        "train_micro_batch_size_per_gpu": 1,
        "bf16": {"enabled": True},
        "gradient_clipping": 0.0,
        "zero_optimization": zero,
    }
    with _hpz(zero) if contender.hook == "hpz" else contextlib.nullcontext():
        engine, *_ = _deepspeed().initialize(model=model, optimizer=adamw(model), config=config)
    if contender.loco is not None:
        LoCoPlugin(contender.loco).install(engine)

    def update(loss: Tensor) -> None:
        engine.backward(loss)
        engine.step()

    return Training(lambda batch: engine(**batch).loss, update)


@contextlib.contextmanager
def _hpz(zero: dict[str, int]) -> Iterator[None]:
    """Keep a second copy of the weights on each node, for the engine that is built meanwhile."""
    deepspeed = _deepspeed()
    zero["zero_hpz_partition_size"] = ranks_on_node = int(os.environ["LOCAL_WORLD_SIZE"])
    # DeepSpeed reads a size of 1 as off, but uses the node's group if there is one, of whatever size.
    deepspeed.init_distributed()
    deepspeed.utils.groups._create_zero_param_parallel_group(ranks_on_node)
    try:
        yield
    finally:
        # Under a launcher, the next contender runs in this process.
        deepspeed.utils.groups._ZERO_PARAM_INTRA_PARALLEL_GROUP = None


@functools.cache
def _deepspeed() -> Any:
    if dist.get_backend() == "gloo":
        os.environ["DS_ACCELERATOR"] = "cpu"
    import deepspeed

    logging.getLogger("DeepSpeed").setLevel(logging.ERROR)
    # It would compile for minutes, and then pass the link by through shared memory.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    return deepspeed
