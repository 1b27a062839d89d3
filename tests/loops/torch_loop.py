"""Running a program in plain torch, under DDP, FSDP1, FSDP2 or HSDP."""

import contextlib
import copy
import functools
import time

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed import fsdp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp.wrap import ModuleWrapPolicy
from torch.nn.parallel import DistributedDataParallel

from loco_hf import LoCoConfig, LoCoPlugin, enable_cpu_fsdp
from tests.loops.models import Block, Network, batch, build_optimizer


class TorchLoop:
    """`twin` throws other batches away, and really resumes where the first run only saves."""

    def __init__(self, program, trace, with_loco, twin, folder):
        self.program, self.options, self.trace = program, program.options, trace
        self.with_loco, self.twin, self.folder = with_loco, twin, folder
        self.rank, self.loco = dist.get_rank(), None
        self.is_ddp, self.is_fsdp2 = program.wrapper == "ddp", program.wrapper in ("fsdp2", "hsdp")
        self.is_uneven = "uneven" in self.options

    def run(self):
        self._build()
        steps = list(enumerate(self.program.steps))
        with self.model.join() if self.is_uneven else contextlib.nullcontext():
            for index, step in steps[: -1 if self.is_uneven and self.rank == 0 else None]:
                for action in step.before:
                    getattr(self, f"_{action.replace(' ', '_')}")(index)
                self._record()
                self._step(index, step)
                self._record()
        self._slow(0)

    def close(self):
        if self.loco:
            self.loco.remove()

    def _build(self):
        self.network = Network(self.program)
        self.network.seen = self.trace.seen
        self.model = {"ddp": self._ddp, "fsdp1": self._fsdp1}.get(self.program.wrapper, self._fsdp2)()
        self.parameters = dict(self.model.named_parameters())
        trained = [each for each in self.parameters.values() if each.requires_grad]
        groups = (trained[::2], trained[1::2]) if "two optimizers" in self.options else (trained,)
        self.optimizers = [build_optimizer(self.program, group) for group in groups]
        # A rank that has joined would not follow the scale, and torch's scaler does not look at other shards.
        scales = "scaler" in self.options and not self.is_uneven and self.program.ranks_step_alike
        # Nor can it unscale plain tensors together with FSDP2's.
        scales &= not (self.is_fsdp2 and "ignored" in self.program.model)
        self.scaler = torch.amp.GradScaler("cpu", 2.0**8, growth_interval=2, enabled=scales)
        if self.with_loco:
            self.loco = LoCoPlugin(LoCoConfig(**self.program.settings))
            self.loco.install(self.model, self.optimizers, scaler=self.scaler)

    def _ddp(self):
        if "ignored" in self.program.model:
            DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(self.network, ["ignored"])
        finds = (
            "find unused" in self.options
            or self.program.does("freeze")
            or {"unused", "branch"} & self.program.model
        )
        return DistributedDataParallel(
            self.network,
            bucket_cap_mb=0.01,
            find_unused_parameters=bool(finds),
            gradient_as_bucket_view="bucket views" in self.options,
        )

    def _fsdp1(self):
        enable_cpu_fsdp()
        strategy = next(each for each in fsdp.ShardingStrategy if each.name in self.options)
        if strategy.name == "HYBRID_SHARD" and dist.get_world_size() != 4:
            strategy = fsdp.ShardingStrategy.FULL_SHARD
        return fsdp.FullyShardedDataParallel(
            self.network,
            sharding_strategy=strategy,
            auto_wrap_policy=ModuleWrapPolicy([Block]),
            mixed_precision=fsdp.MixedPrecision(torch.bfloat16) if "bf16" in self.options else None,
            use_orig_params=True,
            device_id=torch.device("cpu"),
            device_mesh=_mesh(hybrid=True) if strategy.name == "HYBRID_SHARD" else None,
        )

    def _fsdp2(self):
        shard = functools.partial(
            fsdp.fully_shard,
            mesh=_mesh(hybrid=self.program.wrapper == "hsdp"),
            reshard_after_forward="keep weights" not in self.options,
        )
        blocks = [each for each in self.network.modules() if isinstance(each, Block)]
        for index, block in enumerate(blocks):
            # Units differ in dtype.
            dtype = torch.bfloat16 if "bf16" in self.options and index % 2 == 0 else None
            shard(block, mp_policy=fsdp.MixedPrecisionPolicy(dtype, output_dtype=torch.float32))
        shard(
            self.network,
            **({"ignored_params": {self.network.ignored}} if "ignored" in self.program.model else {}),
        )
        if "prefetch" in self.options:
            for block, following in zip(self.network.blocks, self.network.blocks[1:], strict=False):
                block.set_modules_to_forward_prefetch([following])
        return self.network

    def _step(self, index, step):
        if step.discard and not self.is_uneven:
            self._discard(index, step.discard)
        ending = "step" if self.is_uneven else step.ending
        if ending == "closure" and len(self.optimizers) == 1 and not self.scaler.is_enabled():
            self.optimizers[0].step(lambda: self._compute_gradients(index, step))
        else:
            self._compute_gradients(index, step, is_discarded=ending in ("skip", "zero and step", "overflow"))
            self._finish(ending)
        for optimizer in self.optimizers:
            optimizer.zero_grad(set_to_none="keep gradients" not in self.options)

    def _compute_gradients(self, index, step, is_discarded=False):
        for part, (mark, branch) in enumerate(zip(step.micro_batches, step.branches, strict=True)):
            # FSDP needs all ranks to run the same units. FSDP1 and HSDP lose what no_sync() leaves in an unused one.
            if "no_sync" in step.micro_batches and not self.is_ddp:
                branch = step.branches[0]
            branch ^= self.is_ddp and self.rank == 1
            with self._marked(mark):
                loss = self._loss(index, part, is_discarded and self.twin, branch=branch)
                if "two forwards" in step.before and self.is_fsdp2:
                    loss = loss + self._loss(index, part + 10, is_discarded and self.twin, branch=branch)
                if part == 0 and step.discard == "after forward" and not self.is_uneven:
                    self._set_to_none()
                overflows = step.ending == "overflow" and self.scaler.is_enabled()
                self.scaler.scale(loss * torch.inf if overflows else loss).backward()

    def _finish(self, ending):
        if ending == "zero and step":
            self._zero_in_place()
        if ending == "skip" or (ending == "overflow" and not self.scaler.is_enabled()):
            return
        has_gradients = [
            any(each.grad is not None for each in o.param_groups[0]["params"]) for o in self.optimizers
        ]
        stepping = [each for each, has in zip(self.optimizers, has_gradients, strict=True) if has]
        for optimizer in stepping:
            self.scaler.unscale_(optimizer)
        if "clip" in self.options and not self.is_uneven and ending != "overflow":
            self._clip()
        if ending != "skip alone" or self.rank != 1:
            for optimizer in stepping[: 1 if ending == "first optimizer" else None]:
                self.scaler.step(optimizer)
        self.scaler.update()

    def _clip(self):
        if self.program.wrapper == "fsdp1":
            self.model.clip_grad_norm_(0.5)
        else:
            torch.nn.utils.clip_grad_norm_(
                [each for name, each in self.parameters.items() if "ignored" not in name], 0.5
            )

    def _discard(self, index, how):
        if how == "after forward" and self.program.wrapper == "fsdp1":
            # FSDP1 does not see this between forward and backward, so there it is no way to discard.
            return
        with self._marked("marked" if how == "marked" else "plain"):
            (self._loss(index, 20, self.twin) * (100 if self.twin else 1)).backward()
        if how == "model":
            self.model.zero_grad()
        elif how in ("optimizer", "marked"):
            for optimizer in self.optimizers:
                optimizer.zero_grad()
        elif how == "none":
            self._set_to_none()
        elif how == "zero":
            self._zero_in_place()

    def _set_to_none(self):
        for each in self.parameters.values():
            each.grad = None

    def _zero_in_place(self):
        for each in self.parameters.values():
            if each.grad is not None:
                each.grad.zero_()

    def _loss(self, *keys, branch=True):
        with torch.autocast("cpu", enabled=self.is_ddp and "bf16" in self.options):
            return self.model(**batch(self.rank, *keys), branch=branch)["loss"]

    @contextlib.contextmanager
    def _marked(self, mark):
        if mark == "no_sync" and self.is_fsdp2:
            self.model.set_requires_gradient_sync(False)
            yield
            self.model.set_requires_gradient_sync(True)
        elif mark == "no_sync" and not self.is_uneven:
            with self.model.no_sync():
                yield
        elif mark == "marked" and self.loco:
            with self.loco.accumulating():
                yield
        else:
            yield

    def _record(self):
        self._reshard()
        self.trace.weights.append({name: _local(each).clone() for name, each in self.parameters.items()})

    def _reshard(self):
        for module in self.model.modules() if self.is_fsdp2 else ():
            if isinstance(module, fsdp.FSDPModule):
                module.reshard()

    def _named(self, ending):
        return next(each for name, each in self.parameters.items() if name.endswith(ending))

    # What a loop does between steps.

    def _evaluate(self, index, passes=1):
        if self.is_uneven:
            return
        self.model.eval()
        with torch.no_grad():
            self.trace.read += [self._loss(index, 30 + each).item() for each in range(passes)]
        self.model.train()

    def _generate(self, index):
        self._evaluate(index, passes=3)

    def _edit(self, _):
        self._reshard()
        _local(self._named("down.weight")).mul_(0.5)

    def _clamp(self, _):
        self._reshard()
        _local(self._named("gain")).clamp_(max=1.0)

    def _freeze(self, _, frozen=True):
        self._reshard()
        self._named("down.weight").requires_grad_(not frozen)

    def _unfreeze(self, index):
        self._freeze(index, frozen=False)

    def _slow(self, index):
        time.sleep(0.03 * (self.rank == index % dist.get_world_size()))

    def _stats(self, _):
        if self.loco and self.rank == 0:
            self.loco.stats()

    def _two_forwards(self, _):
        """It takes effect in the step."""

    def _hook(self, _):
        parameter = self._named("down.bias")
        if self.is_fsdp2 and self.rank == 0:
            parameter.register_post_accumulate_grad_hook(lambda each: None)

    def _resume(self, index):
        if not self.loco or self.is_uneven or not self.program.ranks_step_alike:
            return
        folder = f"{self.folder}/{self.twin}-{index}"
        if "dcp" in self.options:
            self.loco.synchronize()
            dcp.save({"loco": self.loco}, checkpoint_id=folder)
        else:
            self.loco.save(folder)
        # A hook that is there from the start keeps micro-batches from being summed in the node.
        if not self.twin or self.program.does("hook"):
            return
        # FSDP1 itself loses a pass under no_sync() just after unfreezing, unless the wrapper is new.
        if self.program.wrapper == "fsdp1" and self.program.does("freeze") and self.program.does("unfreeze"):
            return
        # A new FSDP1 wrapper cannot be given the kept gradients, with which momentum moves an unused unit.
        if (
            self.program.wrapper == "fsdp1"
            and "keep gradients" in self.options
            and "branch" in self.program.model
        ):
            return
        self._reshard()
        old, scaler = self.parameters, self.scaler.state_dict()
        states = [copy.deepcopy(each.state_dict()) for each in self.optimizers]
        self.loco.remove()
        self._build()
        for name, each in self.parameters.items():
            _local(each).copy_(_local(old[name]))
            each.requires_grad_(old[name].requires_grad)
            if old[name].grad is not None and self.program.wrapper != "fsdp1":
                each.grad = torch.zeros_like(each)
        for optimizer, state in zip(self.optimizers, states, strict=True):
            optimizer.load_state_dict(state)
        self.scaler.load_state_dict(scaler)
        if "dcp" in self.options:
            dcp.load({"loco": self.loco}, checkpoint_id=folder)
        else:
            self.loco.load(folder)


@functools.cache
def _mesh(hybrid):
    if hybrid:
        return init_device_mesh("cpu", (2, 2), mesh_dim_names=("replicate", "shard"))
    return init_device_mesh("cpu", (dist.get_world_size(),))


def _local(tensor):
    return getattr(tensor, "_local_tensor", tensor).data
