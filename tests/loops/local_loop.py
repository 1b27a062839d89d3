"""Running a program whose nodes train apart for several steps."""

import torch

from tests.loops.models import batch, constrain
from tests.loops.torch_loop import TorchLoop, _local


class LocalLoop(TorchLoop):
    """`twin` leaves out all that must not change training: evaluations, swaps, and gradients that are thrown away."""

    def close(self):
        super().close()
        self.trace.final = self._weights(torch.clone)
        self.trace.rounds = self.loco and self.loco.stats()["loco/rounds"]

    def _weights(self, copy=lambda each: each):
        self._reshard()
        return {name.removeprefix("module."): copy(_local(each)) for name, each in self.parameters.items()}

    def _record(self):
        self.trace.weights.append(self._weights(torch.clone))

    def _step(self, index, step):
        super()._step(index, step)
        constrain(self.program, self._weights())

    def _discard(self, index, how):
        # Such a gradient counts as a step behind compute, or while another group skips one. Before local steps
        # begin, it clears the stored error.
        counts = self.program.settings["overlap_rounds"] or not self.program.ranks_step_alike
        # It can also decide whether an unused parameter has a gradient of zero, or none.
        leaves_a_trace = how in ("zero", "after forward") or "keep gradients" in self.options
        if not self.twin or counts or leaves_a_trace or not self.loco._local.is_local:
            super()._discard(index, how)

    def _evaluate(self, index, passes=1):
        if self.twin:
            return
        if self.loco:
            self.loco.synchronize()
        self.model.eval()
        with torch.no_grad():
            self.trace.read += [self.model(**batch(index, each))["loss"].item() for each in range(passes)]
        self.model.train()
        # FSDP2 itself hands a prefetch that the evaluation left unused to the next pass, even if the weights have
        # changed. LoCo behaves as stock until local steps begin, so until then the loop must use the prefetch up.
        if self.is_fsdp2 and "prefetch" in self.options and not (self.loco and self.loco._local.is_local):
            for block in self.network.blocks:
                block.unshard()
                block.reshard()

    def _swap(self, index):
        """Evaluate other weights, an average of this group's earlier ones."""
        own = self._weights(torch.clone)
        for name, each in self._weights().items() if self.trace.weights else ():
            if not torch.equal(each, first := self.trace.weights[0][name]):
                each.copy_(0.5 * first + 0.5 * self.trace.weights[-1][name])
        self._evaluate(index)
        for name, each in self._weights().items():
            each.copy_(own[name])
