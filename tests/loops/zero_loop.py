"""Running a program under DeepSpeed."""

import time

import deepspeed
import torch
import torch.distributed as dist
from deepspeed.utils import safe_get_full_fp32_param

from loco_hf import LoCoConfig, LoCoPlugin
from tests.loops.models import Network, batch, build_optimizer

# Compiling this op takes minutes.
deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False


class ZeroLoop:
    """`twin` throws other batches away, and really resumes where the first run only saves."""

    def __init__(self, program, trace, with_loco, twin, folder):
        self.program, self.trace, self.with_loco, self.twin = program, trace, with_loco, twin
        self.rank, self.stage, self.folder, self.loco = (
            dist.get_rank(),
            int(program.wrapper[-1]),
            folder,
            None,
        )

    def run(self):
        self._build()
        for index, step in enumerate(self.program.steps):
            for action in step.before:
                getattr(self, f"_{action}")(index)
            self._record()
            if step.discard:
                self.engine.backward(self._loss(index, 20, self.twin) * (100 if self.twin else 1))
                self.engine.optimizer.zero_grad()
            # An epoch ends early, and only then does the loop know that this was a step.
            ends_early = (
                step.ending == "step early" and index == len(self.program.steps) - 1 and self.stage > 1
            )
            for part, branch in enumerate(step.branches[: -1 if ends_early else None]):
                self.engine.backward(self._loss(index, part, branch=branch or self.stage == 3))
                self.engine.step()
            if ends_early and self.stage == 3:
                self.engine.set_gradient_accumulation_boundary(True)
                self.engine.step()
            self.trace.read.append(self.network.gain.detach().float().norm().item())
            self._record()

    def close(self):
        if self.loco:
            self.loco.remove()
        self.engine.destroy()

    def _build(self):
        program, options = self.program, self.program.options
        self.network = Network(program)
        self.network.seen = self.trace.seen
        zero = {"stage": self.stage, "reduce_bucket_size": 4000, "overlap_comm": "overlap" in options}
        if self.stage == 3:
            zero["stage3_param_persistence_threshold"] = 200
        config = {
            "train_micro_batch_size_per_gpu": 8,
            "gradient_accumulation_steps": len(program.steps[0].micro_batches),
            "gradient_clipping": 0.5 * ("clip" in options),
            "bf16": {"enabled": "bf16" in options},
            "zero_allow_untested_optimizer": True,
            "zero_optimization": zero,
        }
        optimizer = build_optimizer(
            program, [each for each in self.network.parameters() if each.requires_grad]
        )
        self.engine = deepspeed.initialize(model=self.network, optimizer=optimizer, config=config)[0]
        if self.with_loco:
            self.loco = LoCoPlugin(LoCoConfig(**program.settings)).install(self.engine)

    def _loss(self, *keys, branch=True):
        return self.engine(**batch(self.rank, *keys), branch=branch)["loss"]

    def _record(self):
        trained = [(name, each) for name, each in self.network.named_parameters() if each.requires_grad]
        self.trace.weights.append(
            {name: safe_get_full_fp32_param(each).detach().clone() for name, each in trained}
        )

    def _evaluate(self, index, passes=1):
        self.engine.eval()
        with torch.no_grad():
            self.trace.read += [self._loss(index, 30 + each).item() for each in range(passes)]
        self.engine.train()

    def _generate(self, index):
        self._evaluate(index, passes=3)

    def _edit(self, _):
        weight = self.network.blocks[0].down.weight
        with deepspeed.zero.GatheredParameters([weight], modifier_rank=0):
            weight.data.mul_(0.5)

    def _clamp(self, index):
        # Before the first step, and after a checkpoint, ZeRO-3 itself may have it partitioned.
        if index and not self.program.does("resume"):
            self.network.gain.data.clamp_(max=1.0)

    def _slow(self, index):
        time.sleep(0.03 * (self.rank == index % dist.get_world_size()))

    def _stats(self, _):
        if self.loco and self.rank == 0:
            self.loco.stats()

    def _resume(self, index):
        # ZeRO stores the masters, which an edit of the weights does not reach.
        if not index or self.program.does("edit"):
            return
        folder = f"{self.folder}/{self.with_loco}-{self.twin}-{index}"
        self.engine.save_checkpoint(folder)
        if self.twin:
            self.close()
            self._build()
            self.engine.load_checkpoint(folder)
